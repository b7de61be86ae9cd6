"""The imputation model: each predictor's distribution given the others, without the response."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._compile import Array
from ..data.frames import Column
from ..design import Design
from ..formula.syntax import columns_of
from .cells import IncompleteColumn
from .regressions import Conditional
from .scores import Scores

_CONSTANT = 3.0  # So the prior on each regression's intercept has this standard deviation.


class Covariates:
    """Those of the terms and the auxiliary columns.

    If `is_full`, they also include the offset, strata and groups, which new rows need not have.
    """

    def __init__(self, design: Design, is_full: bool) -> None:
        source, variables = design.source, design.predictors.values()
        names = columns_of(
            variable.factor for variable in [*variables, *[*design.strata] * is_full]
        )
        # A column whose gaps only expressions such as fillna() read has no values there.
        names = [
            n for n in [*names, *source.auxiliary] if n in source.imputed or n not in source.gaps
        ]
        factors = {v.factor.columns: v.size for v in [*variables, *design.strata] if v.levels}
        self._gaps = {n: source.imputed.get(n, np.zeros(design.rows, bool)) for n in names}
        self.scores: dict[str, Scores] = {}
        self.spans: dict[str, slice] = {}  # Each column's rows among the features.
        fixed = [np.full((1, design.rows), _CONSTANT)]
        if is_full and np.ptp(design.offset):
            fixed.append(Scores(design.offset, False).features(design.offset))
        self._fixed, self._count = np.vstack(fixed), len(fixed)
        for name, gaps in self._gaps.items():
            observed = source.columns[name][~gaps]
            is_factor = (name,) in factors and factors[name,] == len(set(observed))
            scores = self.scores[name] = Scores(observed, is_factor)
            self.spans[name] = slice(self._count, self._count + len(scores.table))
            self._count += len(scores.table)
        self._columns, self._codes = source.columns, dict[str, Array]()
        self._groups = np.zeros((0, design.rows), np.int64)
        if design.random and is_full:
            self._groups = design.random.groups
        self._observed = self.features(source.columns, self._gaps)

    def features(self, columns: Mapping[str, Column], gaps: Mapping[str, Array]) -> Array:
        """Give (features, rows), with average values in the gaps."""
        rows = len(next(iter(columns.values())))
        features = np.empty((self._count, rows))
        features[: len(self._fixed)] = self._fixed if len(self._fixed) > 1 else _CONSTANT
        for name, scores in self.scores.items():
            features[self.spans[name]] = scores.features(columns[name]) * ~gaps.get(name, np.False_)
        return features

    def completed(
        self, columns: Sequence[IncompleteColumn], completion: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Give the fitted rows' features at a completion, and the incomplete columns' codes."""
        features, codes = self._observed.copy(), {}
        for name, rows, _, span, *_ in columns:
            codes[name] = self.codes(name)
            codes[name][rows] = completion[span]
            features[self.spans[name], rows] = self.scores[name].table[:, completion[span]]
        return features, codes

    def codes(self, name: str) -> Array:
        if name not in self._codes:
            self._codes[name] = self.scores[name].codes(self._columns[name])
        return self._codes[name].copy()

    def conditional(self, name: str) -> Conditional:
        about = self.scores[name], self.codes(name), self._gaps[name]
        return Conditional(*about, self._observed, self.spans[name], self._groups)
