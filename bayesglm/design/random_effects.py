"""The random part of a design: how the rows are grouped, and what varies between the groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._compile import Array
from .._messages import Notice
from .data.declared import unwrap
from .encoding import Encoding
from .formula.tokens import Factor
from .variables import Variable, positions_among

#: In place of a group's number: a group that was not fitted, or the average over all groups.
NEW, POPULATION = -1, -2


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups made by the combinations of some factors' levels that occur."""

    variables: tuple[Variable, ...]

    @property
    def label(self) -> str:
        return ":".join(variable.label for variable in self.variables)

    @cached_property
    def _found(self) -> tuple[Array, Array]:
        """Each group's level of each factor, as (factors, groups), and each row's group."""
        groups = np.zeros(len(self.variables[0].values), np.int64)
        for variable in self.variables:
            combined = groups * variable.size + variable.values
            _, first, groups = np.unique(combined, return_index=True, return_inverse=True)
        return np.array([variable.values[first] for variable in self.variables]), groups

    @property
    def groups(self) -> Array:
        """Each fitted row's group."""
        return self._found[1]

    @property
    def size(self) -> int:
        return int(self._found[0].shape[1])

    def groups_of(self, values: Sequence[Any]) -> Array:
        """Give the groups of new rows, or NEW, from the value of each of `variables`."""
        codes = [_codes(*pair) for pair in zip(self.variables, values, strict=True)]
        fitted = pd.MultiIndex.from_arrays(self._found[0])
        return fitted.get_indexer(pd.MultiIndex.from_arrays(codes))

    def index(self) -> pd.Index:
        """Label the groups."""
        parts = [
            pd.Index(list(variable.levels or ()), name=variable.label, tupleize_cols=False)[codes]
            for variable, codes in zip(self.variables, self._found[0], strict=True)
        ]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _codes(variable: Variable, value: Any) -> Array:
    """Match labels to the fitted ones, even if one file gave 7 and another "7" or "007".

    A label that is not matched is silently a new group, so its type must not decide that.
    """
    found, levels = pd.Categorical(unwrap(value)), variable.levels or ()
    places, is_text = positions_among(found.categories, levels), isinstance(levels[0], str)
    for convert in (_as_numbers, _as_dates) if None in places else ():
        fitted, given = (convert(pd.Series([*x], dtype=object)) for x in (levels, found.categories))
        position = {key: at for at, key in fitted.dropna().drop_duplicates(keep=False).items()}
        places = [
            position.get(key) if at is None and isinstance(label, str) != is_text else at
            for at, label, key in zip(places, found.categories, given, strict=True)
        ]
    return np.array([NEW if at is None else at for at in places])[found.codes]


def _as_numbers(labels: pd.Series) -> pd.Series:
    return pd.to_numeric(labels.astype(str), errors="coerce")


def _as_dates(labels: pd.Series) -> pd.Series:
    return pd.to_datetime(labels.astype(str), errors="coerce", format="ISO8601", utc=True)


def about_new_labels(variable: Variable, value: Any) -> list[Notice]:
    """Warn of a label that makes a new group, but differs from a fitted one only in case."""
    fitted = {level for level in variable.levels or () if isinstance(level, str)}
    folded = {level.casefold(): level for level in fitted}
    new = [
        x for x in pd.unique(np.asarray(unwrap(value))) if isinstance(x, str) and x not in fitted
    ]
    return [
        Notice(
            f"The {variable.label!r} {label!r} is predicted as a new group, but differs only in "
            f"case from the fitted {folded[label.casefold()]!r}. If they are one group, respell "
            "it.",
            ValueWarning,
        )
        for label in new
        if label.casefold() in folded
    ][:1]


class RandomColumn(NamedTuple):
    """An intercept or a slope that varies between the groups of one grouping."""

    slope: str | None  # Its name, or None for an intercept.
    grouping: int
    first: int  # It is correlated with the columns from this one up to itself.


@dataclass(frozen=True, eq=False)
class RandomPart:
    """The q `columns` are sorted by grouping, and the grouping with the most effects is first."""

    groupings: Sequence[Grouping]
    columns: Sequence[RandomColumn]
    variables: Mapping[Factor, Variable]  # The expressions in the slopes.
    encoding: Encoding  # Of the slopes, in the order of `columns`.
    counts: Array  # (rows,) The observations that each row stands for.

    @cached_property
    def is_slope(self) -> Array:
        return np.array([column.slope is not None for column in self.columns])

    @cached_property
    def owners(self) -> Array:
        """Each column's grouping."""
        return np.array([column.grouping for column in self.columns])

    @cached_property
    def groups(self) -> Array:
        """Each fitted row's group in each grouping, as (groupings, rows)."""
        return np.array([grouping.groups for grouping in self.groupings])

    @cached_property
    def slopes(self) -> Array:
        """The fitted rows' values of the slopes, as (slopes, rows), on the user's scale."""
        values = {factor: variable.values for factor, variable in self.variables.items()}
        return self.encoding.columns(values, len(self.counts))

    @cached_property
    def scaling(self) -> Array:
        """The (q, q) matrix that turns the user's columns into standardised ones.

        A slope is centred only if it is correlated with an intercept, as centring would otherwise
        change the model. It is then scaled to a root mean square of 1.
        """
        matrix = np.eye(len(self.columns))
        for at, values in zip(np.flatnonzero(self.is_slope).tolist(), self.slopes, strict=True):
            first = self.columns[at].first
            centre = 0.0 if self.is_slope[first] else np.average(values, weights=self.counts)
            matrix[at, first] -= centre
            matrix[at] /= np.sqrt(np.average((values - centre) ** 2, weights=self.counts))
        return matrix

    def standardised(self, slopes: Array, intercept: float = 1.0) -> Array:
        """Give Z, as (q, rows), from the slopes' values. For derivatives, `intercept` is 0."""
        columns = np.full((len(self.columns), slopes.shape[1]), intercept)
        columns[self.is_slope] = slopes
        return self.scaling @ columns

    def name_of(self, *columns: int) -> str:
        """Name some columns of one grouping, as in 1,Days|Subject."""
        names = ",".join(self.columns[column].slope or "1" for column in columns)
        return f"{names}|{self.groupings[self.columns[columns[0]].grouping].label}"
