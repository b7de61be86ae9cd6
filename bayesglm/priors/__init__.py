"""Priors on the coefficients. Pass one, or its name, as ``prior=``.

Most are g-priors: the coefficients are normal about zero, with ``g`` times the covariance of their
estimates, which are then shrunk by ``g/(1+g)``. A mixture of g-priors gives ``g`` a prior too. Here
``n`` is the sample size, ``p0`` the rank of the base model (the intercept and the terms in
``always``), and ``k`` the rank that a model adds to it.
"""

from ._closed_form import AIC, BIC, PCEP, AICc, FixedG, GlobalEB, LocalEB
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
    "AICc",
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
