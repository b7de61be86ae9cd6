"""The design: the response and the columns of each term, shared by every model."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .._compile import Array
from .._messages import Notice, did_you_mean, listing
from ..families import Family
from ..families.coefficients import Coefficients
from ..families.response import Response
from .data.frames import check_finite
from .data.spelling import key_of
from .encoding import Encoding, Part
from .expressions.evaluate import Expression
from .expressions.steps import Kind
from .formula.tokens import Factor
from .random_effects import RandomPart
from .source import Source
from .variables import Variable


class OffsetPart(NamedTuple):
    values: Array
    is_log: bool  # Whether the model took the log of what the user gave.


@dataclass(frozen=True)
class ResponseCode:
    """The expressions on the left of the formula, which read the response of new rows."""

    variables: Sequence[Variable] = ()

    def usable(self) -> Sequence[Variable]:
        return self.variables


@dataclass(frozen=True)
class LostResponseCode(ResponseCode):
    """Stands for code from a file that cannot be run. Only log scores need it."""

    reason: str = ""

    def usable(self) -> Sequence[Variable]:
        raise ValueError(f"This saved result cannot read a new response: {self.reason}")


@dataclass(eq=False, repr=False)
class Design:
    """A design as built, from a formula or from a file. Values are on the user's scale.

    `X` has one row for each column of the design, and no intercept. Term t owns the rows from
    `starts[t]` to `starts[t + 1]`.
    """

    source: Source
    family: Family
    response: Response
    variables: Mapping[Factor, Variable]
    offsets: Sequence[Variable]  # The formula's offset() terms.
    strata: Sequence[Variable]
    intercept: bool
    encoding: Encoding
    names: list[str]  # By column: any intercept, and then the rows of X.
    labels: list[str]  # By term.
    parents: list[tuple[int, ...]]  # By term.
    left_out: list[str]
    notices: list[Notice]
    left: ResponseCode
    random: RandomPart | None = None

    def __post_init__(self) -> None:
        index = self.source.index
        self.rows, self.starts = len(index), np.cumsum([0, *self.encoding.widths])
        self.X = self.encoding.columns({f: v.values for f, v in self.variables.items()}, self.rows)
        low, high = self.X.min(axis=1), self.X.max(axis=1)
        for column in np.flatnonzero(~np.isfinite(low) | ~np.isfinite(high)):
            check_finite(self.X[column], self.names[self.intercept + column], index)
        #: The columns that add nothing: zeros, and any constant if the model already has one.
        self.idle = (high - low <= 4e-16 * np.abs(high)) & (self.has_constant | (high == 0))
        self.offset = total_offset([v.values for v in self.offsets], self.source.vectors, self.rows)
        if self.strata:
            self.response = replace(self.response, stratum=self.cells[1])

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle alone refuses the caller's lambdas.
        parts = [getattr(self, item.name) for item in fields(self)]
        return _unpickle, (cloudpickle.dumps(parts),)

    @property
    def has_constant(self) -> bool:
        """Whether every model can add a constant to its linear predictor."""
        return self.intercept or self.family.parameters.replace_intercept

    @property
    def needs_null_information(self) -> bool:
        """Whether a g-prior has no other choice."""
        return bool(self.random) or self.family.has_classes

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.family.coefficients(self.response)

    @cached_property
    def coefficient_terms(self) -> Array:
        """Each coefficient's term, or -1 for an intercept or a threshold."""
        terms = np.full(self.coefficients.count(len(self.names)), -1)
        every = np.arange(len(self.labels))
        terms[self.places_of(every)] = every.repeat(
            np.diff(self.starts) * self.coefficients.per_column
        )
        return terms

    @cached_property
    def predictors(self) -> Mapping[Factor, Variable]:
        """The expressions of the terms, and then any others in random slopes."""
        return {**self.variables, **self.random.variables} if self.random else self.variables

    @cached_property
    def imputable(self) -> list[Variable]:
        """The terms' expressions that can take an imputed value in a new row."""
        whole, simple = self.source.read_every_row, {Kind.ROW, Kind.STATEFUL, Kind.CHOICE}
        variables = self.variables.values()
        return [v for v in variables if v.label not in whole or v.expression.kinds <= simple]

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """Each stratum's levels, as (strata, factors), and each row's stratum."""
        codes = np.array([np.zeros(self.rows, np.int64), *(v.values for v in self.strata)]).T
        levels, stratum = np.unique(codes, axis=0, return_inverse=True)
        return levels[:, 1:], stratum.ravel()

    @cached_property
    def reference(self) -> Array:
        """The average row, to which a baseline hazard belongs."""
        return np.average(self.X, axis=1, weights=self.response.counts)

    @property
    def terms_by_factor(self) -> dict[Factor, list[int]]:
        terms: dict[Factor, list[int]] = {}
        for term, products in enumerate(self.encoding.products):
            for factor in dict.fromkeys(part.factor for parts in products for part in parts):
                terms.setdefault(factor, []).append(term)
        return terms

    @property
    def terms_by_column(self) -> dict[str, list[int]]:
        """The terms that read each column of the data."""
        found: dict[str, set[int]] = {}
        for factor, terms in self.terms_by_factor.items():
            for name in factor.columns:
                found.setdefault(name, set()).update(terms)
        return {name: sorted(terms) for name, terms in found.items()}

    def only(self, terms: Sequence[int]) -> Design:
        """Keep some terms, with the columns that they have here."""
        encoding = Encoding([self.encoding.products[term] for term in terms], self.rows)
        columns = *range(self.intercept), *self.intercept + self.columns_of(terms)
        return replace(
            self,
            variables={factor: self.variables[factor] for factor in encoding.factors},
            encoding=encoding,
            names=[self.names[at] for at in columns],
            labels=[self.labels[term] for term in terms],
            parents=[()] * len(terms),
        )

    def with_offset_freed(self, terms: Sequence[int], name: str) -> Design:
        """Keep some terms, and make one of `offset_parts` into a term before them."""
        kept, factor, source = self.only(terms), Factor.of_column(name), self.source
        vectors = {role: values for role, values in source.vectors.items() if f"{role}=" != name}
        columns = {**source.columns, name: self.offset_parts[name].values}
        source = replace(source, columns=columns, vectors=vectors)
        freed = Variable(Expression(factor, {}, source.fitted(factor)), columns[name][:, None])
        return replace(
            kept,
            source=source,
            variables={factor: freed, **kept.variables},
            offsets=[variable for variable in self.offsets if variable.label != name],
            encoding=Encoding([[[Part(factor, 1, None)]], *kept.encoding.products], self.rows),
            names=[*kept.names[: self.intercept], name, *kept.names[self.intercept :]],
            labels=[name, *kept.labels],
            parents=[(), *kept.parents],
        )

    @property
    def offset_parts(self) -> dict[str, OffsetPart]:
        """The parts that add up to the offset, by the name that the user gave each."""
        parts, vectors = {}, self.source.vectors
        for variable in self.offsets:
            is_log = any("log" in step.name for step in variable.expression.steps)
            parts[variable.label] = OffsetPart(variable.values[:, 0], is_log)
        if "offset" in vectors:
            parts["offset="] = OffsetPart(vectors["offset"], False)
        if "exposure" in vectors:
            parts["exposure="] = OffsetPart(np.log(vectors["exposure"]), True)
        return parts

    def columns_of(self, terms: Iterable[int]) -> Array:
        """List the rows of `X` that belong to some terms."""
        chosen = np.fromiter(terms, np.int64)
        first, widths = self.starts[chosen], self.starts[chosen + 1] - self.starts[chosen]
        return np.repeat(first - (widths.cumsum() - widths), widths) + np.arange(widths.sum())

    def places_of(self, terms: Iterable[int]) -> Array:
        """List the places of some terms' coefficients among all of them."""
        return self.coefficients.places(self.intercept + self.columns_of(terms))

    def without_labels(self, term: int, name: str) -> str:
        """Cut the name of a term's column down to its levels, as f[T.b] to [T.b]."""
        for part in self.encoding.products[term][-1]:
            name = name.replace(part.factor.label + "[", "[", 1)
        return name

    def with_intercept(self, X: Array) -> Array:
        """Put a row of ones above an array that is laid out like `X`, if there is an intercept."""
        return np.vstack([np.ones(X.shape[1]), X]) if self.intercept else X

    def reference_level(self, term: int) -> Any:
        """Give the level with which a factor's main effect compares the others, or else None."""
        (first, *others), *more = self.encoding.products[term]
        if others or more or first.contrasts is None or not np.isin(first.contrasts, (0, 1)).all():
            return None
        levels, rows = self.variables[first.factor].levels, first.contrasts.sum(axis=1)
        is_treatment = rows.min() == 0 and rows.max() == 1
        return levels[int(rows.argmin())] if levels and is_treatment else None

    @cached_property
    def sds(self) -> Array:
        """For each row of X, the product of its variables' sds, leaving out flags and splines."""
        sds, weights = {}, self.response.counts
        for factor, variable in self.variables.items():
            is_number = variable.levels is None and variable.size == 1
            if is_number and not np.isin(variable.values, (0, 1)).all():
                gaps = variable.values[:, 0] - np.average(variable.values[:, 0], weights=weights)
                sds[factor] = np.sqrt(weights @ gaps**2 / max(weights.sum() - 1, 1))
        products = [parts for term in self.encoding.products for parts in term]
        each = [math.prod(sds.get(part.factor, 1.0) for part in parts) for parts in products]
        return np.repeat(each, [math.prod(part.width for part in parts) for parts in products])

    def groupings(self) -> Iterator[Array]:
        """Give each row's level of each factor, and of each column that has only two values."""
        yield from (v.values for v in self.variables.values() if v.levels is not None)
        for column in self.X:
            if ((is_low := column == column.min()) | (column == column.max())).all():
                yield is_low.astype(np.int64)

    def spans_constant(self, terms: Iterable[int]) -> bool:
        """Say whether some terms' columns can add up to the same value in every row."""
        columns, ones = self.X[self.columns_of(terms)].T, np.ones(self.rows)
        if not 0 < columns.shape[1] < self.rows:
            return False
        columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
        return np.allclose(columns @ np.linalg.lstsq(columns, ones, rcond=None)[0], ones)

    def is_spare(self, name: str) -> bool:
        """Say whether a column ends a spline whose columns add up to 1, as those of cr() do."""
        return any(
            f"{v.label}[{v.size - 1}]" in name and np.allclose(v.values.sum(axis=1), 1)
            for v in self.variables.values()
            if v.levels is None and v.expression.learnt
        )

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
        found = found or [i for i, t in enumerate(self.labels) if _folded(t) == _folded(name)]
        if len(found) == 1:
            return found[0]
        if _loosely(name) in map(_loosely, self.left_out):
            raise ValueError(f"{argument} names {name!r}, which is constant. Remove it there.")
        raise ValueError(
            f"{argument} names {name!r}, which is not a term of the model."
            f"{did_you_mean(name, self.labels)} The terms are {listing(self.labels, 20)}."
        )

    def find_all(self, names: Any, argument: str) -> list[int]:
        if isinstance(names, str):
            names = [names]
        if not isinstance(names, Iterable):
            raise TypeError(f"{argument} must be a list of terms; got {names!r}.")
        return sorted({term for name in names for term in self._found_in(str(name), argument)})

    def _found_in(self, text: str, argument: str) -> list[int]:
        """Look up a term or, failing that, several that are written as in a formula: a + b * c."""
        try:
            return [self.find(text, argument)]
        except ValueError:
            products = [_split(part, "*") for part in _split(text.strip().removeprefix("~"), "+")]
            subsets = (combinations(p, size + 1) for p in products for size in range(len(p)))
            return [self.find(":".join(parts), argument) for each in subsets for parts in each]


def total_offset(terms: Iterable[Array], vectors: Mapping[str, Array], rows: int) -> Array:
    """Add up the formula's offset() terms, the offset and the log of the exposure."""
    given = vectors.get("offset", 0) + np.log(vectors.get("exposure", 1))
    return sum((values[:, 0] for values in terms), np.zeros(rows) + given)


def _split(text: str, operator: str) -> list[str]:
    """Split at an operator, except within brackets or backticks."""
    parts, depth, is_quoted = [""], 0, False
    for char in text:
        is_quoted ^= char == "`"
        depth += 0 if is_quoted else (char in "([") - (char in ")]")
        if char == operator and not (depth or is_quoted):
            parts.append("")
        else:
            parts[-1] += char
    return [part.strip() for part in parts]


def _loosely(label: str) -> tuple[str, ...]:
    plain = re.sub(r"[\s`]", "", label).replace("^", "**").replace('"', "'")
    return tuple(sorted(plain.split(":")))


def _folded(label: str) -> tuple[str, ...]:
    return _loosely(key_of(label).casefold())


def _unpickle(parts: bytes) -> Design:
    return Design(*cloudpickle.loads(parts))
