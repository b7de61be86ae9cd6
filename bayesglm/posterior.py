"""What every search returns."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ._compile import Array


@dataclass(frozen=True)
class Posterior:
    """The result of a search, in plain arrays indexed by free term or by column of the design.

    The moments are averaged over all models. `top` holds the most probable models, and `stored` a
    few thousand weighted models that approximate the whole posterior.
    """

    method: str  # "enumerate", "mcmc", or "single" for one given model.
    inclusion: Array
    exclusion: Array  # Not 1 - inclusion, which loses a tiny value.
    mcse: Array
    sizes: Array
    mean: Array
    variance: Array
    covariance: Array | None  # None if the design has too many columns to store it.
    scale: float  # The mean of an unknown dispersion, such as the error variance, or 1.
    top: Array
    top_log_bf: Array
    top_prob: Array
    top_is_all: bool
    stored: Array
    stored_weights: Array
    n_models: int
    n_failed: int = 0
    separated_mass: float = 0.0
    estimates: dict[str, Any] = field(default_factory=dict)  # Of hyperparameters.
    estimates_converged: bool = True
    converged: bool = True  # Whether the chains met mcse_tol.
    #: Whether possibly missed modes put the error above mcse_tol. This is not saved.
    may_miss_modes: bool = False
    iterations: int = 0
    chain_inclusion: Array | None = None
    rough_top_prob: bool = False
    # Under SpikeSlab or LoRI, each stored model has a draw of these (`groups`: LoRI's clusters).
    coefficients: Array | None = None
    variances: Array | None = None
    groups: Array | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_writable_arrays, tuple(getattr(self, item.name) for item in fields(self))

    @property
    def all_converged(self) -> bool:
        """Whether both the chains and the estimation of hyperparameters converged."""
        return self.converged and self.estimates_converged


def _with_writable_arrays(*values: Any) -> Posterior:
    """joblib hands large arrays to its workers read-only, which the kernels do not accept."""
    copies: list[Any] = [np.array(v) if isinstance(v, np.ndarray) else v for v in values]
    return Posterior(*copies)
