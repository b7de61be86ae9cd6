"""The names that stand for priors with their defaults."""

from __future__ import annotations

from typing import Any

from .._messages import by_each_name, check_choice
from . import _mixtures
from ._base import Prior
from ._closed_form import AIC, BIC, NAMED_G, PCEP, AICc, FixedG, GlobalEB, LocalEB
from ._independent import LoRI

NAMED: dict[str, Prior] = {
    "ch-g": _mixtures.CHg(),
    "hyper-g": _mixtures.HyperG(),
    "hyper-g/n": _mixtures.HyperGN(),
    "zellner-siow": _mixtures.ZellnerSiow(),
    "robust": _mixtures.Robust(),
    "beta-prime": _mixtures.BetaPrime(),
    "intrinsic": _mixtures.Intrinsic(),
    "jeffreys": _mixtures.Jeffreys(),
    **{name: FixedG(name) for name in NAMED_G},
    "eb-local": LocalEB(),
    "eb-global": GlobalEB(),
    "aic": AIC(),
    "aicc": AICc(),
    "bic": BIC(),
    "maruyama-george": _mixtures.MaruyamaGeorge(),
    "pcep": PCEP(),
    "lori": LoRI(),
}
#: The names of the same priors in R's BAS and BMS.
_OTHER_NAMES = {"jzs": "zellner-siow", "hyper-g-n": "hyper-g/n", "uip": "unit-information"}
_LACKING = by_each_name(
    {
        "g-prior": "For Zellner's g-prior use 'unit-information', or priors.FixedG(g).",
        "uniform beta-binomial": "That is a prior on models. Pass it as model_prior=.",
        "horseshoe lasso ridge": "bayesglm has no continuous shrinkage priors.",
    }
)


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, str):
        name = _OTHER_NAMES.get(prior.lower(), prior.lower())
        return NAMED[check_choice("prior", name, list(NAMED), _LACKING)]
    raise TypeError(
        f"prior must be an instance from bayesglm.priors, such as HyperG(a=3), or one of "
        f"{', '.join(map(repr, NAMED))}; got {prior!r}."
    )
