"""The regression of one incomplete column on the other predictors.

A column's value is the observed one whose interval, on some scale, holds a latent normal variable.
So it is an ordered probit with known thresholds, much as in Hoff, "Extending the Rank Likelihood
for Semiparametric Copula Estimation". An unordered factor has a binary probit for each level in
turn, given that it has none of the earlier ones. All are sampled as in Albert and Chib, "Bayesian
Analysis of Binary and Polychotomous Response Data".

A *unit* is what has one value of the column: a row, or a group if it is constant within groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from ..._compile import Array
from ...numerics.normal import draw_each_between
from .scores import NARROW, Scores
from .selection import chosen_form

#: Each coefficient has a standard normal prior. Each variance has one observation of this size.
_PRIOR_VARIANCE = 0.1
_BY_CHANCE = 0.01  # A column is constant within groups if its values would be so this rarely.


class Parameters(NamedTuple):
    coefficients: Array  # (predictors,)
    sd: float
    effects: tuple[Array, ...]  # (groups,) The random intercepts of each grouping.


class Probit:
    """`bins` gives each of the column's values an interval between `edges`, or -1 for none."""

    def __init__(self, bins: Array, edges: Array, centres: Array, is_wide: Array) -> None:
        self.bins, self.edges, self._centres = bins, edges, centres
        self._is_binary, self._is_partial = len(edges) <= 3, bool((bins < 0).any())
        self._is_wide = is_wide  # In the other intervals, the centre stands for the latent value.

    def draw(
        self, X: Array, codes: Array, groups: Array, old: Parameters, rng: np.random.Generator
    ) -> Parameters:
        """Take a Gibbs step. X is (predictors, units), and `groups` is (groupings, units)."""
        bins = self.bins[codes]
        if self._is_partial:
            X, groups, bins = X[:, bins >= 0], groups[:, bins >= 0], bins[bins >= 0]
        random = random_part(old, groups)
        latent, wide = self._centres[bins], np.flatnonzero(self._is_wide[bins])
        if len(wide):
            mean, ends = (old.coefficients @ X + random)[wide], self.edges[bins[wide] + [[0], [1]]]
            latent[wide] = draw_each_between(rng, mean, old.sd, *ends)
        precision = X @ X.T / old.sd**2 + np.eye(len(X))
        root, _ = lapack.dpotrf(precision, lower=True)  # SciPy's checks would take longer than it.
        score = X @ (latent - random) / old.sd**2 + root @ rng.normal(size=len(X))
        coefficients, _ = lapack.dpotrs(root, score, lower=True)
        residual, effects = latent - random - coefficients @ X, []
        for group, before in zip(groups, old.effects, strict=True):
            residual += before[group]
            sums, counts = (np.bincount(group, x, len(before)) for x in (residual, None))
            variance = 1 / (counts / old.sd**2 + _draw_sd(before, rng) ** -2)
            effects.append(rng.normal(variance * sums / old.sd**2, np.sqrt(variance)))
            residual -= effects[-1][group]
        return Parameters(
            coefficients, 1.0 if self._is_binary else _draw_sd(residual, rng), (*effects,)
        )


def random_part(parameters: Parameters, groups: Array) -> Array | float:
    return sum((u[group] for u, group in zip(parameters.effects, groups, strict=True)), 0.0)


def _draw_sd(values: Array, rng: np.random.Generator) -> float:
    return float(np.sqrt((values @ values + _PRIOR_VARIANCE) / rng.chisquare(len(values) + 1)))


def _probits(scores: Scores, scale: Array) -> list[Probit]:
    """`scale` has each value's place, if they are ordered."""
    count = len(scores.values)
    if scores.is_ordered:
        inner = (scale[1:] + scale[:-1]) / 2
        if (scale == scores.table[0]).all():
            inner = special.ndtri(scores.shares.cumsum()[:-1])
        is_wide = (scores.shares > NARROW) | (count <= 2)
        return [Probit(np.arange(count), np.r_[-np.inf, inner, np.inf], scale, is_wide)]
    rank = np.argsort(np.argsort(-scores.shares, kind="stable"))
    edges = np.array([-np.inf, 0, np.inf])
    return [
        Probit(np.select([rank == j, rank > j], [1, 0], -1), edges, np.zeros(2), np.ones(2, bool))
        for j in range(count - 1)
    ]


class Units(NamedTuple):
    grouping: int | None  # None if the units are rows.
    of_row: Array  # (rows,)
    example: Array  # (units,) A row of each, which is an observed one if it has any.
    missing: Array  # The units with no observed row.


def units_of(codes: Array, gaps: Array, groups: Array, shares: Array) -> Units:
    """Take the coarsest of the (groupings, rows) within which a column is constant, if any."""
    observed, agreement = np.flatnonzero(~gaps), shares @ shares
    for grouping in np.argsort(groups.max(axis=1, initial=0), kind="stable").tolist():
        group = groups[grouping]
        example = np.empty(group.max() + 1, np.int64)
        example[group] = np.arange(len(group))
        example[group[observed]] = observed
        repeats = len(observed) - np.count_nonzero(~gaps[example])
        if (codes == codes[example[group]])[observed].all() and agreement**repeats < _BY_CHANCE:
            return Units(grouping, group, example, np.flatnonzero(gaps[example]))
    return Units(None, np.arange(len(gaps)), np.arange(len(gaps)), np.flatnonzero(gaps))


class Conditional:
    """One column's distribution given the others. Its parameters are a list, one for each probit.

    `features` is (features, rows), with a constant first. Those in `excluded` are the column's own.
    """

    def __init__(
        self,
        scores: Scores,
        codes: Array,
        gaps: Array,
        features: Array,
        excluded: slice,
        groups: Array,
    ) -> None:
        self.units = units = units_of(codes, gaps, groups, scores.shares)
        count = len(units.example)
        self._average = None
        if units.grouping is not None:
            weights = 1 / np.bincount(units.of_row)[units.of_row]
            self._average = sparse.csr_array((weights, (np.arange(len(codes)), units.of_row)))
        # Only a grouping into fewer groups, which keeps each unit whole, can have an intercept.
        of_units = groups[:, units.example]
        is_coarser = (of_units[:, units.of_row] == groups).all(axis=1)
        self._groups = of_units[is_coarser & (groups.max(axis=1, initial=0) + 1 < count)]
        is_known = ~gaps[units.example]
        known = codes[units.example][is_known], self._of_units(features)[:, is_known]
        self.regressors, scale = chosen_form(scores, *known, excluded)
        self._probits = _probits(scores, scale)
        self.size = len(self.regressors.features) + len(self.regressors.bent)

    def _of_units(self, features: Array) -> Array:
        return features if self._average is None else features @ self._average

    def start(self) -> list[Parameters]:
        effects = tuple(np.zeros(group.max() + 1) for group in self._groups)
        return [Parameters(np.zeros(self.size), 1.0, effects)] * len(self._probits)

    def draw(
        self, features: Array, codes: Array, old: Sequence[Parameters], rng: np.random.Generator
    ) -> list[Parameters]:
        X = self.regressors.of(self._of_units(features))
        codes = codes if self._average is None else codes[self.units.example]
        pairs = zip(self._probits, old, strict=True)
        return [probit.draw(X, codes, self._groups, before, rng) for probit, before in pairs]

    def means(self, features: Array, parameters: Sequence[Parameters]) -> Array:
        """Give the latent means, as (probits, missing units)."""
        missing = self.units.missing
        X, groups = (
            self.regressors.of(self._of_units(features)[:, missing]),
            self._groups[:, missing],
        )
        return np.array([each.coefficients @ X + random_part(each, groups) for each in parameters])

    def codes(self, parameters: Sequence[Parameters], means: Array, normals: Array) -> Array:
        """Turn standard normals, as (probits, ..., units), into the codes of values."""
        if len(self._probits) == 1:
            latent = means[0] + parameters[0].sd * normals[0]
            return np.searchsorted(self._probits[0].edges[1:-1], latent)
        codes = np.full(
            np.broadcast(means[0], normals[0]).shape, self._probits[-1].bins.tolist().index(0)
        )
        for probit, mean, normal in reversed([*zip(self._probits, means, normals, strict=True)]):
            codes[mean + normal > 0] = probit.bins.argmax()
        return codes
