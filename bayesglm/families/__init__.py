"""The response families. Each is one file, and a line for each of its names here."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from .._messages import by_each_name, check_choice, listing
from .base import Family
from .binomial import Binomial, QuasiBinomial
from .conditional_logit import ConditionalLogit
from .cox import Cox
from .gamma import Gamma
from .gaussian import Gaussian
from .inverse_gaussian import InverseGaussian
from .links import CLOGLOG, IDENTITY, LOG, LOG_ODDS, LOG_RATIO, LOGIT, PROBIT
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .ordinal import Ordinal
from .poisson import Poisson, QuasiPoisson
from .tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(IDENTITY),
    "gamma": Gamma(LOG),
    "inverse-gaussian": InverseGaussian(LOG),
    "binomial": Binomial(LOGIT),
    "logistic": Binomial(LOGIT),
    "logit": Binomial(LOGIT),
    "probit": Binomial(PROBIT),
    "cloglog": Binomial(CLOGLOG),
    "quasibinomial": QuasiBinomial(LOGIT),
    "poisson": Poisson(LOG),
    "negative-binomial": NegativeBinomial(LOG),
    "quasipoisson": QuasiPoisson(LOG),
    "ordinal": Ordinal(LOGIT),
    "ordinal-probit": Ordinal(PROBIT),
    "multinomial": Multinomial(LOGIT),
    "cox": Cox(LOG_RATIO),
    "conditional-logit": ConditionalLogit(LOG_ODDS),
}
#: What a family becomes when the formula has strata().
STRATIFIED: dict[Family, Family] = {Binomial(LOGIT): ConditionalLogit(LOG_ODDS)}
#: What a classifier uses in place of a family, if there are more than two classes.
WITH_MORE_CLASSES: dict[Family, Family] = {Binomial(LOGIT): Multinomial(LOGIT)}
#: Families that can be given only as statsmodels objects, each with an example.
_UNNAMED: dict[Family, str] = {Tweedie(LOG): "sm.families.Tweedie(var_power=1.5)"}
#: Advice for names that users try, written as `_plain` gives them.
_LACKING = by_each_name(
    {
        "tobit censored truncated": "bayesglm has no censored or truncated regression.",
        "zip zinb zeroinflated zeroinflatedpoisson hurdle": "bayesglm has no zero-inflated or "
        "hurdle models. 'negative-binomial' allows for more zeros than 'poisson'.",
        "beta betareg": "bayesglm has no beta regression. For proportions use 'quasibinomial'.",
        "weibull exponential aft survreg": "bayesglm has no parametric survival models. Use 'cox'.",
        "t student studentt robust quantile": "bayesglm has no robust or quantile regression.",
        "lognormal": "Write log(y) ~ ... with 'gaussian', or use 'gamma'.",
        "normal linear ols lm": "Use 'gaussian'.",
        "nb negbin nbinom": "Use 'negative-binomial'.",
        "ologit polr clm ordered": "Use 'ordinal'.",
        "mlogit mnlogit multinom softmax": "Use 'multinomial'.",
        "clogit": "Use 'binomial', with strata(set) in the formula.",
        "coxph survival": "Use 'cox'.",
    }
)

__all__ = [
    "STRATIFIED",
    "WITH_MORE_CLASSES",
    "Family",
    "as_family",
    "check_exposure",
    "every_family",
    "family_from",
    "name_of",
]


def every_family() -> list[Family]:
    return list(dict.fromkeys([*FAMILIES.values(), *_UNNAMED]))


def name_of(family: Family) -> str:
    """Give the first of the names by which a user asks for a family, or its distribution's."""
    return next((name for name, known in FAMILIES.items() if known == family), family.name)


def _plain(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower())


def _named(name: str) -> Family:
    for family, spelling in _UNNAMED.items():
        if _plain(name) == family.name:
            raise ValueError(f"family={name!r} needs a parameter. Pass family={spelling}, say.")
    found = next((known for known in FAMILIES if _plain(known) == _plain(name)), name.lower())
    hints = {found: _LACKING[_plain(name)]} if _plain(name) in _LACKING else None
    return FAMILIES[check_choice("family", found, list(FAMILIES), hints)]


def as_family(family: Any) -> Family:
    """Read a name or a statsmodels family."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return _named(family)
    from statsmodels.genmod import families

    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise TypeError(
            f"family must be one of {', '.join(map(repr, FAMILIES))} or a statsmodels family; "
            f"got {family!r}."
        )
    # statsmodels' links inherit from each other (probit from logit), so compare exact types.
    kind, link = type(family).__name__, type(family.link).__name__
    matching = [known for known in every_family() if known.statsmodels_name == kind]
    for known in matching:
        if known.link.name.lower() == link.lower():
            return known.from_statsmodels(known.link, family)
    links = dict.fromkeys(f"sm.families.links.{known.link.name}()" for known in matching)
    remedy = f"Give it link={' or '.join(links)}, or use" if links else "Use"
    raise ValueError(
        f"The {kind} family with the {link} link is not supported. {remedy} one of the names "
        f"{listing(FAMILIES, len(FAMILIES))}."
    )


def family_from(name: str, link: str, parameters: Mapping[str, Any]) -> Family:
    """Make a family again from its `name`, its link's and its `parameters`."""
    kind = {known.name: type(known) for known in every_family()}[name]
    return kind({known.name: known for known in kind.likelihoods}[link], **parameters)


def check_exposure(family: Family) -> None:
    if not family.takes_exposure:
        names = listing(name for name, known in FAMILIES.items() if known.takes_exposure)
        remedy = "Use offset= for a known part of the linear predictor, or weights"
        if isinstance(family, Binomial):
            remedy = (
                "For binomial trials use var_weights. For a time at risk use family='cloglog' with "
                "offset(log(time))"
            )
        raise ValueError(
            f"exposure applies only to a mean with the log link, as in family={names}. {remedy}."
        )
