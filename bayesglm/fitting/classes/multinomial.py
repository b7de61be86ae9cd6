"""The fitter of a multinomial response. A term enters with its coefficients for every class."""

from __future__ import annotations

import copy
import math

import numpy as np

from ..._compile import Array, Bound
from ...families.multinomial import MultinomialCoefficients
from ...numerics.bits import set_of
from ...numerics.linalg import lower_factor
from ..base import NANOSECOND, Fitter, NodesByRank, Standardised
from ..batch import Fits, Layout, empty_fits, estimates, fit_each, for_each_model, standardised
from ..gaussian.least_squares import least_squares_seconds
from ..newton.glm import merge_repeats, padded, pooling_keys
from ..nodes import tabulated
from ..posterior_mode.fitter import CEILING
from ..squares import Squares, reduce
from ..statistics import FAILED, STATUS
from .softmax import Counts, Softmax, fit_softmax, multinomial_likelihood

_PASSES = 8  # The usual number over the rows in a fit, for predicting its time.
_LEAST_SHARE = 1e-3  # Of the null model's information, which keeps working responses moderate.


class MultinomialFitter(Fitter):
    """It maximises, until `with_priors` supplies a prior on g."""

    is_local = has_extreme_rows = True
    under_separation = "a unit-information prior"

    def __init__(self, given: Standardised) -> None:
        design, by_column = given.design, given.layout
        assert isinstance(design.coefficients, MultinomialCoefficients)
        self._coefficients, self._n = design.coefficients, design.response.nobs
        shares, m, y = self._coefficients.shares, self._coefficients.per_column, design.response.y
        self.layout = Layout(
            by_column.n_base * m,
            by_column.starts * m,
            self._coefficients.places(by_column.position),
            by_column.centre.repeat(m),
            by_column.length.repeat(m),
            m,
        )
        self._kept, _, w = merge_repeats([*pooling_keys(given), y], y, given.weights, 0 * y)
        root = np.linalg.cholesky(np.diag(shares[1:]) - np.outer(shares[1:], shares[1:]))
        mixing = np.vstack([np.zeros(m), np.linalg.inv(root).T])
        counts = padded(w * (y[self._kept] == np.arange(m + 1)[:, None]))
        rows = Counts(counts, counts.sum(axis=0), mixing - shares @ mixing)
        cold, n_base = np.zeros(self.layout.n_base), by_column.n_base
        cold[:m] = np.log(shares[1:] / shares[0])
        self._use(
            Softmax(
                Bound(multinomial_likelihood, rows),
                padded(given.X[:, self._kept]),
                rows,
                np.ascontiguousarray(root),
                np.append(np.zeros(n_base), given.squares.tolerance),
                cold,
                self._base_precision(max(CEILING * self._n, self._n**2)),
                math.log(CEILING * self._n),
                tabulated([np.zeros((2, 1))]),
                True,
                self._n,
            )
        )
        self.squares = self._surrogate(cold)
        if n_base > 1:
            self._start_from_base()

    def _use(self, data: Softmax) -> None:
        self._data, self.fit_one = data, Bound(fit_softmax, data)

    def _with(self, data: Softmax) -> MultinomialFitter:
        other = copy.copy(self)
        other._use(data)
        return other

    def _base_precision(self, g: float) -> Array:
        """The intercepts are flat, and the terms in always= have the g-prior with this g."""
        return np.diag((np.arange(self.layout.n_base) >= self.layout.per_column) / g)

    def _start_from_base(self) -> None:
        base = self.fit(set_of([], len(self.layout.starts) - 1))
        if base.stats[0, STATUS] != FAILED:
            self._use(self._data._replace(cold=standardised(self.layout, estimates(base))))
            self.squares = self._surrogate(self._data.cold)

    def _surrogate(self, beta: Array) -> Squares:
        """Expand about some leading standardised coefficients, with one information for all rows.

        The design is then a Kronecker product, which can be formed after compressing the rows.
        """
        data, m, n = self._data, self.layout.per_column, len(self._kept)
        X, (counts, w) = data.X[:, :n], (data.rows.counts[1:, :n], data.rows.weights[:n])
        eta = self._coefficients.linear(beta[None], X[: len(beta) // m])
        p = self._coefficients.probabilities(eta)[0, 1:]
        mean = (np.diag(p @ w) - (p * w) @ p.T) / w.sum() + _LEAST_SHARE * data.root @ data.root.T
        working = eta[0] + np.linalg.solve(mean, counts / w - p)
        both = np.vstack([X, working]) * np.sqrt(w)
        both, root = lower_factor(both) if n > len(both) else both, np.linalg.cholesky(mean)
        columns, y = np.kron(both[:-m], root), (both[-m:].T @ root).ravel()
        squares = reduce(columns, y, np.ones(len(y)), self.layout.n_base, intercept=False)
        return squares._replace(max_rank=n * m - self.layout.n_base)

    def near(self, coefficients: Array, best: Array) -> Fitter:
        other = copy.copy(self)
        other.squares = self._surrogate(
            standardised(self.layout, coefficients[self.layout.position])
        )
        return other

    def with_priors(self, normal: bool, nodes: NodesByRank | None) -> Fitter:
        if nodes is None:
            return self
        base = self._base_precision(self._n**2)
        return self._with(self._data._replace(nodes=tabulated(nodes()), base=base, maximises=False))

    def with_columns(self, columns: Array, values: Array) -> Fitter:
        X = self._data.X.copy()
        X[columns, : len(self._kept)] = values[:, self._kept]
        return self._with(self._data._replace(X=X))

    def fit(self, models: Array, shapes: bool = True) -> Fits:
        return super().maximise(models, shapes)

    def maximise(self, models: Array, shapes: bool = True) -> Fits:
        return self._with(self._data._replace(g_if_separated=CEILING * self._n)).fit(models, shapes)

    def fit_at(self, models: Array, quantiles: Array) -> Fits:
        fits = empty_fits(self.widths(models))
        inputs = for_each_model(self.given, len(models), quantile=quantiles)
        fit_each(self.fit_one, self.layout, models, np.arange(len(models)), inputs, fits)
        return fits

    def full_status(self) -> int:
        count = len(self.layout.starts) - 1
        return int(self.fit(set_of(range(count), count), shapes=False).stats[0, STATUS])

    def seconds(self, columns: float) -> float:
        m, size = self.layout.per_column, columns + self.layout.n_base
        k, pairs = size / m, m * (m + 1) / 2
        rows = self._data.X.shape[1] * ((m + 1) * (3 + k / 2) + pairs * (1 + k * k / 16))
        each_pass = rows + m * size**2 + size**3 / 2
        return least_squares_seconds(self.squares, columns) + _PASSES * each_pass * NANOSECOND

    def interpreted_seconds(self, columns: float) -> float:
        m, size = self.layout.per_column, columns + self.layout.n_base
        return 3e-3 + 1e-4 * size + 3e-4 * m * (m + 3) + 3 * self.seconds(columns)
