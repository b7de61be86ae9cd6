"""Check that some frames are completed copies of one data set, and find where they differ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._compile import Array
from ..._messages import Notice, listing
from .frames import Column, as_frame, plain, read_column, series_of
from .spelling import known_spellings, recoded, texts_of, unpadded

_MOST_DIFFERING = 0.6  # Of the cells. Copies that differ in more have had their rows reordered.
#: The columns that number the imputations in the long tables of mice, Stata, SAS and SPSS.
_NUMBERS = ".imp", "_mi_m", "_Imputation_", "Imputation_"
_ADVICE = "The frames in data= must be completed copies of one data set, with the same rows."


def as_copies(data: Sequence[Any]) -> list[pd.DataFrame]:
    """Give the frames with their rows and columns in the order of the first's."""
    if not data:
        raise ValueError("data is an empty list. Pass a data frame, or a list of completed ones.")
    first, *others = (unpadded(as_frame(frame, "each item of data")) for frame in data)
    frames = [first]
    for number, frame in enumerate(others, 1):
        if len(frame) != len(first):
            raise ValueError(
                f"data[{number}] has {len(frame):,} rows, but data[0] has {len(first):,}. {_ADVICE}"
            )
        if odd := sorted({*frame.columns} ^ {*first.columns}):
            raise ValueError(
                f"Only one of data[0] and data[{number}] has {listing(odd)}. {_ADVICE}"
            )
        # Frames cut from one long table have different labels, and are matched by position.
        if not frame.index.equals(first.index) and frame.index.isin(first.index).any():
            if not (first.index.is_unique and first.index.isin(frame.index).all()):
                raise ValueError(f"data[{number}] and data[0] have different indexes. {_ADVICE}")
            frame = frame.loc[first.index]
        frames.append(frame.set_axis(first.index))
    return frames


def differences(frames: Sequence[pd.DataFrame], names: Sequence[str]) -> dict[str, Array]:
    """Mark the cells that differ between the frames, for those columns that have any."""
    found = {}
    for name in names:
        (first, gaps), differs = read_column(frames[0], name), np.zeros(len(frames[0]), bool)
        for number, frame in enumerate(frames[1:], 1):
            values, other_gaps = read_column(frame, name)
            if (gaps != other_gaps).any():
                raise ValueError(
                    f"{name!r} is missing in different rows of data[0] and data[{number}]. If one "
                    "of them is the data before imputation, leave it out of the list."
                )
            differs |= ~gaps & ~_are_equal(np.asarray(first), np.asarray(values))
        if differs.all():
            raise ValueError(
                f"{name!r} differs between the frames in every row. {_ADVICE} "
                "To standardise a column, write scale() in the formula."
            )
        if differs.any():
            found[name] = differs
    cells = sum(differs.sum() for differs in found.values()) / (len(names) * len(frames[0]))
    if len(found) == len(names) and cells > _MOST_DIFFERING:
        raise ValueError(
            f"The frames differ in {cells:.0%} of their cells. {_ADVICE} Check the rows' order."
        )
    return found


def _are_equal(one: Array, other: Array) -> Array:
    if one.dtype.kind == other.dtype.kind == "f":  # A file may have kept only 15 digits.
        return np.isclose(one, other, rtol=1e-12, atol=0)
    return np.asarray(one.astype(object) == other.astype(object))


def in_copies(frames: list[pd.DataFrame], name: str, cells: Array, first: Column) -> Column:
    """Give some cells' values in one frame after another, with the first frame's type."""
    values = pd.concat([series_of(frame, name)[cells] for frame in frames], ignore_index=True)
    values, is_category = plain(values, name)[0], isinstance(first, pd.Categorical)
    values = recoded(values, known_spellings(texts_of(first), texts_of(values)))
    if is_category and (new := set(values).difference(first.categories)):
        raise ValueError(
            f"{name!r} has the level {listing(new)} in some frames, but not among the categories "
            "of data[0]. Give it the same categories in each."
        )
    if not is_category and values.dtype != first.dtype:
        raise ValueError(f"{name!r} has different types in the frames of data=. Convert it.")
    return pd.Categorical(values, dtype=first.dtype) if is_category else values


def about_stacking(frame: pd.DataFrame) -> list[Notice]:
    """Warn of a table that holds several completed copies, one under another."""
    return [
        Notice(
            f"The column {name!r} suggests that the data are several imputations, stacked. Each "
            "row then counts several times, and the evidence is far overstated. Pass them as a "
            f"list, as in [d for m, d in data.groupby({name!r}) if m > 0].",
            ValueWarning,
        )
        for name in _NUMBERS
        if name in frame.columns and np.max(frame[name].nunique()) > 1
    ]


def about_differing(differing: Mapping[str, Array], responses: Sequence[str]) -> list[Notice]:
    return [
        Notice(
            f"The response {name!r} differs between the frames in {differing[name].sum():,} "
            "row(s). They are taken to have lacked it, and are dropped. If none did, the frames' "
            "rows are not in the same order, and the results are wrong.",
            ValueWarning,
        )
        for name in responses
        if name in differing
    ]
