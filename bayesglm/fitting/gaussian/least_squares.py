"""The fitter of a Gaussian likelihood, for which least squares are exact."""

from __future__ import annotations

import math
from copy import copy as shallow_copy

import numpy as np

from ..._compile import Array, Bound, Box
from ...numerics.linalg import scatter_inverse
from ...numerics.vector import copy, dot, fill
from ..base import NANOSECOND, Fitter, Standardised, nothing_left
from ..squares import Squares, reduce, regress
from ..statistics import CONVERGED, EXACT, FIT, Given, report, signal_and_loglik


@FIT.implementation(allocates=True)
def fit_least_squares(
    box: Box[Squares],
    columns: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    data = box[0]
    n_base = len(data.base)
    total, kept, L, rss = regress(data, columns)
    coordinates = L[total, n_base:]
    explained = dot(coordinates, coordinates, total - n_base)
    status = EXACT if rss <= data.floor and data.m < math.inf else CONVERGED
    rss = max(rss, data.floor)
    signal, loglik = signal_and_loglik(explained, rss, data.m)
    report(stats, given, total - n_base, signal, loglik, rss, status)
    if len(theta):
        scatter_inverse(L, total, kept, cov_root)
        copy(theta, L[total], total)
        fill(share[n_base:total], 1.0)
    return loglik


def least_squares_seconds(squares: Squares, columns: float) -> float:
    k, size = columns + len(squares.base), squares.columns.shape[1]
    return (1000 + 3 * len(squares.columns) + k * k * (10 + (size + k) / 4)) * NANOSECOND


class LeastSquaresFitter(Fitter):
    is_exact = True

    def __init__(self, given: Standardised) -> None:
        self.layout = given.layout
        self.squares = given.squares if given.known_scale else _with_unknown_variance(given)
        self.fit_one = Bound(fit_least_squares, self.squares)
        self.base_dof, design = self.squares.m, given.design
        if design.source.imputed:
            self._rows = *self.geometry(design, given.X, given.weights), design.intercept

    def with_columns(self, columns: Array, values: Array) -> LeastSquaresFitter:
        other, (X, y, weights, intercept) = shallow_copy(self), self._rows
        X = X.copy()
        X[columns] = values
        new = reduce(X, y, weights, self.layout.n_base, intercept)
        other.squares = self.squares._replace(columns=new.columns, base=new.base, cross=new.cross)
        other.fit_one = Bound(fit_least_squares, other.squares)
        return other

    def seconds(self, columns: float) -> float:
        return least_squares_seconds(self.squares, columns)

    def interpreted_seconds(self, columns: float) -> float:
        return 1e-4 + 4e-5 * (self.layout.n_base + columns) + self.seconds(columns)


def _with_unknown_variance(given: Standardised) -> Squares:
    design, layout, squares, weights = given.design, given.layout, given.squares, given.weights
    m, tss = given.base_dof(), float(squares.columns[-1] @ squares.columns[-1])
    # Rounding is relative to the values as stored, before they were centred.
    stored = float(weights @ (design.response.y**2 + design.offset**2))
    if not math.isfinite(stored) or tss <= 1e-28 * stored:
        raise nothing_left(design.response.name)
    shift = float(np.max((layout.centre / layout.length) ** 2)) * weights.sum()
    floor = max(1e-23 * tss, 1e-29 * stored, min(1e-29 * shift, 1e-16) * tss)
    return squares._replace(m=m, floor=float(floor))
