"""Update the missing values, given the response's distribution.

This is the step of Bartlett, Seaman, White and Carpenter, "Multiple imputation of covariates by
fully conditional specification: accommodating the substantive model". Each value competes with a
few candidates from its column's regression, and one is chosen by the response's likelihood. Like
their rejection sampler, that leaves the product of the two densities unchanged.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...design.imputation.cells import Cells, IncompleteColumn
from ...design.imputation.covariates import Covariates
from ...design.imputation.regressions import Conditional, Parameters
from ...fitting.base import NANOSECOND
from .outcome import Outcome

_CANDIDATES = 4  # More cost more time than they save in mixing, unless R2 is near 1.
#: A column that lacks less than this share of its values adds little to the Monte Carlo error. So
#: it is updated less often, down to this share of the sweeps.
_MANY, _LEAST_FREQUENCY = 0.15, 0.2
#: Unless a column lacks more than this share, its regression's parameters cause little of the
#: variation in its values, so only some of its updates draw them.
_VERY_MANY, _LEAST_REDRAWN = 0.4, 0.5
#: For predicting times: NumPy's calls for one regression or update, and the work for one cell.
_CALLS_SECONDS, _CELL_NANOSECONDS = 1e-4, 400


class Imputation(NamedTuple):
    """A chain's state. The rest of a `CompletedData` follows from it."""

    completion: Array
    parameters: list[list[Parameters]]  # Of each column's regression.


class _Plan(NamedTuple):
    column: IncompleteColumn
    conditional: Conditional
    rows: Array  # Those of the missing units, unit by unit.
    owners: Array  # Each one's place among those units.
    frequency: float  # The share of the sweeps that update it.
    redrawn: float  # The share of its updates that draw its regression's parameters again.


class Imputer:
    """What all the chains share."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.covariates, self.plans = cells, Covariates(cells.design, True), []
        self.seconds = 0.0  # Predicted, for one sweep.
        for column in cells.columns:
            conditional = self.covariates.conditional(column.name)
            units = conditional.units
            rows = np.flatnonzero(np.isin(units.of_row, units.missing))
            rows = rows[np.argsort(units.of_row[rows], kind="stable")]
            owners = np.searchsorted(units.missing, units.of_row[rows])
            frequency = float(np.clip(len(rows) / (_MANY * cells.design.rows), _LEAST_FREQUENCY, 1))
            redrawn = 1.0 if len(rows) > _VERY_MANY * cells.design.rows else _LEAST_REDRAWN
            self.plans.append(_Plan(column, conditional, rows, owners, frequency, redrawn))
            regression = cells.design.rows * (50 + conditional.size**2 / 4) * NANOSECOND
            self.seconds += len(conditional.start()) * (_CALLS_SECONDS + regression)
            self.seconds += _CALLS_SECONDS + len(rows) * _CELL_NANOSECONDS * NANOSECOND

    def start(self) -> Imputation:
        """Start from the design's completion, with one value for each unit."""
        completion = np.empty(self.cells.count, self.cells.dtype)
        for column, conditional, *_ in self.plans:
            codes, units = self.covariates.codes(column.name), conditional.units
            # A starting level may have been in no row but one that had no trials.
            completion[column.span] = codes[units.example[units.of_row[column.rows]]].clip(0)
        return Imputation(completion, [plan.conditional.start() for plan in self.plans])


class CompletedData:
    """The data at one completion, in each form that an update reads. `sweep` changes them all."""

    def __init__(self, imputer: Imputer, state: Imputation) -> None:
        self._imputer, cells, covariates = imputer, imputer.cells, imputer.covariates
        self._parameters, completion = list(state.parameters), state.completion
        self._data, self._values = cells.data(completion), cells.values(completion)
        self._features, self._codes = covariates.completed(cells.columns, completion)
        self.X = cells.design.X.copy()
        self.X[cells.design_columns] = cells.X(completion)

    @property
    def state(self) -> Imputation:
        cells = self._imputer.cells
        each = [self._codes[column.name][column.rows] for column in cells.columns]
        return Imputation(np.concatenate(each).astype(cells.dtype), list(self._parameters))

    def sweep(self, outcome: Outcome, rng: np.random.Generator) -> None:
        for at, plan in enumerate(self._imputer.plans):
            if len(plan.rows) and rng.random() < plan.frequency:
                self._parameters[at] = self._update(plan, self._parameters[at], outcome, rng)

    def _update(
        self, plan: _Plan, parameters: list[Parameters], outcome: Outcome, rng: np.random.Generator
    ) -> list[Parameters]:
        (column, conditional, rows, owners, *_), imputer = plan, self._imputer
        name, count = column.name, len(rows)
        if rng.random() < plan.redrawn:
            parameters = conditional.draw(self._features, self._codes[name], parameters, rng)
        means, slopes = (
            conditional.means(self._features, parameters),
            outcome.slopes[column.design_columns],
        )
        candidates = _CANDIDATES if slopes.any() else 1
        normals = rng.normal(size=(len(means), candidates, means.shape[1]))
        proposed = conditional.codes(parameters, means, normals)[:, owners]
        codes = np.append(self._codes[name][rows], proposed)  # The first are the present ones.
        every_row = np.tile(rows, 1 + candidates)
        tried = imputer.cells.candidates(column, every_row, codes, self._data, self._values)
        if not slopes.any() and tried.is_usable.all():  # The response says nothing about it.
            taken = np.arange(count, 2 * count)
        else:
            parts = np.where(tried.is_usable, slopes @ tried.X, np.nan)
            changes = parts.reshape(-1, count) - parts[:count]
            chosen = outcome.choose(conditional.units, rows, owners, changes, rng)
            taken = chosen[owners] * count + np.arange(count)
        self._codes[name][rows] = new = codes[taken]
        if any(len(variable.factor.columns) > 1 for variable in column.readers):
            self._data[name][rows] = column.values[new]  # Nothing else reads it.
        self._features[imputer.covariates.spans[name], rows] = imputer.covariates.scores[
            name
        ].table[:, new]
        self.X[column.design_columns[:, None], rows] = tried.X[:, taken]
        for factor, values in tried.values.items():
            self._values[factor][rows] = values[taken]
        return parameters
