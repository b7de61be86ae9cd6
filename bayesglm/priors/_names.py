"""The names that stand for priors with their defaults."""

from __future__ import annotations

from typing import Any

from .._messages import check_choice
from . import _mixtures
from ._base import Prior
from ._closed_form import AIC, BIC, NAMED_G, PCEP, FixedG, GlobalEB, LocalEB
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
    "bic": BIC(),
    "maruyama-george": _mixtures.MaruyamaGeorge(),
    "pcep": PCEP(),
    "lori": LoRI(),
}


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, str):
        return NAMED[check_choice("prior", prior.lower(), list(NAMED))]
    raise TypeError(
        f"prior must be an instance from bayesglm.priors, such as HyperG(a=3), or one of "
        f"{', '.join(map(repr, NAMED))}; got {prior!r}."
    )
