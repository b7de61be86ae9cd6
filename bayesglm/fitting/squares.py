"""Least squares by QR decomposition, on columns compressed to at most p + 2 dimensions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._compile import Array, helper
from ..numerics.linalg import ALIAS_TOLERANCE, lower_factor, orthogonalise
from ..numerics.slices import slices
from ..numerics.vector import copy, dot

_BLOCK_ROWS = 2048  # Rows to factor at a time, which stay in the processor's cache.
_BLOCK_CELLS = 2**16  # Likewise, of the columns that are scaled or projected at a time.
#: A larger factorisation wakes OpenBLAS's threads, which then spin on the cores that a small search
#: needs for a tenth of a second. So small problems go in smaller blocks.
_SERIAL_CELLS = 8000


class Squares(NamedTuple):
    """The free columns and then the response, with the base model projected out."""

    columns: Array  # (free columns + 1, dimensions)
    base: Array  # (base columns, base columns) The Cholesky factor of their cross-products.
    cross: Array  # (free columns + 1, base columns) What was projected out, in the base's basis.
    m: float  # n - p0, or infinity where the variance is known to be 1.
    floor: float  # The RSS below which a fit counts as exact.
    max_rank: int
    tolerance: Array  # (free columns,) See `aliasing`.


def reduce(
    X: Array, y: Array, weights: Array, n_base: int, intercept: bool, overwrite: bool = False
) -> Squares:
    """Compress a regression with unit variance. X is (columns, rows), base model first.

    With `overwrite`, the result may reuse the memory of an X with more columns than rows.
    """
    root, free = np.sqrt(weights), len(X) - n_base
    mean = float(np.average(y, weights=weights)) if intercept else 0.0
    if len(y) > len(X) + 1:
        compressed = _compressed(X, y - mean, root)
        first, columns = compressed[:n_base], np.array(compressed[n_base:], order="C")
    else:
        first = X[:n_base] * root
        columns = X[: free + 1] if overwrite and n_base else np.empty((free + 1, len(y)))
        for block in _blocks(free, len(y)):
            columns[block] = X[n_base:][block] * root
        columns[free] = (y - mean) * root
    basis, upper = np.linalg.qr(first.T)
    signs = np.sign(np.diag(upper))
    basis, base = basis * signs, np.ascontiguousarray(upper.T * signs)
    cross = np.zeros((len(columns), n_base))
    for block in _blocks(*columns.shape):
        for _ in range(2):  # The second pass removes what rounding left.
            part = columns[block] @ basis
            columns[block] -= part.dot(basis.T)
            cross[block] += part
    if intercept:
        cross[-1, 0] += mean * base[0, 0]
    tolerance = np.full(free, ALIAS_TOLERANCE)
    return Squares(columns, base, cross, math.inf, 0.0, len(y) - n_base, tolerance)


def _blocks(count: int, length: int) -> list[slice]:
    return slices(count, 1 + _BLOCK_CELLS // length)


def _compressed(X: Array, y: Array, root: Array) -> Array:
    width = len(X) + 1
    step, compressed = max(_BLOCK_ROWS, 4 * width), np.empty((width, 0))
    if 4 * width**2 < _SERIAL_CELLS and len(y) <= step:
        step = _SERIAL_CELLS // width - width
    for rows in slices(len(y), step):
        block = np.vstack([X[:, rows], y[rows]]) * root[rows]
        compressed = lower_factor(np.hstack([compressed, block]))
    return compressed


@helper
def regress(data: Squares, columns: Array) -> tuple[int, Array, Array, float]:
    """Fit some free columns. Return the total rank, the positions kept, L and the RSS.

    L is the Cholesky factor for the base and kept columns. Its next row holds the response.
    """
    n_base, count, size = len(data.base), len(columns), data.columns.shape[1]
    Z, tolerance = np.empty((count + 1, size)), np.empty(count)
    copy(Z[count], data.columns[-1], size)
    for j in range(count):
        copy(Z[j], data.columns[columns[j]], size)
        tolerance[j] = data.tolerance[columns[j]]
    most = min(count, data.max_rank) + 1
    free, chosen = np.empty((most, most)), np.empty(most, np.int64)
    rank = orthogonalise(Z, count, tolerance, data.max_rank, free, chosen)
    total = n_base + rank
    L, kept = np.empty((total + 1, total + 1)), np.empty(total, np.int64)
    for j in range(n_base):
        kept[j] = j
        copy(L[j], data.base[j], n_base)
    for j in range(rank + 1):
        copy(L[n_base + j], data.cross[columns[chosen[j]] if j < rank else -1], n_base)
        copy(L[n_base + j, n_base:], free[j], min(j + 1, rank))
        if j < rank:
            kept[n_base + j] = n_base + chosen[j]
    return total, kept, L, dot(Z[count], Z[count], size)
