"""Find the columns outside the formula that could be groupings which the user did not declare."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._compile import Array
from .design import Design

_LEAST_GROUPS = 4  # Fewer are a factor that the user left out, and no sample of groups.
_LEAST_MEAN_SIZE = 1.5
_INSPECTED_ROWS = 16  # Enough to see that a numeric column has fractions, and so is no label.
_MOST_CELLS = 20_000_000  # Of the columns that are examined, which takes about 0.2 s.
_FIRST_PAIRS = 32  # Rows compared at first, which rules out most terms at little cost.


class SpareGrouping(NamedTuple):
    name: str
    groups: Array  # (rows,) From 0.
    terms: list[int]  # Those that are constant within its groups.


def spare_groupings(design: Design, spare: pd.DataFrame) -> list[SpareGrouping]:
    """List the spare columns that group the rows, such that some term is constant within groups."""
    found: list[SpareGrouping] = []
    for name, groups in _labels(spare, design.source.positions):
        first = np.unique(groups, return_index=True)[1][groups]
        repeats = np.flatnonzero(first != np.arange(design.rows))
        some = repeats[:: 1 + len(repeats) // _FIRST_PAIRS]
        is_constant = (design.X[:, some] == design.X[:, first[some]]).all(axis=1)
        for column in np.flatnonzero(is_constant):
            is_constant[column] = (design.X[column] == design.X[column, first]).all()
        varying = np.diff(np.append(0, np.cumsum(~is_constant))[design.starts])
        if terms := np.flatnonzero(varying == 0).tolist():
            found.append(SpareGrouping(name, groups, terms))
    return found


def _labels(frame: pd.DataFrame, rows: Array | None) -> Iterator[tuple[str, Array]]:
    assert rows is not None
    is_float = np.array([dtype == np.float64 for dtype in frame.dtypes], bool)
    may_label = ~is_float
    inspected = frame.iloc[rows[:: 1 + len(rows) // _INSPECTED_ROWS], is_float].to_numpy(float)
    with np.errstate(invalid="ignore"):
        may_label[is_float] = ~(inspected % 1 > 0).any(axis=0)
    for at in np.flatnonzero(may_label)[: max(_MOST_CELLS // len(frame), 1)]:
        with suppress(TypeError, ValueError, NotImplementedError):  # Lists, say, label nothing.
            groups, labels = pd.factorize(frame.iloc[rows, at])
            count = len(labels) + np.count_nonzero(groups < 0)
            groups[groups < 0] = np.arange(len(labels), count)  # Each unlabelled row is alone.
            if len(labels) >= _LEAST_GROUPS and len(rows) >= _LEAST_MEAN_SIZE * count:
                yield str(frame.columns[at]), groups
