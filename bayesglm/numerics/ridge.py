"""The Cholesky factor of X'X + diag(ridge), updated in O(k^2) as a column is added or removed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, routine
from .linalg import backward
from .vector import copy, dot

_MAX_GRAM_CELLS = 2**22
#: Thresholds for `rank_of`, as multiples of the ridge. A column may be aliased if its squared pivot
#: is below the first, and is aliased if its Rayleigh quotient is below the second.
_SMALL_PIVOT, _ALIASED_QUOTIENT = 1e5, 1.01


class Products(NamedTuple):
    """Cross-products of columns: stored for as many as fit, and otherwise formed on demand."""

    columns: Array  # (columns, dimensions)
    gram: Array  # (stored columns, columns)
    stored: Array  # (columns,) Each one's row of `gram`, or -1.
    square: Array  # (columns,) Each one's product with itself.
    tail: Array  # (columns,) One more coordinate of each, which a sampler may rescale.


class Cholesky(NamedTuple):
    """Row i of L belongs to `columns[i]`; `theta` solves L theta = X'y."""

    L: Array  # (capacity, capacity)
    inverse: Array  # (capacity,) Reciprocals of L's diagonal.
    theta: Array  # (capacity,)
    columns: Array  # (capacity,)
    ranks: Array  # (capacity,) The rank of the columns up to each row, from the last `rank_of`.
    rotations: Array  # (capacity, 2) Workspace for the cosines and sines of a removal.
    slopes: Array  # (capacity,) Workspace for one column's regression on those before it.


def rows_stored(columns: int) -> int:
    """Give the number of rows of the Gram matrix that fit in memory, for this many columns."""
    return min(_MAX_GRAM_CELLS // max(columns, 1), columns)


def products_of(columns: Array) -> Products:
    """Store every product if they fit, and otherwise none."""
    count, square = len(columns), np.einsum("ij,ij->i", columns, columns)
    if rows_stored(count) == count:
        return Products(columns, columns @ columns.T, np.arange(count), square, np.zeros(count))
    return Products(columns, np.zeros((0, count)), np.full(count, -1), square, np.zeros(count))


def storing(products: Products, wanted: Array) -> Products:
    """Store the products of as many of `wanted` as fit, in order, reusing those already stored."""
    wanted = wanted[: rows_stored(len(products.columns))]
    old = products.stored[wanted]
    if (old >= 0).all():
        return products
    gram, stored = np.empty((len(wanted), len(products.columns))), np.full_like(products.stored, -1)
    wanted, known = wanted[np.argsort(old < 0, kind="stable")], np.count_nonzero(old >= 0)
    gram[:known], stored[wanted] = products.gram[old[old >= 0]], np.arange(len(wanted))
    np.matmul(products.columns[wanted[known:]], products.columns.T, out=gram[known:])
    return products._replace(gram=gram, stored=stored)


def new_cholesky(capacity: int) -> Cholesky:
    L, rotations = np.empty((capacity, capacity)), np.empty((capacity, 2))
    inverse, theta, slopes = np.empty((3, capacity))
    columns, ranks = np.empty((2, capacity), np.int64)
    return Cholesky(L, inverse, theta, columns, ranks, rotations, slopes)


@inline
def product(products: Products, i: int, j: int) -> float:
    tail = products.tail[i] * products.tail[j]
    if products.stored[j] >= 0:
        return products.gram[products.stored[j], i] + tail
    if i == j:
        return products.square[i] + tail
    return dot(products.columns[i], products.columns[j], products.columns.shape[1]) + tail


@routine
def append(
    factor: Cholesky, size: int, products: Products, column: int, ridge: float, target: float
) -> None:
    """Add a column as row `size`. `target` is its product with the response."""
    row = factor.L[size]
    pivot = product(products, column, column)
    for i in range(size):
        total = product(products, column, factor.columns[i])
        for j in range(i):
            total -= factor.L[i, j] * row[j]
        row[i] = total * factor.inverse[i]
        pivot -= row[i] * row[i]
        target -= row[i] * factor.theta[i]
    row[size] = math.sqrt(max(pivot, 0.0) + ridge)
    factor.inverse[size] = 1.0 / row[size]
    factor.theta[size], factor.columns[size] = target * factor.inverse[size], column


@inline
def row_of(factor: Cholesky, column: int) -> int:
    row = 0
    while factor.columns[row] != column:
        row += 1
    return row


@routine
def remove(factor: Cholesky, size: int, column: int) -> None:
    """Remove a column, by Givens rotations. Rows before that column's are not touched."""
    removed, rotations = row_of(factor, column), factor.rotations
    theta_carry = factor.theta[removed]
    for i in range(removed, size - 1):
        old, new = factor.L[i + 1], factor.L[i]
        copy(new, old, removed)
        carry = old[removed]
        for j in range(removed, i):
            new[j] = rotations[j, 0] * carry + rotations[j, 1] * old[j + 1]
            carry = rotations[j, 0] * old[j + 1] - rotations[j, 1] * carry
        new[i] = math.sqrt(carry * carry + old[i + 1] * old[i + 1])
        inverse = 1.0 / new[i]
        cosine, sine, following = carry * inverse, old[i + 1] * inverse, factor.theta[i + 1]
        rotations[i, 0], rotations[i, 1] = cosine, sine
        factor.theta[i] = cosine * theta_carry + sine * following
        theta_carry = cosine * following - sine * theta_carry
        factor.inverse[i], factor.columns[i] = inverse, factor.columns[i + 1]


@routine
def copy_rows(target: Cholesky, source: Cholesky, first: int, size: int) -> None:
    for i in range(first, size):
        copy(target.L[i], source.L[i], i + 1)
        target.inverse[i], target.theta[i] = source.inverse[i], source.theta[i]
        target.columns[i], target.ranks[i] = source.columns[i], source.ranks[i]


@routine
def rank_of(factor: Cholesky, first: int, size: int, ridge: float) -> int:
    """Give the rank of X, where every column has the same tiny `ridge`. Rows from `first` are new.

    A pivot's size depends on the order of the columns. So a small one is judged by the Rayleigh
    quotient of its direction, which is the ridge itself in any order if its column is aliased.
    """
    rank, slopes = factor.ranks[first - 1] if first else 0, factor.slopes
    for row in range(first, size):
        rank, pivot = rank + 1, factor.L[row, row] ** 2
        if pivot < _SMALL_PIVOT * ridge:
            copy(slopes, factor.L[row], row)
            backward(factor.L, slopes, row)
            rank -= pivot < _ALIASED_QUOTIENT * ridge * (1.0 + dot(slopes, slopes, row))
        factor.ranks[row] = rank
    return rank
