"""What a prior must tell the rest of the package."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._compile import Array, inline
from .._messages import check_number

#: The rows of a prior's curves. MEAN_U is the u = 1/(1+g) that shrinks the estimates.
LOG_FACTOR, MEAN_U, POSTERIOR_U, VARIANCE_U = range(4)


@dataclass(frozen=True)
class Setting:
    """The facts of a problem on which a prior may depend."""

    n: float
    n_base: int = 1
    m: float = math.inf  # n - n_base where the variance is unknown, and otherwise infinity.
    n_columns: int = 0
    rank: int = 0
    tss: float = math.nan
    full_signal: float = math.nan
    memo: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)


class Noise(NamedTuple):
    """Given g, the error variance is (prior_ss + RSS + u ESS) / chi2(dof - per_rank * k)."""

    prior_ss: float
    dof: float
    per_rank: float


@inline
def noise_moments(
    noise: Noise, rank: float, rss: float, explained: float, u: float, variance_u: float
) -> tuple[float, float]:
    """Give the posterior means of the error variance, and of it times u."""
    if noise.dof == math.inf:
        return 1.0, u
    # On two degrees of freedom the mean is infinite; that for three stands in.
    inverse = 1.0 / max(noise.dof - noise.per_rank * rank - 2.0, 1.0)
    left = noise.prior_ss + rss
    return (left + u * explained) * inverse, (left * u + (variance_u + u * u) * explained) * inverse


@dataclass(frozen=True)
class Prior:
    _title: ClassVar[str]

    @property
    def _needs_unknown_variance(self) -> bool:
        return False

    def _values(self, setting: Setting) -> dict[str, Any]:
        """List the hyperparameters as used."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _check(self, name: str, optional: bool = False, **bounds: float) -> None:
        value = getattr(self, name)
        if value is not None or not optional:
            check_number(f"{type(self).__name__}'s {name}", value, **bounds)


@dataclass(frozen=True)
class GPrior(Prior):
    """A prior under which a model of rank k meets the data through one number, its signal."""

    _has_base_part: ClassVar[bool] = True

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        """Give the four rows named above. The log factor leaves out the likelihood ratio."""
        raise NotImplementedError

    def _defined(self, setting: Setting, k: int) -> bool:
        return True

    def _pivot(self, setting: Setting, k: int) -> float:
        """Give the table's unit of signal. The curves may have a kink at 2^j - 1 units."""
        return k / (1 - k / setting.m) if 0 < k < setting.m else 1.0

    def _posterior_of_u(self, setting: Setting, k: int, signal: float) -> tuple[Array, Array]:
        """Give a few points and weights that stand for the posterior of u."""
        return self._curves(setting, k, np.array([signal]))[POSTERIOR_U], np.ones(1)

    def _noise(self, setting: Setting) -> Noise:
        return Noise(0.0, setting.m, 0.0)


def curves_at(log_factor: Any, u: Any, like: Array) -> Array:
    """Make the curves of a prior under which g is known."""
    zero = np.zeros_like(like)
    return np.array([log_factor + zero, u + zero, u + zero, zero])
