"""Find nearly collinear sets of columns, which the sampler should propose together.

A combination of columns that nearly cancel can predict the response although no subset of them
does. Among thousands of columns, a chain would never find such a set by flipping single terms. But
its members are correlated, by 1/(k - 1) if there are k exchangeable ones. So each column is
regressed, by forward selection, on its most correlated columns and on theirs. Each step of such a
*path* leaves a residual, and one inner product shows whether that residual predicts the response.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._compile import Array, by_reference, loop
from ....numerics.linalg import backward
from ....numerics.lists import NONE
from ....numerics.ridge import Cholesky, Products, append, new_cholesky, product
from ....numerics.vector import copy
from ...schedule import Schedule
from .neighbours import Neighbours

#: A path is long enough for a set of five and one wrong choice. Within a set, each step explains a
#: larger share of the residual (1/16, 1/9, 1/4, all), so a path ends at a step that explains less.
_LEAST_GAINS = (0.0, 0.02, 0.05, 0.1, 0.2)
_STEPS = len(_LEAST_GAINS)
_EXACT = 1e-11  # A squared residual this small is rounding: the columns are aliased.
_PATH_CELLS = 2**19  # Paths times dimensions in one call, which takes about 20 ms.
_MAX_SETS = 16  # Sets proposed for one response.
_EXAMINED = 256  # Paths examined to find them, as many paths lead to the same set.


class Paths(NamedTuple):
    columns: Array  # (columns, _STEPS + 1) Each column and then its regressors, padded with NONE.
    directions: Array  # (columns, _STEPS, _STEPS + 1) Their weights in each step's unit residual.


@loop
def _trace(products: Products, nearest: Array, first: int, chol: Cholesky, paths: Paths) -> None:
    """Fill the paths of the columns from `first` on, as many as `paths` has."""
    products, chol = by_reference(products), by_reference(chol)
    for at in range(len(paths.columns)):
        path, seed = paths.columns[at], first + at
        path[0], rss = seed, products.square[seed]
        for step in range(_STEPS):
            best, gain = NONE, 0.0
            for member in path[: step + 1]:
                for place in range(nearest.shape[1]):
                    other: Any = np.int64(nearest[member, place])  # Or `append` compiles twice.
                    if other != NONE:
                        append(chol, step, products, other, 0.0, product(products, other, seed))
                        gained = chol.theta[step] ** 2
                        if chol.L[step, step] ** 2 > _EXACT and gain < gained < rss - _EXACT:
                            best, gain = other, gained
            if not gain > _LEAST_GAINS[step] * rss:
                break
            append(chol, step, products, best, 0.0, product(products, best, seed))
            path[step + 1], rss, weights = best, rss - gain, paths.directions[at, step]
            copy(weights[1:], chol.theta, step + 1)
            backward(chol.L, weights[1:], step + 1)
            weights[0] = -1.0
            for j in range(step + 2):
                weights[j] /= math.sqrt(rss)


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


def predictive_sets(paths: Paths, scores: Array) -> list[Array]:
    """Return the sets of columns whose residual predicts the response, the strongest first.

    `scores` holds each column's inner product with the response's residual, scaled to variance 1.
    """
    chi2 = np.einsum("psj,pj->ps", paths.directions, np.append(scores, 0)[paths.columns]) ** 2
    # Penalise each extra column, and require more than the largest value expected from noise.
    threshold = 2 * math.log(chi2.size)
    penalised = chi2 - threshold * np.arange(_STEPS) / 2
    steps, best = penalised.argmax(axis=1), penalised.max(axis=1)
    sets: dict[frozenset[int], Array] = {}
    for seed in np.argsort(-best, kind="stable")[:_EXAMINED].tolist():
        if best[seed] > threshold and len(sets) < _MAX_SETS:
            columns = paths.columns[seed, : steps[seed] + 2]
            if not any(known.issubset(columns.tolist()) for known in sets):
                sets[frozenset(columns.tolist())] = columns
    return list(sets.values())
