"""The design: the response and the columns of each term, shared by every model."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import Notice, listing, nearest
from ..families import Family
from ..families.response import Response
from .encoding import Encoding
from .frames import Column, check_finite
from .source import Source
from .tokens import Factor
from .variables import Variable


@dataclass(eq=False, repr=False)
class Design:
    """A design as built, from a formula or from a file. Values are on the user's own scale.

    `X` has one row for each column of the design, and no intercept. Term t owns the rows from
    `starts[t]` to `starts[t + 1]`.
    """

    source: Source
    family: Family
    response: Response
    variables: Mapping[Factor, Variable]
    offsets: Sequence[Variable]  # The formula's offset() terms.
    encoding: Encoding
    names: list[str]  # By column, the intercept first.
    labels: list[str]  # By term.
    parents: list[tuple[int, ...]]  # By term.
    left_out: list[str]
    notices: list[Notice]

    def __post_init__(self) -> None:
        index = self.source.index
        self.rows, self.starts = len(index), np.cumsum([0, *self.encoding.widths])
        self.X = self.encoding.columns({f: v.values for f, v in self.variables.items()}, self.rows)
        low, high = self.X.min(axis=1), self.X.max(axis=1)
        for column in np.flatnonzero(~np.isfinite(low) | ~np.isfinite(high)):
            check_finite(self.X[column], self.names[1 + column], index)
        self.constant = high - low <= 4e-16 * np.abs(high)
        self.offset = self.total_offset(None, index, self.source.vectors)

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle alone refuses the caller's lambdas.
        parts = [getattr(self, item.name) for item in fields(self)]
        return _unpickle, (cloudpickle.dumps(parts),)

    def only(self, terms: Sequence[int]) -> Design:
        """Keep some terms, with the columns that they have here."""
        encoding = Encoding([self.encoding.products[term] for term in terms], self.rows)
        return replace(
            self,
            variables={factor: self.variables[factor] for factor in encoding.factors},
            encoding=encoding,
            names=[self.names[column] for column in (0, *(1 + self.columns_of(terms)))],
            labels=[self.labels[term] for term in terms],
            parents=[()] * len(terms),
        )

    def columns_of(self, terms: Iterable[int]) -> Array:
        """List the rows of `X` that belong to some terms."""
        spans = (range(self.starts[term], self.starts[term + 1]) for term in terms)
        return np.array([column for span in spans for column in span], dtype=np.int64)

    def total_offset(
        self, columns: Mapping[str, Column] | None, index: pd.Index, vectors: Mapping[str, Array]
    ) -> Array:
        """Add up the offsets of new rows, or without `columns` those of the fitted rows."""
        total = np.zeros(len(index)) + vectors.get("offset", 0) + np.log(vectors.get("exposure", 1))
        for variable in self.offsets:
            total += (variable.values if columns is None else variable.encode(columns, index))[:, 0]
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


def _unpickle(parts: bytes) -> Design:
    return Design(*cloudpickle.loads(parts))
