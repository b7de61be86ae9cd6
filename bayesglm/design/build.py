"""The design: built once from a source, and shared by every model."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array
from .._messages import Notice, listing, nearest
from .encoding import Encoding
from .evaluate import Expression
from .frames import Column, check_finite
from .hierarchy import parents
from .response import Response, constant_response, read_response
from .source import Source
from .syntax import Formula, Term, label_of
from .text import refuse_identifier, spelled, suspect_levels
from .tokens import Factor
from .variables import Variable, learn

_MAX_EXPANDED_ROWS = 10_000_000


class Design:
    """The response, and the columns of each term on the user's own scale.

    `X` has one row for each column of the design, and no intercept. `family` is "gaussian",
    "binomial" or "poisson".
    """

    def __init__(self, source: Source, family: str, formula: Formula | None = None) -> None:
        self.source, self.family = source, family
        self.formula = formula = formula or source.parse()
        self.response = self._read_response()
        if not self.response.weights.all():
            self.source = source.without_weightless(self.response.weights > 0)
            self.response = self._read_response()
        self.notices = [*formula.notices, *self.response.notices]
        self.rows = len(self.source.index)

        learnt = {factor: self._learn(factor, self._repeats) for factor in formula.factors}
        variables = {factor: variable for factor, (variable, _) in learnt.items()}
        values = {factor: value for factor, (_, value) in learnt.items()}
        self._check_factors(variables.values())
        self._lay_out(variables, values)
        self.offsets = [self._learn(factor, self._repeats)[0] for factor in formula.offsets]
        if any(variable.levels for variable in self.offsets):
            raise ValueError("An offset() must be numeric. Convert its column.")
        self.offset = self.total_offset(self.source.columns, self.source.index, self.source.vectors)
        y = self.response.y
        if np.ptp(y) == 0 and (np.ptp(self.offset) == 0 or (family != "gaussian" and not y[0])):
            raise constant_response(self.response.name)
        if family == "binomial" and y.min() == 1:
            raise constant_response(self.response.name)

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's state cannot be pickled, and pickle alone refuses the caller's lambdas.
        bare = replace(self.source, variables={})
        return _rebuild, (bare, cloudpickle.dumps(self.source.variables), self.family)

    def _learn(self, factor: Factor, repeats: Array | None = None) -> tuple[Variable, Array]:
        source = self.source
        expression = Expression(factor, source.variables, source.columns, source.index, repeats)
        return learn(expression, source.columns, source.index)

    def _read_response(self) -> Response:
        parts = [self._learn(factor) for factor in self.formula.response]
        return read_response(self.family, parts, self.source.vectors)

    @cached_property
    def _repeats(self) -> Array | None:
        """Give grouped rows the means and knots that the expanded rows would have."""
        counts = self.response.counts
        if (counts == 1).all() or (counts % 1).any() or counts.sum() > _MAX_EXPANDED_ROWS:
            return None
        return counts.astype(np.int64)

    def _check_factors(self, variables: Iterable[Variable]) -> None:
        binary = self.family == "binomial" and np.isin(self.response.y, (0, 1)).all()
        for variable in variables:
            if variable.levels is None:
                continue
            if variable.from_text and (self.family == "gaussian" or binary):
                refuse_identifier(variable.levels, self.rows, variable.label)
            self.notices += suspect_levels(variable.levels, variable.label, not variable.from_text)
        for name in self.source.dot:
            if re.fullmatch(r"Unnamed: \d+(\.\d+)?", name):
                text = (
                    f"The dot includes {name!r}, which looks like a saved index. Leave it out "
                    f"('y ~ . - {spelled(name)}'), or use pandas.read_csv(..., index_col=0)."
                )
                self.notices.append(Notice(text, SpecificationWarning))

    def _lay_out(
        self, variables: Mapping[Factor, Variable], values: Mapping[Factor, Array]
    ) -> None:
        constant = {factor for factor, value in values.items() if (value == value[0]).all()}
        written = {frozenset(term) for term in [(), *self.formula.terms]}
        terms = [
            term
            for term in self.formula.terms
            if constant.isdisjoint(term) or frozenset(term) - constant not in written
        ]
        while True:
            self.variables = {factor: variables[factor] for term in terms for factor in term}
            self.encoding = Encoding(terms, self.variables, values, self.rows)
            self.X = self.encoding.columns(values, self.rows)
            self.starts = np.cumsum([0, *self.encoding.widths])
            low, high = self.X.min(axis=1), self.X.max(axis=1)
            for column in np.flatnonzero(~np.isfinite(low) | ~np.isfinite(high)):
                check_finite(self.X[column], self.encoding.names[column], self.source.index)
            self.constant = high - low <= 4e-16 * np.abs(high)
            varying = np.diff(np.concatenate([[0], np.cumsum(~self.constant)])[self.starts]) > 0
            if varying.all():
                break
            terms = [term for term, varies in zip(terms, varying, strict=True) if varies]
        self.terms: list[Term] = terms
        self.labels = [label_of(term) for term in terms]
        self.names = ["Intercept", *self.encoding.names]
        kept = set(terms)
        self.left_out = [label_of(term) for term in self.formula.terms if term not in kept]
        if self.left_out:
            text = f"Left out, being constant in the rows used: {listing(self.left_out)}."
            self.notices.append(Notice(text, SpecificationWarning))
        for names in (self.names, self.labels):
            if clashes := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(
                    f"Two parts of the model would both be named {clashes[0]!r}. Rename that "
                    "column of the data."
                )

    @cached_property
    def parents(self) -> list[tuple[int, ...]]:
        return parents(self.terms)

    def columns_of(self, terms: Iterable[int]) -> Array:
        """List the rows of `X` that belong to some terms."""
        spans = (range(self.starts[term], self.starts[term + 1]) for term in terms)
        return np.array([column for span in spans for column in span], dtype=np.int64)

    def total_offset(
        self, columns: Mapping[str, Column], index: pd.Index, vectors: Mapping[str, Array]
    ) -> Array:
        total = np.zeros(len(index)) + vectors.get("offset", 0) + np.log(vectors.get("exposure", 1))
        for variable in self.offsets:
            total += variable.encode(columns, index)[:, 0]
        return total

    @cached_property
    def _positions(self) -> dict[Any, list[int]]:
        positions: dict[Any, list[int]] = {label: [i] for i, label in enumerate(self.labels)}
        for position, label in enumerate(self.labels):
            positions.setdefault(_loosely(label), []).append(position)
        return positions

    def find(self, name: Any, argument: str) -> int:
        """Look up a term, whatever its spacing and the order of its factors."""
        name = str(name)
        found = self._positions.get(name) or self._positions.get(_loosely(name), [])
        if len(found) == 1:
            return found[0]
        if _loosely(name) in map(_loosely, self.left_out):
            raise ValueError(f"{argument} names {name!r}, which is constant. Remove it there.")
        raise ValueError(
            f"{argument} names {name!r}, which is not a term of the model."
            f"{nearest(name, self.labels)} The terms are {listing(self.labels, 20)}."
        )

    def find_all(self, names: Any, argument: str) -> list[int]:
        if isinstance(names, str):
            names = [names]
        if not isinstance(names, Iterable):
            raise TypeError(f"{argument} must be a list of terms; got {names!r}.")
        return sorted({self.find(name, argument) for name in names})


def _loosely(label: str) -> tuple[str, ...]:
    plain = re.sub(r"[\s`]", "", label).replace("^", "**").replace('"', "'")
    return tuple(sorted(plain.split(":")))


def _rebuild(source: Source, variables: bytes, family: str) -> Design:
    return Design(replace(source, variables=cloudpickle.loads(variables)), family)
