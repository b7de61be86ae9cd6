"""How the design changes with each variable of the data, for marginal effects.

A factor is set to each of its levels in turn, and a numeric column is differentiated, through any
transforms and interactions. An expression that cannot be traced back to its columns, such as a lag
or a threshold, is treated as a separate variable. The design is linear in each expression's values,
so the product rule gives its derivative exactly.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._compile import Array
from ..._messages import Notice
from ..data.frames import Column
from ..data.gaps import Rows
from ..design import Design
from ..encoding import Encoding
from ..expressions.row_dependence import is_row_by_row
from ..formula.tokens import Factor
from ..variables import Variable, level_of
from .derivative import derivative
from .new_rows import NewRows

_TRIED_ROWS = 2000  # Rows used to check that a transform has a derivative, besides the extremes.

_ByExpression = dict[Factor, Array]
#: Given some rows, the values of the expressions that change with a variable, or their derivatives.
_Values = Callable[[NewRows, Array], _ByExpression]


@dataclass(frozen=True)
class Variation:
    """How the design changes with one variable.

    For a factor, `settings` has one function for each level, the reference first. If `is_slope`, it
    has one function, which gives derivatives.
    """

    design: Design
    labels: list[str]
    terms: list[int]
    is_slope: bool
    settings: Sequence[_Values]
    in_random_slope: bool

    def blocks(self, rows: NewRows, part: Array) -> Iterator[Array]:
        """Give its terms' columns at each level, or their derivative, as (columns, part)."""
        return self._blocks([self.design.encoding.products[t] for t in self.terms], rows, part)

    def random_blocks(self, rows: NewRows, part: Array) -> Iterator[Array | None]:
        """Likewise give the standardised Z, or None if no random slope changes with it."""
        if (random := self.design.random) is None or not self.in_random_slope:
            return repeat(None)
        slopes = self._blocks(random.encoding.products, rows, part)
        return (random.standardised(block, float(not self.is_slope)) for block in slopes)

    def _blocks(self, products: Sequence[Any], rows: NewRows, part: Array) -> Iterator[Array]:
        encoding, count = Encoding(products, len(part)), len(part)
        values = {f: rows.encoded(self.design.predictors[f], part) for f in encoding.factors}
        for moved in (setting(rows, part) for setting in self.settings):
            if not self.is_slope:
                yield encoding.columns({**values, **moved}, count)
                continue
            total = np.zeros((sum(encoding.widths), count))
            for factor, slope in moved.items():
                has_factor = [any(p.factor == factor for p in term[-1]) for term in products]
                affected = np.repeat(np.array(has_factor, bool), encoding.widths)
                total[affected] += encoding.columns({**values, factor: slope}, count)[affected]
            yield total


class Variations:
    """The `Variation` of each variable, in the formula's order, and any warnings about them."""

    def __init__(self, design: Design) -> None:
        self._design, self._fitted = design, NewRows(design, None, {})
        self._slopes = design.random.variables if design.random else {}
        self._terms = {factor: list[int]() for factor in self._slopes} | design.terms_by_factor
        self._readers: dict[str, list[Variable]] = defaultdict(list)
        for factor, variable in design.predictors.items():
            for name in factor.columns if is_row_by_row(variable.expression) else ():
                self._readers[name].append(variable)
        # The data columns through which each expression is varied.
        self._varied_through: dict[Factor, set[str]] = defaultdict(set)
        self.found: list[Variation] = []
        by_column = {name: self._of_column(name) for name in self._readers}
        for factor, variable in design.predictors.items():
            self.found += filter(None, (by_column.pop(name, None) for name in factor.columns))
            followed = self._varied_through[factor]
            if not followed or (variable.levels and len(followed) < len(factor.columns)):
                self.found.append(self._of_expression(variable))
        self.notices = list(self._warnings())

    def _of_column(self, name: str) -> Variation | None:
        readers, values = self._readers[name], self._design.source.columns[name]
        if (levels := self._levels(name)) is not None:
            labels = [f"{name}[T.{level_of(level)}]" for level in levels[1:]]
            settings = [partial(_at_level, readers, name, levels[[i]]) for i in range(len(levels))]
        else:
            numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
            readers = [v for v in readers if numeric and not v.levels and self._has_slope(v, name)]
            labels, settings = [name], [partial(_slopes, readers, name)]
        if not readers:
            return None
        for variable in readers:
            self._varied_through[variable.factor].add(name)
        terms = sorted({t for v in readers for t in self._terms[v.factor]})
        is_random = any(v.factor in self._slopes for v in readers)
        return Variation(self._design, labels, terms, levels is None, settings, is_random)

    def _levels(self, name: str) -> Column | None:
        """If a column acts as a factor, give its distinct values, the reference first."""
        readers, all_rows = self._readers[name], np.arange(self._design.rows)
        factors = [v for v in readers if v.levels and len(v.factor.columns) == 1]
        values = self._design.source.columns[name]
        is_mixed = any(len(v.factor.columns) > 1 for v in readers)
        is_text = isinstance(values, pd.Categorical) or values.dtype.kind in "bO"
        if not (factors or (is_mixed and is_text)):
            return None
        rows = self._fitted.inputs((factors or readers)[0], all_rows)
        present = np.flatnonzero(~rows.gaps_in(name))
        codes = pd.Categorical(rows.columns[name][present]).codes
        examples = present[np.unique(codes, return_index=True)[1]]
        for variable in factors:
            order = np.argsort(self._order(variable))[variable.values[examples]]
            if len(np.unique(order)) == len(examples) == variable.size:
                return rows.columns[name][examples[np.argsort(order)]]
        return rows.columns[name][examples] if is_mixed and is_text else None

    def _order(self, variable: Variable) -> list[int]:
        """List a factor's codes, starting with the level whose contrasts are all zero, if any."""
        factor, products = variable.factor, self._design.encoding.products
        parts = (part for t in self._terms[factor] for parts in products[t] for part in parts)
        matrices = (p.contrasts for p in parts if p.factor == factor and p.contrasts is not None)
        first = next((at for matrix in matrices for at in np.flatnonzero(~matrix.any(axis=1))), 0)
        return sorted(range(variable.size), key=lambda code: code != first)

    def _has_slope(self, variable: Variable, name: str) -> bool:
        if variable.factor.is_column:
            return True
        values, count = self._design.source.columns[name], self._design.rows
        some = np.r_[0 : count : 1 + count // _TRIED_ROWS, values.argmin(), values.argmax()]
        try:
            slopes = derivative(variable, name, self._fitted.inputs(variable, some))
        except ValueError:  # It accepts only the observed values, as a look-up table does.
            return False
        return bool(slopes.any() and np.isfinite(slopes).all())

    def _of_expression(self, variable: Variable) -> Variation:
        """Treat an expression as a variable in itself, not as a function of its columns."""
        factor, label = variable.factor, variable.label
        if variable.levels:
            order = self._order(variable)
            labels = [f"{label}[T.{variable.levels[code]}]" for code in order[1:]]
            settings = [partial(_constant, factor, np.array(code)) for code in order]
        else:  # A basis with several columns, such as a spline, has no single slope.
            slope = np.full(variable.size, 1.0 if variable.size == 1 else np.nan)
            labels, settings = [label], [partial(_constant, factor, slope)]
        terms, is_random = self._terms[factor], factor in self._slopes
        return Variation(self._design, labels, terms, not variable.levels, settings, is_random)

    def _warnings(self) -> Iterator[Notice]:
        """Warn if a column's effect holds fixed an expression that uses the column.

        That is harmless if the expression's effect is reported in place of the column's.
        """
        moved = set().union(*self._varied_through.values())
        for name, readers in self._readers.items():
            for variable in readers:
                followed = self._varied_through[variable.factor]
                if name not in followed and (followed or name in moved):
                    yield Notice(
                        f"The effect of {name!r} holds {variable.label!r} fixed, because that "
                        "expression is flat or not differentiable in it. For the total effect, "
                        "compare predictions at chosen values.",
                        SpecificationWarning,
                    )


def _constant(factor: Factor, value: Array, _: NewRows, part: Array) -> _ByExpression:
    return {factor: np.broadcast_to(value, (len(part), *value.shape))}


def _slopes(readers: Sequence[Variable], name: str, rows: NewRows, part: Array) -> _ByExpression:
    ones = np.ones((len(part), 1))
    return {
        v.factor: ones if v.factor.is_column else derivative(v, name, rows.inputs(v, part))
        for v in readers
    }


def _at_level(
    readers: Sequence[Variable], name: str, level: Any, rows: NewRows, part: Array
) -> _ByExpression:
    """Evaluate `readers` with the column `name` set to `level`, an array of length 1."""
    found = {}
    for variable in readers:
        factor = variable.factor
        old = rows.inputs(variable, part if len(factor.columns) > 1 else part[:1])
        columns = {**old.columns, name: level[np.zeros(len(old.labels), np.int64)]}
        new = Rows(columns, {n: gaps for n, gaps in old.gaps.items() if n != name}, old.labels)
        values = variable.encode(variable.expression(new).data, new.labels)
        found[factor] = np.broadcast_to(values, (len(part), *values.shape[1:]))
    return found
