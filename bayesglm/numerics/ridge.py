"""A Cholesky factor of X'X + diag(ridge) that follows columns in and out, in O(k^2) each."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, routine
from .vector import copy, dot

_MAX_GRAM_CELLS = 2**22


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
    rotations: Array  # (capacity, 2) Room for the cosines and sines of a removal.


def products_of(columns: Array, busiest: Array | None = None) -> Products:
    """Store every product if they fit, and otherwise those of the first of `busiest`."""
    count, chosen = len(columns), np.arange(len(columns))
    if count**2 > _MAX_GRAM_CELLS:
        chosen = chosen[:0] if busiest is None else busiest[: _MAX_GRAM_CELLS // count]
    stored = np.full(count, -1)
    stored[chosen] = np.arange(len(chosen))
    square = np.einsum("ij,ij->i", columns, columns)
    return Products(columns, columns[chosen] @ columns.T, stored, square, np.zeros(count))


def new_cholesky(capacity: int) -> Cholesky:
    return Cholesky(
        np.empty((capacity, capacity)),
        np.empty(capacity),
        np.empty(capacity),
        np.empty(capacity, np.int64),
        np.empty((capacity, 2)),
    )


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


@routine
def remove(source: Cholesky, size: int, column: int, target: Cholesky) -> None:
    """Write `source` without a column into `target`, which may be the same, by Givens rotations."""
    gone = 0
    while source.columns[gone] != column:
        copy(target.L[gone], source.L[gone], gone + 1)
        target.inverse[gone], target.theta[gone] = source.inverse[gone], source.theta[gone]
        target.columns[gone] = source.columns[gone]
        gone += 1
    turns, spare = target.rotations, source.theta[gone]
    for i in range(gone, size - 1):
        old, new = source.L[i + 1], target.L[i]
        copy(new, old, gone)
        carry = old[gone]
        for j in range(gone, i):
            new[j] = turns[j, 0] * carry + turns[j, 1] * old[j + 1]
            carry = turns[j, 0] * old[j + 1] - turns[j, 1] * carry
        new[i] = math.sqrt(carry * carry + old[i + 1] * old[i + 1])
        inverse = 1.0 / new[i]
        cosine, sine, following = carry * inverse, old[i + 1] * inverse, source.theta[i + 1]
        turns[i, 0], turns[i, 1] = cosine, sine
        target.theta[i], spare = (
            cosine * spare + sine * following,
            cosine * following - sine * spare,
        )
        target.inverse[i], target.columns[i] = inverse, source.columns[i + 1]


@inline
def adopt(factor: Cholesky, source: Cholesky, size: int) -> None:
    """Make `factor` a copy of `source`."""
    for i in range(size):
        copy(factor.L[i], source.L[i], i + 1)
        factor.inverse[i], factor.theta[i] = source.inverse[i], source.theta[i]
        factor.columns[i] = source.columns[i]
