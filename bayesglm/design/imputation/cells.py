"""The imputed cells of the data, and the parts of the design that change with them.

Each incomplete column has a list of the values that its cells may take. A *completion* gives each
cell's position in that list, for one column after another.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._compile import Array
from ..data.frames import Column
from ..data.gaps import Rows, fill_missing
from ..design import Design
from ..encoding import Encoding
from ..formula.tokens import Factor
from ..incomplete import undefined_rows
from ..variables import Variable


class IncompleteColumn(NamedTuple):
    name: str
    rows: Array  # (cells,)
    values: Column  # Its distinct observed values in order, or those in the user's copies.
    span: slice  # Of a completion.
    readers: list[Variable]  # The expressions that are recomputed from it.
    design_columns: Array  # The rows of the design's X that those make.
    encoding: Encoding  # Of those columns.


class Candidates(NamedTuple):
    """Some values for cells of one column, and what they make of the design."""

    values: dict[Factor, Array]  # (candidates, ...) Of its readers.
    X: Array  # (its design columns, candidates)
    is_usable: Array  # (candidates,)


class Cells:
    def __init__(self, design: Design) -> None:
        self.design, source, by_factor = design, design.source, design.terms_by_factor
        self._readers = [v for v in design.variables.values() if source.recomputes(v.factor)]
        self.columns: list[IncompleteColumn] = []
        self._tables: dict[Factor, Array] = {}  # Of the expressions that read just one column.
        self.count, every_term = 0, set[int]()
        for name, gaps in source.imputed.items():
            rows, values = np.flatnonzero(gaps), source.copies.get(name)
            if values is None:  # In the order of `Scores.values`, whose codes the sampler stores.
                _, values = pd.factorize(source.columns[name][~gaps], sort=True)
            readers = [v for v in self._readers if name in v.factor.columns]
            terms = sorted({term for v in readers for term in by_factor[v.factor]})
            span, self.count = slice(self.count, self.count + len(rows)), self.count + len(rows)
            self.columns.append(
                IncompleteColumn(name, rows, values, span, readers, *self._columns_of(terms))
            )
            every_term.update(terms)
            listed = Rows({name: values}, {}, source.index[np.resize(rows, len(values))])
            for variable in (v for v in readers if len(v.factor.columns) == 1):
                self._tables[variable.factor] = _encoded(variable, listed)
        #: The rows of the design's X that change, and their encoding.
        self.design_columns, self._encoding = self._columns_of(sorted(every_term))
        #: The rows that have an imputed cell.
        self.is_imputed = np.any([np.zeros(design.rows, bool), *source.imputed.values()], axis=0)

    def _columns_of(self, terms: Sequence[int]) -> tuple[Array, Encoding]:
        products = [self.design.encoding.products[term] for term in terms]
        return self.design.columns_of(terms), Encoding(products, self.design.rows)

    @property
    def dtype(self) -> np.dtype:
        """The smallest that holds a completion."""
        return np.min_scalar_type(max(len(column.values) for column in self.columns))

    def given(self) -> Array:
        """Give the completions that are the user's copies, as (copies, cells)."""
        each = [np.arange(len(c.values)).reshape(-1, len(c.rows)) for c in self.columns]
        return np.hstack(each).astype(self.dtype)

    def data(self, completion: Array) -> dict[str, Column]:
        """Give every column of the data, completed."""
        columns = dict(self.design.source.columns)
        for name, rows, values, span, *_ in self.columns:
            columns[name] = columns[name].copy()
            columns[name][rows] = values[completion[span]]
        return columns

    def values(self, completion: Array) -> dict[Factor, Array]:
        """Give every expression's values. Those that are recomputed are copies."""
        design, rows = self.design, np.flatnonzero(self.is_imputed)
        values = {factor: variable.values for factor, variable in design.variables.items()}
        values |= {variable.factor: variable.values.copy() for variable in self._readers}
        for column in self.columns:
            for factor in (v.factor for v in column.readers if v.factor in self._tables):
                values[factor][column.rows] = self._tables[factor][completion[column.span]]
        if several := [v for v in self._readers if v.factor not in self._tables]:
            data = Rows(self.data(completion), {}, design.source.index)
            for variable in several:
                inputs = data.only(variable.factor.columns).at(rows)
                values[variable.factor][rows] = _encoded(variable, inputs)
        return values

    def X(self, completion: Array) -> Array:
        """Give the `design_columns`, as (those columns, rows)."""
        return self._encoding.columns(self.values(completion), self.design.rows)

    def completed(self, completion: Array) -> Design:
        design, values = self.design, self.values(completion)
        variables = {f: replace(v, values=values[f]) for f, v in design.variables.items()}
        source = replace(design.source, columns=self.data(completion))
        return replace(design, source=source, variables=variables)

    def candidates(
        self,
        column: IncompleteColumn,
        rows: Array,
        codes: Array,
        data: Mapping[str, Column],
        values: Mapping[Factor, Array],
    ) -> Candidates:
        """Try `codes` in `rows`, where the other columns and expressions have these values."""
        found, is_usable = {}, np.ones(len(rows), bool)
        for variable in column.readers:
            if (factor := variable.factor) in self._tables:
                found[factor] = self._tables[factor][codes]
                continue
            columns = {name: data[name][rows] for name in factor.columns}
            inputs = Rows(
                columns | {column.name: column.values[codes]}, {}, pd.RangeIndex(len(rows))
            )
            result, undefined = undefined_rows(variable.expression, inputs)
            encoded = variable.encode(fill_missing(result, undefined), inputs.labels, unseen=-1)
            is_usable &= ~undefined & (encoded >= 0 if variable.levels else True)
            found[factor] = encoded
        others = {f: values[f][rows] for f in column.encoding.factors if f not in found}
        return Candidates(found, column.encoding.columns(found | others, len(rows)), is_usable)


def _encoded(variable: Variable, rows: Rows) -> Array:
    return variable.encode(variable.expression(rows).data, rows.labels)
