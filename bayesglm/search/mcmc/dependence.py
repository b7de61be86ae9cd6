"""What the design alone says of which columns must move together.

Columns that nearly add up to zero can explain the response by what is left of their sum, while no
part of them explains anything. No chain would come upon such a set among thousands of columns. But
its members are correlated with each other, by 1/(k - 1) if there are k alike. So every column is
compared with every other, once, and is then regressed on its nearest, and on theirs, one at a time.
Each step of such a *path* leaves a residual direction, and one product shows whether the response
lies along it.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._compile import Array, loop
from ...numerics.linalg import backward
from ...numerics.lists import NONE
from ...numerics.ridge import Cholesky, Products, append, new_cholesky, product
from ...numerics.vector import copy
from ..schedule import Schedule

#: Enough to hold most pairs of a set of five, on 300 rows among 20,000 columns of noise.
_NEIGHBOURS = 16
#: A path has steps for a set of five and one wrong turn. Within a set, each step takes more of the
#: residual than the last (a sixteenth, a ninth, a quarter, all), so it ends at one that takes less.
_LEAST_GAINS = (0.0, 0.02, 0.05, 0.1, 0.2)
_STEPS = len(_LEAST_GAINS)
_TILE = 1024  # Columns on each side of a block of correlations, which then takes 4 MB.
_BAND = 8 * _TILE  # Columns that are held in single precision at a time.
_EXACT = 1e-11  # A squared residual this small is rounding: the columns are aliased.
_PATH_CELLS = 2**19  # Paths times dimensions in one call, which takes about 20 ms.
_MAX_SETS = 16  # That are offered for one response, and
_EXAMINED = 256  # that are examined, as many paths lead to the same set.


class Neighbours(NamedTuple):
    """The columns most correlated with each column, the nearest first. Each is (columns, most)."""

    columns: Array  # Or NONE, where there are too few.
    closeness: Array  # The correlation's magnitude.


class Paths(NamedTuple):
    columns: Array  # (columns, _STEPS + 1) Each column and then its regressors, padded with NONE.
    directions: Array  # (columns, _STEPS, _STEPS + 1) Their weights in each step's unit residual.


@loop
def _note_tile(
    tile: Array, first_row: int, first_column: int, found: Neighbours, bar: Array
) -> None:
    """Note each pair above the diagonal. `bar` is (columns,): the least closeness of a list."""
    for i in range(len(tile)):
        row, own = tile[i], first_row + i
        for j in range(max(own + 1 - first_column, 0), len(row)):
            value, other = abs(row[j]), first_column + j
            if value > min(bar[own], bar[other]):
                for side in range(2):
                    owner, guest = (own, other) if side else (other, own)
                    closeness, columns = found.closeness[owner], found.columns[owner]
                    if value > bar[owner]:
                        at = len(columns) - 1
                        while at and closeness[at - 1] < value:
                            closeness[at], columns[at] = closeness[at - 1], columns[at - 1]
                            at -= 1
                        closeness[at], columns[at] = value, guest
                        bar[owner] = closeness[-1]


def neighbours_of(columns: Array) -> Neighbours:
    """This takes time as the square of the columns, so it works in single precision."""
    count, length = len(columns), np.sqrt(np.einsum("ij,ij->i", columns, columns))
    scale = np.where(length**2 > _EXACT, 1 / length.clip(_EXACT), 0)

    def unit(first: int, size: int) -> Array:
        own = slice(first, first + size)
        return np.multiply(columns[own], scale[own, None], dtype=np.float32)

    shape, bar = (count, _NEIGHBOURS), np.zeros(count, np.float32)
    found = Neighbours(np.full(shape, NONE, np.int32), np.zeros(shape, np.float32))
    for top in range(0, count, _BAND):
        band = unit(top, _BAND)
        for left in range(top, count, _TILE):
            side = unit(left, _TILE).T
            for row in range(0, min(len(band), left + _TILE - top), _TILE):
                _note_tile(band[row : row + _TILE] @ side, top + row, left, found, bar)
    return found


@loop
def _trace(products: Products, nearest: Array, first: int, factor: Cholesky, paths: Paths) -> None:
    """Fill the paths of the columns from `first` on, as many as `paths` has."""
    for at in range(len(paths.columns)):
        path, seed = paths.columns[at], first + at
        path[0], left = seed, products.square[seed]
        for step in range(_STEPS):
            best, gain = NONE, 0.0
            for member in path[: step + 1]:
                for place in range(nearest.shape[1]):
                    other: Any = np.int64(nearest[member, place])  # Or `append` compiles twice.
                    if other != NONE:
                        append(factor, step, products, other, 0.0, product(products, other, seed))
                        own = factor.theta[step] ** 2
                        if factor.L[step, step] ** 2 > _EXACT and gain < own < left - _EXACT:
                            best, gain = other, own
            if not gain > _LEAST_GAINS[step] * left:
                break
            append(factor, step, products, best, 0.0, product(products, best, seed))
            path[step + 1], left, weights = best, left - gain, paths.directions[at, step]
            copy(weights[1:], factor.theta, step + 1)
            backward(factor.L, weights[1:], step + 1)
            weights[0] = -1.0
            for j in range(step + 2):
                weights[j] /= math.sqrt(left)


def _trace_from(products: Products, nearest: Array, size: int, first: int) -> Paths:
    shape = min(size, len(nearest) - first), _STEPS + 1
    paths = Paths(np.full(shape, NONE), np.zeros((shape[0], _STEPS, _STEPS + 1)))
    _trace(products, nearest, first, new_cholesky(_STEPS), paths)
    return paths


def paths_of(products: Products, neighbours: Neighbours, threads: Schedule) -> Paths:
    count, size = len(neighbours.columns), 1 + _PATH_CELLS // products.columns.shape[1]
    task = partial(_trace_from, products, neighbours.columns, size)
    parts = [task(count), *threads.map(task, range(0, count, size))]  # The first compiles.
    return Paths(*map(np.concatenate, zip(*parts, strict=True)))


def telling_sets(paths: Paths, scores: Array) -> list[Array]:
    """Give the sets of columns along whose residual the response lies, the most telling first.

    `scores` is each column's product with a residual of unit variance.
    """
    along = np.einsum("psj,pj->ps", paths.directions, np.append(scores, 0)[paths.columns]) ** 2
    # Each further column must earn its place, and the whole must be more than chance would give.
    chance = 2 * math.log(along.size)
    merit = along - chance * np.arange(_STEPS) / 2
    steps, best = merit.argmax(axis=1), merit.max(axis=1)
    sets: dict[frozenset[int], Array] = {}
    for seed in np.argsort(-best, kind="stable")[:_EXAMINED].tolist():
        if best[seed] > chance and len(sets) < _MAX_SETS:
            columns = paths.columns[seed, : steps[seed] + 2]
            if not any(known.issubset(columns.tolist()) for known in sets):
                sets[frozenset(columns.tolist())] = columns
    return list(sets.values())
