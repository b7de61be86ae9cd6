"""Complete the rows to predict. Their gaps are imputed from their other predictors alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from scipy import special

from ..._compile import Array
from ...numerics.mixtures import systematic
from ..data.frames import Column
from ..data.gaps import Rows
from ..design import Design
from ..incomplete import redraw_undefined
from .cells import Cells
from .covariates import Covariates
from .regressions import Conditional, Parameters

_BURN_IN, _STEPS = 40, 3  # Gibbs steps for a regression's first draw, and for each later one.
_SWEEPS = 10  # Over the columns, as a row's gaps depend on each other.


class Filler:
    """`completions` is (any, cells), and `weights` has their posterior probabilities."""

    def __init__(self, cells: Cells, completions: Array, weights: Array) -> None:
        self.cells, self._completions, self._weights = cells, completions, weights
        self._draws: dict[tuple[str, int], tuple[Conditional, list[list[Parameters]]]] = {}

    def chosen(self, count: int) -> Array:
        """Choose some completions, to be given equal weights."""
        return systematic(self._weights, count)

    def designs(self, count: int) -> Iterator[Design]:
        return (self.cells.completed(self._completions[at]) for at in self.chosen(count))

    @cached_property
    def covariates(self) -> Covariates:
        return Covariates(self.cells.design, is_full=False)

    def _regression(self, name: str, count: int) -> tuple[Conditional, list[list[Parameters]]]:
        """Draw a column's regression from each of the chosen completions."""
        if (name, count) not in self._draws:
            covariates, rng = self.covariates, np.random.default_rng(0)
            conditional, draws = covariates.conditional(name), list[list[Parameters]]()
            parameters = conditional.start()
            for completion in self._completions[self.chosen(count)]:
                features, imputed = covariates.completed(self.cells.columns, completion)
                codes = imputed[name] if name in imputed else covariates.codes(name)
                for _ in range(_STEPS if draws else _BURN_IN):
                    parameters = conditional.draw(features, codes, parameters, rng)
                draws.append(parameters)
            self._draws[name, count] = conditional, draws
        return self._draws[name, count]

    def filled(self, new: Rows, count: int) -> Iterator[Mapping[str, Column]]:
        """Give the columns `count` times, with their gaps imputed.

        All rows share the random numbers, which are stratified. So a row's result is precise, and
        does not depend on the other rows.
        """
        covariates, quantiles = self.covariates, special.ndtri((np.arange(count) + 0.5) / count)
        start, normals = covariates.features(new.columns, new.gaps), {}
        gaps = {name: np.flatnonzero(new.gaps[name]) for name in new.gaps if new.gaps[name].any()}
        for name in gaps:
            shape = _SWEEPS, len(self._regression(name, count)[1][0]), count
            rng = np.random.default_rng(covariates.spans[name].start)
            normals[name] = rng.permuted(np.broadcast_to(quantiles, shape), axis=2)
        donors = {name: covariates.scores[name].values for name in gaps}
        for at in range(count):
            features, codes = start.copy(), {}
            for sweep in range(_SWEEPS):
                for name, rows in gaps.items():
                    conditional, draws = self._regression(name, count)
                    X = conditional.regressors.of(features[:, rows])
                    means = np.array([each.coefficients @ X for each in draws[at]])
                    codes[name] = conditional.codes(draws[at], means, normals[name][sweep, :, at])
                    table = covariates.scores[name].table
                    features[covariates.spans[name], rows] = table[:, codes[name]]
            columns = dict(new.columns)
            for name, rows in gaps.items():
                columns[name] = columns[name].copy()
                columns[name][rows] = np.asarray(donors[name][codes[name]])
            expressions = (v.expression for v in self.cells.design.imputable)
            redraw_undefined(
                expressions, Rows(columns, {n: new.gaps[n] for n in gaps}, new.labels), donors
            )
            yield columns
