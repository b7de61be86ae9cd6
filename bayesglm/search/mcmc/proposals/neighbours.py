"""Find the columns that are most correlated with each column.

That compares every pair. With very many long columns, each is first reduced to the signs of some
random projections. Two columns share a sign with probability 1 - angle / pi (Charikar, "Similarity
Estimation Techniques from Rounding Algorithms"), so counting bits picks out the few pairs whose
correlation is worth computing.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._compile import Array, inline, kernel, loop
from ...._compile.lanes import each, summed
from ....numerics.bits import count_bits
from ....numerics.lists import NONE
from ....numerics.slices import slices
from ...schedule import Schedule

#: Enough to hold most pairs of a set of five, on 300 rows among 20,000 columns of noise.
_NEIGHBOURS = 16
_TILE = 1024  # Columns on each side of a block of correlations, which then takes 4 MB.
_BAND = 8 * _TILE  # Columns that are held in single precision at a time.
_EMPTY = 1e-11  # A squared length this small is rounding.

#: Signs are used above these numbers of columns and of rows. Otherwise they would save little.
MANY_COLUMNS, MANY_ROWS = 12_000, 400
_WORDS = 8  # Of 64 signs each, which give a correlation to about 0.06.
#: A pair is computed if the signs suggest this correlation. That passes one pair of noise in 80,
#: and seven in eight of those in a set of five columns that cancel, which are correlated by 0.25.
_LEAST_CORRELATION = 0.175
_MARGIN = 0.12  # They must also suggest one within this of the weakest neighbour so far.


class Neighbours(NamedTuple):
    """The columns most correlated with each column, the nearest first. Each is (columns, most)."""

    columns: Array  # Or NONE, where there are too few.
    strength: Array  # The correlation's magnitude.


@inline
def _offer(found: Neighbours, cutoff: Array, one: int, other: int, value: float) -> None:
    """Put a pair in either list that it is strong enough for. `cutoff` is each list's smallest."""
    for side in range(2):
        owner, neighbour = (one, other) if side else (other, one)
        strength, columns = found.strength[owner], found.columns[owner]
        if value > cutoff[owner]:
            at = len(columns) - 1
            while at and strength[at - 1] < value:
                strength[at], columns[at] = strength[at - 1], columns[at - 1]
                at -= 1
            strength[at], columns[at] = value, neighbour
            cutoff[owner] = strength[-1]


@loop
def _read_tile(
    tile: Array, first_row: int, first_column: int, found: Neighbours, cutoff: Array
) -> None:
    for i in range(len(tile)):
        row, this = tile[i], first_row + i
        for j in range(max(this + 1 - first_column, 0), len(row)):
            value, other = abs(row[j]), first_column + j
            if value > min(cutoff[this], cutoff[other]):
                _offer(found, cutoff, this, other, value)


def _by_products(columns: Array, scale: Array, found: Neighbours, cutoff: Array) -> None:
    """Work in single precision, as the cost is quadratic."""

    def unit(first: int, size: int) -> Array:
        block = slice(first, first + size)
        return np.multiply(columns[block], scale[block, None], dtype=np.float32)

    for top in range(0, len(columns), _BAND):
        band = unit(top, _BAND)
        for left in range(top, len(columns), _TILE):
            side = unit(left, _TILE).T
            for row in range(0, min(len(band), left + _TILE - top), _TILE):
                _read_tile(band[row : row + _TILE] @ side, top + row, left, found, cutoff)


class _Signs(NamedTuple):
    rounded: Array  # (columns, dimensions) As bytes, which are read eight times as fast.
    scale: Array  # (columns,) One over the length of each of those, or 0.
    words: Array  # (_WORDS, columns)
    needed: Array  # (columns,) How far from even the signs of a pair must be, to be of interest.


@inline
def _excess_for(correlation: float) -> int:
    """Give the expected number of signs that agree, beyond a half."""
    correlation = max(_LEAST_CORRELATION, correlation)
    return int(64 * _WORDS / math.pi * (correlation + correlation**3 / 6))  # Nearly the arcsine.


@inline
def _correlation(signs: _Signs, one: int, other: int) -> float:
    a, b, total = signs.rounded[one], signs.rounded[other], np.int32(0)
    for i in each(len(a)):
        total = np.int32(total + summed(np.int32(a[i]) * np.int32(b[i])))
    return abs(total) * signs.scale[one] * signs.scale[other]


@kernel
def _compare_signs(signs: _Signs, found: Neighbours, cutoff: Array, tiles: tuple[int, int]) -> None:
    (_, scale, words, needed), (top, left), excess = signs, tiles, np.empty(_TILE, np.int64)
    for this in range(top, min(top + _TILE, len(scale))):
        first = max(left, this + 1)
        count = min(left + _TILE, len(scale)) - first if scale[this] else 0
        limits = needed[first:]
        for j in range(count):
            differing = 0
            for at in range(_WORDS):
                differing += count_bits(words[at, this] ^ words[at, np.uint64(first + j)])
            excess[j] = abs(differing - 32 * _WORDS) - min(needed[this], limits[j])
        for j in range(count):
            if excess[j] > 0:
                _offer(found, cutoff, this, first + j, _correlation(signs, this, first + j))
                needed[this] = _excess_for(cutoff[this] - _MARGIN)
                limits[j] = _excess_for(cutoff[first + j] - _MARGIN)


def _signs_of(columns: Array, scale: Array) -> _Signs:
    (count, size), bits = columns.shape, 64 * _WORDS
    # Orthogonal directions repeat each other less than independent ones would.
    normals = np.random.default_rng(0).normal(size=(max(size, bits), min(size, bits)))
    directions = np.linalg.qr(normals)[0].astype(np.float32)
    directions = directions if size > bits else directions.T
    rounded, lengths = np.empty((count, size), np.int8), np.empty(count)
    words = np.empty((_WORDS, count), np.int64)
    for block in slices(count, _TILE):
        unit = np.multiply(columns[block], scale[block, None], dtype=np.float32)
        words[:, block] = np.packbits(unit @ directions > 0, axis=1).view(np.int64).T
        unit *= 127 / np.abs(unit).max(axis=1, keepdims=True, initial=_EMPTY)
        rounded[block] = np.rint(unit, out=unit)
        lengths[block] = np.sqrt(np.einsum("ij,ij->i", unit, unit))
    return _Signs(rounded, (lengths > 0) / lengths.clip(1), words, np.full(count, _excess_for(0.0)))


def _by_signs(signs: _Signs, found: Neighbours, cutoff: Array, threads: Schedule) -> None:
    count = len(signs.scale)
    task, firsts = partial(_compare_signs, signs, found, cutoff), range(0, count, _TILE)
    task((count, count))  # Compile in the main thread, where Ctrl-C works.
    for turn in range(len(firsts)):  # Within a turn no tile comes twice, so threads share no list.
        pairs = ((top, firsts[turn - at]) for at, top in enumerate(firsts))
        list(threads.map(task, [(top, left) for top, left in pairs if top <= left]))


def neighbours_of(columns: Array, threads: Schedule) -> Neighbours:
    """`columns` is (columns, dimensions)."""
    (count, size), square = columns.shape, np.einsum("ij,ij->i", columns, columns)
    scale = np.where(square > _EMPTY, square.clip(_EMPTY) ** -0.5, 0)
    shape, cutoff = (count, _NEIGHBOURS), np.zeros(count, np.float32)
    found = Neighbours(np.full(shape, NONE, np.int32), np.zeros(shape, np.float32))
    if count > MANY_COLUMNS and size > MANY_ROWS:
        _by_signs(_signs_of(columns, scale), found, cutoff, threads)
    else:
        _by_products(columns, scale, found, cutoff)
    return found
