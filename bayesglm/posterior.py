"""What every search returns."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ._compile import Array


@dataclass(frozen=True)
class Completions:
    """The values of the missing predictors that go with the stored models."""

    cells: Array  # (completions, imputed cells) See `design.imputation.cells`.
    of_stored: Array  # (stored models,) Each one's completion.
    # The rest are for completed frames that the user gave.
    log_shares: Array | None = None  # (completions,) The weights of their Bayes factors.
    effective_count: float | None = None
    is_weighted: bool = True  # False if the full model has no Bayes factor.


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
    completions: Completions | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_writable_arrays, tuple(getattr(self, item.name) for item in fields(self))

    @property
    def all_converged(self) -> bool:
        """Whether both the chains and the estimation of hyperparameters converged."""
        return self.converged and self.estimates_converged

    @property
    def completion_weights(self) -> Array:
        completions = self.completions
        assert completions is not None
        return np.bincount(completions.of_stored, self.stored_weights, len(completions.cells))

    def with_stored(self, models: Array, weights: Array, completions: Completions) -> Posterior:
        """Store models that go with completions, the heaviest first."""
        order = np.argsort(-weights, kind="stable")
        completions = replace(completions, of_stored=completions.of_stored[order])
        weights = weights[order] / weights.sum()
        return replace(self, stored=models[order], stored_weights=weights, completions=completions)

    def as_single(self) -> Posterior:
        """Mark the result of sampling within one model, whose terms have no Monte Carlo error."""
        inside = np.rint(self.inclusion)
        exact: dict[str, Any] = {"inclusion": inside, "exclusion": 1 - inside, "mcse": 0 * inside}
        return replace(self, method="single", top_is_all=True, chain_inclusion=None, **exact)


def _with_writable_arrays(*values: Any) -> Posterior:
    """joblib hands large arrays to its workers read-only, which the kernels do not accept."""
    copies: list[Any] = [np.array(v) if isinstance(v, np.ndarray) else v for v in values]
    return Posterior(*copies)
