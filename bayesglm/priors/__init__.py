"""Priors on the coefficients. Pass one, or its name, as ``prior=``."""

from ._closed_form import AIC, BIC, PCEP, FixedG, GlobalEB, LocalEB
from ._independent import LoRI, SpikeSlab
from ._mixtures import (
    CCH,
    BetaPrime,
    CHg,
    GMixture,
    HyperG,
    HyperGN,
    Intrinsic,
    Jeffreys,
    MaruyamaGeorge,
    Robust,
    TruncatedGamma,
    ZellnerSiow,
)

__all__ = [
    "AIC",
    "BIC",
    "CCH",
    "PCEP",
    "BetaPrime",
    "CHg",
    "FixedG",
    "GMixture",
    "GlobalEB",
    "HyperG",
    "HyperGN",
    "Intrinsic",
    "Jeffreys",
    "LoRI",
    "LocalEB",
    "MaruyamaGeorge",
    "Robust",
    "SpikeSlab",
    "TruncatedGamma",
    "ZellnerSiow",
]
