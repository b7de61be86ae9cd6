"""Small dense factorisations. At these sizes a call to LAPACK costs more than the work.

Triangular factors are lower: row j of L holds column j of the design in the orthogonal basis.
"""

from __future__ import annotations

import math

import numpy as np

from .._compile import Array, loop, routine
from .vector import add_multiple, copy, dot

#: A column of length 1 is aliased when the earlier ones leave less of it than this.
ALIAS_TOLERANCE = 1e-9


def lower_factor(columns: Array) -> Array:
    """Give L, by LAPACK's Householder QR, for a matrix that has a row for each column."""
    return np.transpose(np.linalg.qr(columns.T, mode="r"))


@loop
def orthogonalise(
    Z: Array, count: int, tolerance: float, max_rank: int, L: Array, kept: Array
) -> int:
    """Modified Gram-Schmidt on the first `count` rows of Z, skipping aliased ones.

    The basis ends up at the top of Z, and `kept` says which rows gave it. A further row of Z
    (a response) becomes its residual, with its coordinates in row `rank` of L.
    """
    size, rank = Z.shape[1], 0
    for j in range(len(Z)):
        row = Z[j]
        for i in range(rank):
            L[rank, i] = dot(Z[i], row, size)
            add_multiple(row, -L[rank, i], Z[i], size)
        length = math.sqrt(dot(row, row, size))
        if j < count and length > tolerance and rank < max_rank:
            L[rank, rank], kept[rank], inverse = length, j, 1.0 / length
            for i in range(size):
                row[i] *= inverse
            if rank < j:
                copy(Z[rank], row, size)
            rank += 1
    return rank


@loop
def cholesky(A: Array, size: int) -> float:
    """Factor the lower triangle in place. Return the least squared pivot over its diagonal."""
    least = 1.0
    for j in range(size):
        pivot = A[j, j] - dot(A[j], A[j], j)
        if not pivot > 0.0:
            return 0.0
        least = min(least, pivot / A[j, j])
        A[j, j] = math.sqrt(pivot)
        inverse = 1.0 / A[j, j]
        for i in range(j + 1, size):
            A[i, j] = (A[i, j] - dot(A[i], A[j], j)) * inverse
    return least


@routine
def forward(L: Array, x: Array, size: int) -> None:
    """Replace x by the solution of L v = x."""
    for i in range(size):
        x[i] = (x[i] - dot(L[i], x, i)) / L[i, i]


@routine
def backward(L: Array, x: Array, size: int) -> None:
    """Replace x by the solution of L' v = x."""
    for i in range(size - 1, -1, -1):
        x[i] /= L[i, i]
        add_multiple(x, -x[i], L[i], i)


@routine
def times_transposed(L: Array, x: Array, size: int) -> None:
    """Replace x by L' x."""
    for i in range(size):
        add_multiple(x, x[i], L[i], i)
        x[i] *= L[i, i]


@routine
def times_lower(A: Array, L: Array, size: int) -> None:
    """Replace the lower triangular A by A L."""
    for i in range(size):
        times_transposed(L, A[i], i + 1)


@routine
def scatter_inverse(L: Array, size: int, kept: Array, out: Array) -> None:
    """Write the inverse of L' into the rows `kept` of `out`, which starts as zeros."""
    for i in range(size - 1, -1, -1):
        row, inverse = out[kept[i]], 1.0 / L[i, i]
        row[i] = 1.0
        for j in range(i + 1, size):
            add_multiple(row, -L[j, i], out[kept[j]], size)
        for j in range(size):
            row[j] *= inverse
