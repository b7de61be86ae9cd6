"""A response, and the checks that families share in reading one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning

from .._compile import Array
from .._messages import Notice, listing

_MAX_EXPANDED_ROWS = 10_000_000  # 80 MB for each column that a transform learns from.
_RESCALED = 2.0  # Weights whose mean is within this factor of 1 need no advice to rescale them.


@dataclass(frozen=True)
class Response:
    """A response on the scale of its mean: binomial counts become proportions."""

    name: str
    y: Array
    counts: Array  # The observations that each row stands for; their sum is n.
    weights: Array  # What multiplies each row's log-likelihood.
    success: str | None = None
    notices: tuple[Notice, ...] = ()
    times: Array | None = None  # In a survival model, whose `y` marks the events.
    entries: Array | None = None  # The start times, if rows come under observation late.
    classes: tuple[Any, ...] | None = None  # If `y` holds places among them.
    stratum: Array | None = None  # Each row's, once a design has found them.

    @property
    def nobs(self) -> float:
        return float(self.counts.sum())

    @property
    def class_counts(self) -> Array:
        return np.bincount(self.y.astype(np.int64), self.counts, len(self.classes or ()))

    @cached_property
    def repeats(self) -> Array | None:
        """How often to repeat each row, to give it the means and knots of the expanded data."""
        counts = self.counts
        if (counts == 1).all() or (counts % 1).any() or counts.sum() > _MAX_EXPANDED_ROWS:
            return None
        return counts.astype(np.int64)


class Observed(NamedTuple):
    """One term on the left of the formula."""

    label: str
    values: Array  # (rows, columns) of floats, or each row's level.
    levels: tuple[Any, ...] | None
    is_alphabetical: bool  # Whether the levels are texts in an order that nobody chose.
    is_ordered: bool  # Whether the user has said that they run from the lowest to the highest.


@dataclass(frozen=True)
class Left:
    """The left of the formula and the weights, from which a family reads its response."""

    parts: Sequence[Observed]
    vectors: Mapping[str, Array]
    index: pd.Index
    fitted: Response | None = None  # If these are new rows.

    @property
    def name(self) -> str:
        return " + ".join(part.label for part in self.parts)

    def weights(self, role: str) -> Array:
        return self.vectors.get(role, np.ones(len(self.parts[0].values)))

    def numbers(self, family: str, most_columns: int = 1, signed: bool = True) -> Array:
        """Give the parts side by side, as (rows, columns)."""
        values = np.column_stack([_numeric(part, family) for part in self.parts])
        if values.shape[1] > most_columns:
            raise ValueError(
                f"The response {self.name!r} has {values.shape[1]} columns. Only "
                "family='binomial' takes two, as successes and failures, and 'cox', as times and "
                "event. For a sum write I(a + b)."
            )
        if not signed:
            least, remedy = values.min(axis=1), "Recode it, or use family='gaussian'"
            self.refuse(least < 0, least, "negative values", family, remedy)
        return values

    def positive(self, family: str) -> Array:
        y = self.numbers(family, signed=False)[:, 0]
        remedy = "For amounts with exact zeros use family=sm.families.Tweedie(var_power=1.5)"
        self.refuse(y == 0, None, "zeros", family, remedy)
        return y

    def refuse(
        self, wrong: Array, values: Array | None, what: str, family: str, remedy: str
    ) -> None:
        """Raise if any row is `wrong`, and name those rows."""
        if wrong.any():
            example = "" if values is None else f", such as {values[wrong][0]:g},"
            raise ValueError(
                f"The response {self.name!r} has {what}{example} in {wrong.sum():,} row(s), at "
                f"index {listing(self.index[wrong], 5)}, which the {family} family cannot have. "
                f"{remedy}."
            )

    def plain(self, y: Array, notices: Sequence[Notice] = ()) -> Response:
        """Make a response in which only `freq_weights` count as observations."""
        frequency = self.weights("freq_weights")
        weights = frequency * self.weights("var_weights")
        notices = (*notices, *self.about_frequency("freq_weights", frequency))
        return Response(self.name, y, frequency, weights, notices=notices)

    def about_frequency(self, role: str, counts: Array) -> list[Notice]:
        """Warn if weights that count observations are not whole. `counts` add up to n."""
        if are_whole(self.weights(role)):
            return []
        text = (
            f"{role} has values that are not whole numbers, but they are read as counts of "
            f"observations: these {len(counts):,} rows give n = {counts.sum():,.0f}."
        )
        if not 1 / _RESCALED < counts.mean() < _RESCALED:
            text += " If they are survey weights, divide them by their mean, to keep n at the rows."
        return [Notice(text + " No weighting allows for a survey's design.", DomainWarning)]

    def about_counts(self, counts: Array, family: str, remedy: str) -> list[Notice]:
        text = (
            f"The response {self.name!r} has counts that are not whole numbers, so the {family} "
            f"likelihood may misstate the evidence. {remedy}."
        )
        return [] if are_whole(counts) else [Notice(text, DomainWarning)]


def are_whole(counts: Array) -> bool:
    return bool(np.allclose(counts, np.rint(counts), rtol=1e-6, atol=1e-6))


def tallied(values: Array, weights: Array) -> tuple[Array, Array]:
    """Give the distinct values, and the total weight of each."""
    distinct, which = np.unique(values, return_inverse=True)
    return distinct, np.bincount(which, weights)


def constant_response(name: str) -> ValueError:
    return ValueError(
        f"The response {name!r} is constant in the rows used, so there is nothing to explain. "
        "Check the column, and which rows have missing values."
    )


def _numeric(part: Observed, family: str) -> Array:
    if part.levels is None:
        return part.values
    if all(isinstance(level, (bool, np.bool_)) for level in part.levels):
        return np.array(part.levels, dtype=float)[part.values]
    raise ValueError(
        f"The response {part.label!r} has the levels {listing(part.levels)}, but a "
        f"{family} model needs numbers here. Convert it, or use family='binomial' for two "
        "classes, and 'ordinal' or 'multinomial' for more."
    )
