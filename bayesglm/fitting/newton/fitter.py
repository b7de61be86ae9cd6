"""What the fitters of a smooth likelihood share: Newton's method and Laplace's approximation."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple, TypeVar

import numpy as np

from ..._compile import NEVER, Array, Bound, expect
from ...numerics.bits import set_of
from ...numerics.linalg import lower_factor
from ...numerics.vector import aligned_zeros
from ..base import NANOSECOND, Fitter, NodesByRank, Standardised
from ..batch import Fits, empty_fits, estimates, fit_each, for_each_model, standardised
from ..gaussian.least_squares import least_squares_seconds
from ..objective import BLOCK
from ..squares import Squares, reduce
from ..statistics import (
    CONVERGED,
    FAILED,
    FITTED_DISPERSION,
    FLAT_PART,
    LOGLIK,
    NORMAL_PART,
    RANK,
    SEPARATED,
    STATUS,
    ConditionalFit,
)
from .intercept_prior import AlwaysPrior, BasePrior, add_always
from .solver import Kind, Likelihood, fit_newton

F = TypeVar("F", bound="NewtonFitter")

_MAX_STEPS = 300  # Separation takes about forty.
_SEPARATED_COST = 12  # The time of a separated model and its Firth fit, in ordinary fits.
#: The full model is a good start for the rest while it has this many rows for each column, and is
#: cheap up to this many columns.
_ROWS_PER_COLUMN, _MAX_FULL_COLUMNS = 5, 100


class Prepared(NamedTuple):
    """A likelihood, in the rows that its objective reads. The fields are those of `Likelihood`."""

    objective: Bound
    kind: Kind
    X: Array
    weights: Array
    intercept: float  # A starting value for the base model.
    guess: Array  # (rows,) A guess at a good model's linear predictor, without the offset.


class NewtonFitter(Fitter):
    """A subclass supplies the likelihood, and its second-order expansion."""

    is_local = True
    _n_rows: int  # The number of rows that can add rank, after any merging.
    _row_nanoseconds: float
    _full_status: int | None = None

    def __init__(self, given: Standardised) -> None:
        design, self.layout, self._tolerance = given.design, given.layout, given.squares.tolerance
        self._lead, self._always_root = int(design.intercept), _always_root(given)
        objective, kind, X, w, intercept, guess = self._prepare(given)
        cold = np.zeros(given.layout.n_base)
        cold[: self._lead] = intercept
        peak = np.maximum(X.max(axis=1), -X.min(axis=1))
        quadratic, gain = self._approximation(X, w, guess)
        prior = self._base_prior(design.response.nobs * design.family.intercept_c, normal=False)
        self._use(Likelihood(objective, kind, X, peak, w, quadratic, gain, cold, _MAX_STEPS, prior))
        self.expect(2, min(len(X), _MAX_FULL_COLUMNS))
        self._improve_starts(guess)

    def _prepare(self, given: Standardised) -> Prepared:
        raise NotImplementedError

    def _expansion(self, X: Array, w: Array, linear: Array) -> tuple[Array, Array, Array]:
        """Give the columns, working response and weights of Newton's step from a predictor."""
        raise NotImplementedError

    def in_our_rows(self, values: Array) -> Array:
        """Arrange some columns, as (columns, the design's rows), like those of `data.X`."""
        raise NotImplementedError

    def _firth_fit(self, data: Likelihood) -> Bound | None:
        raise NotImplementedError

    def over_dispersion(self, fit: ConditionalFit) -> Bound:
        """Make a fit at a given dispersion into one that integrates it out, if it is unknown."""
        return fit.fit

    def _use(self, data: Likelihood) -> None:
        self.data, self.squares, self._firth = data, data.quadratic, self._firth_fit(data)
        part = NORMAL_PART if data.base_prior.normal else FLAT_PART
        self.fit_one = self.over_dispersion(ConditionalFit(Bound(fit_newton, data), part))

    def _with(self: F, data: Likelihood) -> F:
        other = copy.copy(self)
        other._use(data)
        return other

    def _base_prior(self, intercept_variance: float, normal: bool) -> BasePrior:
        root, lead = self._always_root, self._lead
        always = Bound(add_always, AlwaysPrior(root, lead, normal)) if len(root) else NEVER
        return BasePrior(self.layout.n_base, lead, intercept_variance, normal, always)

    def _improve_starts(self, guess: Array) -> None:
        """Take the usual starting values from the full model, the fallback from the base model."""
        n_terms = len(self.layout.starts) - 1
        base = self.fit(set_of([], n_terms))
        if base.stats[0, STATUS] == FAILED:
            raise ValueError(
                "The base model (the intercept and the terms in always=) could not be fitted. "
                "Check for extreme values in those terms and the weights. An offset must be on "
                "the scale of the link: under a log link, use the log of an exposure."
            )
        self.base_is_separated = base.stats[0, STATUS] == SEPARATED
        self._start_from_base(base, guess)
        if len(self.data.X) <= min(self._n_rows / _ROWS_PER_COLUMN, _MAX_FULL_COLUMNS):
            # Most models are nearer the full one than the first guess, which saves a step.
            full = self.maximise(set_of(range(n_terms), n_terms))
            self._full_status = int(full.stats[0, STATUS])
            if self._full_status == CONVERGED:
                self._start_from_full(full)

    def _start_from_base(self, base: Fits, guess: Array) -> None:
        cold = standardised(self.layout, estimates(base))
        self.given = self.given._replace(least_loglik=float(base.stats[0, LOGLIK]))
        self._use(self.data._replace(cold=cold))

    def _start_from_full(self, full: Fits) -> None:
        self._use(self._moved_to(standardised(self.layout, estimates(full)) @ self.data.X))

    def full_status(self) -> int:
        if self._full_status is not None:
            return self._full_status
        count, fits = len(self.layout.starts) - 1, empty_fits(np.zeros(1, np.int64))
        fit, full = Bound(fit_newton, self.data), set_of(range(count), count)
        inputs = for_each_model(self.given, 1)  # Separation does not depend on the dispersion.
        fit_each.interpreted(fit, self.layout, full, np.arange(1), inputs, fits)
        return int(fits.stats[0, STATUS])

    def maximise(self, models: Array, shapes: bool = True) -> Fits:
        fits = super().maximise(models, shapes)
        if len(ranks := fits.stats[fits.stats[:, STATUS] == SEPARATED, RANK]):
            expect(_SEPARATED_COST * len(ranks) * self.interpreted_seconds(ranks.mean()))
        return fits

    def fit(self, models: Array, shapes: bool = True) -> Fits:
        fits = self.maximise(models, shapes)
        separated = np.flatnonzero(fits.stats[:, STATUS] == SEPARATED)
        if shapes and len(separated):  # So Firth's fit is compiled only for data that need it.
            assert self._firth is not None
            dispersions = fits.stats[:, FITTED_DISPERSION]
            inputs = for_each_model(self.given, len(models), dispersion=dispersions)
            fit_each(self._firth, self.layout, models, separated, inputs, fits)
        return fits

    def with_priors(self: F, normal: bool, nodes: NodesByRank | None) -> F:
        prior = self._base_prior(self.data.base_prior.intercept_variance, normal)
        return self._with(self.data._replace(base_prior=prior))

    def with_columns(self: F, columns: Array, values: Array) -> F:
        X, peak = aligned_zeros(self.data.X.shape), self.data.peak.copy()
        X[:] = self.data.X
        X[columns] = arranged = self.in_our_rows(values)
        peak[columns] = np.abs(arranged).max(axis=1)
        return self._with(self.data._replace(X=X, peak=peak))

    def near(self, coefficients: Array, best: Array) -> Fitter:
        return self._with(self._moved_to(self._linear(coefficients)))

    def for_laplace(self, objective: Bound) -> Bound:
        """Give an objective on our rows the information to use in Laplace's method at a mode."""
        return objective

    def null_weights(self, null: Array) -> tuple[Array, float] | None:
        """Give the weights and unit of a g-prior, from the estimates of the model with no terms.

        None means that they are the objective's expected information there.
        """
        return None

    @property
    def base_roots(self) -> Array:
        """R, where R'R is the prior precision of the base model's standardised coefficients.

        The intercept's row applies to the intercept after centring the other columns.
        """
        prior, lead = self.data.base_prior, self._lead
        roots = np.zeros((prior.n_base, prior.n_base))
        roots[:lead, :lead] = prior.normal / math.sqrt(prior.intercept_variance)
        if prior.normal or self.base_is_separated:  # There, a flat prior would leave no posterior.
            roots[lead:, lead:] = self._always_root.T
        return roots

    def base_precision(self, cov_root: Array) -> Array:
        """Give the prior precision of c, where an upper triangular `cov_root` @ c is beta."""
        centred = cov_root.copy()
        centred[:, : self._lead, self._lead :] = 0
        root = self.base_roots @ centred
        return root.swapaxes(1, 2) @ root

    def seconds(self, columns: float) -> float:
        k = columns + self.layout.n_base
        rows = len(self.data.weights) * (self._row_nanoseconds + 1.5 * k + 0.15 * k * k)
        return least_squares_seconds(self.squares, columns) + (rows + k**3) * NANOSECOND

    def interpreted_seconds(self, columns: float) -> float:
        blocks, n_base = math.ceil(len(self.data.weights) / BLOCK), self.layout.n_base
        calls = 2e-4 + 3e-4 * blocks + 4e-5 * (n_base + columns) + 2e-6 * n_base**2
        return calls + 2 * self.seconds(columns)

    def _linear(self, coefficients: Array) -> Array:
        return standardised(self.layout, coefficients[self.layout.position]) @ self.data.X

    def _moved_to(self, linear: Array) -> Likelihood:
        quadratic, gain = self._approximation(self.data.X, self.data.weights, linear)
        return self.data._replace(quadratic=quadratic, gain=gain)

    def _approximation(self, X: Array, w: Array, linear: Array) -> tuple[Squares, float]:
        """Expand the log-likelihood to second order about a linear predictor, less the offset."""
        columns, working, weight = self._expansion(X, w, linear)
        typical = weight.sum() / w.sum()
        gain, n_base = 1 / math.sqrt(typical), self.layout.n_base
        squares = reduce(columns, working / gain, weight / typical, n_base, bool(self._lead))
        return squares._replace(max_rank=self._n_rows - n_base, tolerance=self._tolerance), gain


def _always_root(given: Standardised) -> Array:
    """Give the Cholesky factor of S0 / (n^2 c), the prior precision of the `always` columns."""
    response, lead = given.design.response, int(given.design.intercept)
    always = given.X[lead : given.layout.n_base]
    centred = always - lead * np.average(always, axis=1, weights=response.counts)[:, None]
    root = lower_factor(centred * np.sqrt(response.counts))
    return np.ascontiguousarray(root / (response.nobs * math.sqrt(given.design.family.intercept_c)))
