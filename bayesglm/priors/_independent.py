"""Priors under which coefficients are independent. Each has a dedicated sampler."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import check_number
from ._base import ByTerm, Prior, Traits


@dataclass(frozen=True)
class SpikeSlab(Prior):
    """Geweke's spike-and-slab prior: each coefficient is zero, or normal and perhaps truncated.

    All values are in the units of the data, not standardised. Prior inclusion probabilities come
    from ``model_prior``. For the Gaussian family with unknown variance. It always uses MCMC.

    Parameters
    ----------
    sd : float or dict
        The standard deviation before truncation. A dict keyed by term must cover every term. Geweke
        suggests a large change in the response divided by a large change in the predictor.
    mean : float or dict, default 0
        The mean before truncation. Terms that a dict leaves out take the default.
    lower, upper : float or dict, default -inf, inf
        Bounds, for terms of one column. ``lower=0`` says "positive, if present".
    intercept_sd : float
        The intercept is normal about zero with this standard deviation.
    sigma0, nu : float
        A prior guess at the error standard deviation, and its degrees of freedom:
        ``nu * sigma0**2`` divided by the error variance is chi-square(``nu``).
    """

    sd: float | Mapping[str, float]
    mean: float | Mapping[str, float] = 0
    lower: float | Mapping[str, float] = -math.inf
    upper: float | Mapping[str, float] = math.inf
    _: KW_ONLY
    intercept_sd: float
    sigma0: float
    nu: float
    _traits = Traits(
        "spike and slab",
        sampler="spike-slab",
        intercept_argument="intercept_sd",
        needs_unknown_variance=True,
    )

    def __post_init__(self) -> None:
        self._check("intercept_sd", "sigma0", "nu", above=0)
        open_end = {"lower": -math.inf, "upper": math.inf}
        for name in ("sd", "mean", "lower", "upper"):
            given: Any = getattr(self, name)
            if isinstance(given, (Mapping, pd.Series)):
                given = dict(given)
                object.__setattr__(self, name, given)
            for value in given.values() if isinstance(given, dict) else [given]:
                if not (isinstance(value, numbers.Real) and value == open_end.get(name)):
                    check_number(f"SpikeSlab's {name}", value, above=0 if name == "sd" else None)
        if not isinstance(self.lower, Mapping) and not isinstance(self.upper, Mapping):
            check_number("SpikeSlab's upper - lower", min(self.upper - self.lower, 1), above=0)

    def _term_values(self, by_term: ByTerm, labels: Sequence[str], widths: Array) -> Array:
        """Give each term's sd, mean, lower bound and upper bound."""
        defaults = {"sd": None, "mean": 0.0, "lower": -math.inf, "upper": math.inf}
        out = [by_term(getattr(self, key), f"SpikeSlab's {key}", defaults[key]) for key in defaults]
        slab = np.array(out)
        if len(empty := np.flatnonzero(slab[2] >= slab[3])):
            raise ValueError(f"SpikeSlab's lower must be below its upper for {labels[empty[0]]!r}.")
        if len(wide := np.flatnonzero(np.isfinite(slab[2:]).any(axis=0) & (widths > 1))):
            raise ValueError(
                f"SpikeSlab's bounds apply to terms of one column, and {labels[wide[0]]!r} has "
                "several. Give the bounds as a dict that leaves it out."
            )
        return slab


@dataclass(frozen=True)
class LoRI(Prior):
    """The local rotation invariant prior, for correlated predictors or more columns than rows.

    From Yingbo Li, "Bayesian Hierarchical Models for Model Choice". A Dirichlet process forms
    groups of terms that share a prior variance, which may be zero. This replaces ``model_prior``.
    For the Gaussian family with unknown variance. It always uses MCMC.

    Parameters
    ----------
    sparsity : float, default 0.5
        From 0 to 1; larger values favour smaller models. The probability that a group of terms has
        non-zero variance is beta(1, ``p**sparsity``), for ``p`` terms not in ``always``.
    concentration : (float, float), default (1, 1)
        The shape and rate of the gamma prior on the Dirichlet process's concentration. A larger
        mean gives more groups of terms.
    """

    sparsity: float = 0.5
    concentration: tuple[float, float] = (1, 1)
    _traits = Traits(
        "LoRI",
        sampler="lori",
        model_prior_argument="sparsity",
        needs_unknown_variance=True,
        has_groups=True,
        resolution=1e-11,  # It factorises cross-products, which are accurate to about 1e-14.
    )

    def __post_init__(self) -> None:
        self._check("sparsity", at_least=0)
        if self.sparsity > 1:
            raise ValueError(f"LoRI's sparsity must be from 0 to 1; got {self.sparsity!r}.")
        pair: Any = self.concentration
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(f"LoRI's concentration must be a pair (shape, rate); got {pair!r}.")
        for value in pair:
            check_number("LoRI's concentration", value, above=0)
        object.__setattr__(self, "concentration", tuple(pair))
