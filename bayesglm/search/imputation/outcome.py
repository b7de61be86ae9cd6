"""Draw one model's parameters, and give the likelihood that they imply for imputed values."""

from __future__ import annotations

import math

import numpy as np

from ..._compile import Array
from ...design.design import Design
from ...design.imputation.regressions import Units
from ...fitting.mixed.fitter import MixedFitter
from ...fitting.mixed.structure import rows_at
from ...fitting.statistics import DISPERSION_VARIANCE
from ...problem import Problem
from ...scoring.scorer import Scorer, dispersions, draw_coefficients


class Outcome:
    """The response's distribution at drawn parameters. It follows the rows as they change.

    X is the design's columns, as completed, and `scorer` has been fitted to them.
    """

    def __init__(
        self, problem: Problem, scorer: Scorer, model: Array, X: Array, rng: np.random.Generator
    ) -> None:
        self._design = design = problem.design
        position, drawn, dispersion, random = self._draw(scorer, model, rng)
        beta, count = np.zeros(scorer.n_columns), len(design.names)
        beta[position] = drawn
        dispersion = problem.known_dispersion or dispersion
        self._log_likelihood = design.family.likelihood_at(design.response, beta, dispersion)
        self.slopes = beta[design.intercept : count]
        used = position[(design.intercept <= position) & (position < count)]
        self._eta = beta[used] @ X[used - design.intercept] + beta[: design.intercept].sum()
        self._eta += design.offset + random
        self._eta += scorer.fitter.baseline(self._eta)

    def _draw(
        self, scorer: Scorer, model: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, float, Array | float]:
        """Give the coefficients' positions and values, the dispersion, and the random part."""
        fits = scorer.fit(model)
        shrinkage = scorer.shrinkage(fits)
        (dof,), (mean,) = scorer.dof(fits.stats), dispersions(fits.stats, shrinkage)
        (drawn,), (stretch,) = draw_coefficients(fits, 0, shrinkage[0], dof, 1, rng)
        if dof == np.inf and (variance := fits.stats[0, DISPERSION_VARIANCE]):
            square = math.log1p(variance / mean**2)  # Of a log-normal with those moments.
            stretch = math.exp(rng.normal(-square / 2, math.sqrt(square)))
        return fits.position, drawn, mean * stretch, 0.0

    def choose(
        self, units: Units, rows: Array, owners: Array, changes: Array, rng: np.random.Generator
    ) -> Array:
        """Choose a candidate for each missing unit, in proportion to its likelihood.

        `changes` has what each does to the linear predictor, as (candidates, `rows`), or NaN if it
        is unusable. `owners` has each row's place among the missing units.
        """
        return self._accept(rows, owners, changes, 0.0, rng)

    def _accept(
        self,
        rows: Array,
        owners: Array,
        changes: Array,
        prior: Array | float,
        rng: np.random.Generator,
    ) -> Array:
        with np.errstate(all="ignore"):
            logs = _by_unit(self._log_likelihood(rows, self._eta[rows] + changes), owners) + prior
            logs -= np.log(rng.standard_exponential(logs.shape))
        chosen = np.where(np.isnan(logs), -np.inf, logs).argmax(axis=0)
        self._eta[rows] += changes[chosen[owners], np.arange(len(rows))]
        return chosen


def _by_unit(values: Array, owners: Array) -> Array:
    """Add up (candidates, rows) over each unit's rows, which are consecutive."""
    if owners[-1] + 1 == len(owners):
        return values
    return np.add.reduceat(values, np.flatnonzero(np.diff(owners, prepend=-1)), axis=1)


class GroupedOutcome(Outcome):
    """Given its effect, a group's rows pin down a predictor that is constant within it.

    So half of the time such a value moves with the group's intercept, which keeps their sum (Yu and
    Meng, "To Center or Not to Center").
    """

    def _draw(
        self, scorer: Scorer, model: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, float, Array]:
        fitter, random = scorer.fitter, self._design.random
        assert isinstance(fitter, MixedFitter) and random is not None
        position, drawn, effects, self._precision, dispersion = fitter.draw(model, rng)
        Z = rows_at(fitter.structure, random.standardised(random.slopes), random.groups)
        self._effects, self._random = effects[Z.effect], random  # The first is (q, rows).
        return position, drawn, dispersion, (self._effects * Z.values).sum(axis=0)

    def choose(
        self, units: Units, rows: Array, owners: Array, changes: Array, rng: np.random.Generator
    ) -> Array:
        intercepts = np.flatnonzero(
            (self._random.owners == units.grouping) & ~self._random.is_slope
        )
        if not len(intercepts) or rng.random() < 0.5:
            return super().choose(units, rows, owners, changes, rng)
        (c,), shifts = intercepts, _by_unit(changes, owners) / np.bincount(owners)
        pull = self._precision[c] @ self._effects[:, units.example[units.missing]]
        prior = shifts * (pull - 0.5 * self._precision[c, c] * shifts)
        chosen = self._accept(rows, owners, changes - shifts[:, owners], prior, rng)
        self._effects[c, rows] -= shifts[chosen[owners], owners]
        return chosen


def outcome_for(design: Design) -> type[Outcome]:
    return GroupedOutcome if design.random else Outcome
