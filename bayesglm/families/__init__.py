"""The response families. Each is one file, and a line for each of its names here."""

from __future__ import annotations

from typing import Any

from .._messages import check_choice
from .base import Family
from .binomial import Binomial
from .gaussian import Gaussian
from .links import IDENTITY, LOG, LOGIT, PROBIT
from .poisson import Poisson

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(IDENTITY),
    "binomial": Binomial(LOGIT),
    "logistic": Binomial(LOGIT),
    "probit": Binomial(PROBIT),
    "poisson": Poisson(LOG),
}

__all__ = ["FAMILIES", "Family", "as_family", "check_exposure", "name_of"]


def name_of(family: Family) -> str:
    """Give the first of the names by which a user asks for a family."""
    return next(name for name, known in FAMILIES.items() if known == family)


def as_family(family: Any) -> Family:
    """Read a name or a statsmodels family."""
    if isinstance(family, str):
        return FAMILIES[check_choice("family", family.lower(), list(FAMILIES))]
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
    for known in FAMILIES.values():
        if (kind.lower(), link.lower()) == (known.twin.lower(), known.link.name.lower()):
            return known
    choices = {name_of(known): known.link.name.lower() for known in FAMILIES.values()}
    raise ValueError(
        f"The {kind} family with the {link} link is not supported. The choices are "
        f"{', '.join(f'{name} ({link} link)' for name, link in choices.items())}."
    )


def check_exposure(family: Family) -> None:
    if not family.takes_exposure:
        names = " or ".join(repr(name) for name, known in FAMILIES.items() if known.takes_exposure)
        raise ValueError(f"exposure applies only to family={names}. Use offset= or weights.")
