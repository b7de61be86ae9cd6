"""Sets stored as lists of their members, which suits a few members out of very many.

Each set is a row of a matrix, in descending order, and padded at its end with NONE.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._compile import Array
from .bits import bytes_for

NONE = -1
MEMBER = np.int32


def sorted_and_trimmed(rows: Array) -> Array:
    """Sort each row in descending order, and drop the columns that hold only padding."""
    rows = np.sort(rows, axis=1)[:, ::-1]
    return np.ascontiguousarray(rows[:, : np.count_nonzero((rows != NONE).any(axis=0))])


def list_of(members: Array) -> Array:
    """Give one set, as a matrix of one row."""
    return sorted_and_trimmed(np.asarray(members, MEMBER)[None])


def members_of(row: Array) -> Array:
    return row[row != NONE].astype(np.int64)


def of_one_width(parts: Sequence[Array]) -> Sequence[Array]:
    """Pad matrices of sets to a common width. Arrays that already match are left as they are."""
    if len({part.shape[1:] for part in parts}) == 1:
        return parts
    width = max(part.shape[1] for part in parts)
    padded = [np.full((len(part), width), NONE, MEMBER) for part in parts]
    for new, part in zip(padded, parts, strict=True):
        new[:, : part.shape[1]] = part
    return padded


def stacked(parts: Sequence[Array]) -> Array:
    return np.concatenate(of_one_width(parts))


def occurrences(rows: Array, count: int) -> Array:
    """Count the sets that have each of `count` possible members."""
    return np.bincount(rows[rows != NONE], minlength=count)


def indicators(rows: Array, members: Array, count: int) -> Array:
    """Say which sets have which of some `members`, as (sets, members)."""
    place = np.full(count + 1, len(members))  # NONE, being -1, indexes the extra last entry.
    place[members] = np.arange(len(members))
    found = np.zeros((len(rows), len(members) + 1), bool)
    found[np.arange(len(rows))[:, None], place[rows]] = True
    return found[:, :-1]


def sums_over(rows: Array, values: Array) -> Array:
    """Add up the values of each set's members."""
    return np.append(values, 0)[rows].sum(axis=1)


def as_bits(rows: Array, count: int) -> Array:
    sets = np.zeros((len(rows), bytes_for(count)), np.uint8)
    for column in rows.T:
        present = np.flatnonzero(column != NONE)
        sets[present, column[present] >> 3] |= (1 << (column[present] & 7)).astype(np.uint8)
    return sets


def from_bits(sets: Array) -> Array:
    set_index, bytes_ = np.nonzero(sets)
    at, bit = np.nonzero(np.unpackbits(sets[set_index, bytes_][:, None], axis=1, bitorder="little"))
    set_index = set_index[at]
    places = np.arange(len(set_index)) - np.searchsorted(set_index, set_index)
    rows = np.full((len(sets), places.max(initial=-1) + 1), NONE, MEMBER)
    rows[set_index, places] = 8 * bytes_[at] + bit
    return sorted_and_trimmed(rows)
