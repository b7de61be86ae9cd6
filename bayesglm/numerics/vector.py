"""Operations on the first `size` entries of vectors, and on chosen rows of a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._compile import Array, compiled_as, helper, inline, routine
from .._compile.lanes import each

_CACHE_LINE = 64  # In bytes.
#: Numbers handled by one iteration of a vectorised loop: four of the widest SIMD registers. A
#: remainder is handled more slowly.
SIMD_BLOCK = 32


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any = float) -> Array:
    """Give zeros that start on a cache line. Otherwise every wide load would straddle two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


@helper
def aligned_empty(rows: int, length: int) -> Array:
    """Give an uninitialised (rows, length) matrix that starts on a cache line, in a kernel."""
    memory = np.empty(rows * length + _CACHE_LINE // 8)
    start = (_CACHE_LINE - np.int64(memory.ctypes.data) % _CACHE_LINE) // 8
    return memory[start : start + rows * length].reshape(rows, length)


@routine
def _dot(a: Array, b: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@compiled_as(_dot)
def dot(a: Array, b: Array, size: int) -> float:
    return a[:size].dot(b[:size])


@routine
def add_multiple(target: Array, factor: float, source: Array, size: int) -> None:
    for i in each(size):
        target[i] += factor * source[i]


@routine
def copy(target: Array, source: Array, size: int) -> None:
    """Copy `size` entries. Slice assignment would take numba seconds to compile."""
    for i in each(size):
        target[i] = source[i]


@routine
def fill(target: Array, value: float) -> None:
    for i in each(len(target)):
        target[i] = value


@routine
def _scatter_add(target: Array, index: Array, a: Array, b: Array) -> None:
    for i in range(len(index)):
        target[index[i]] += a[i] * b[i]


@compiled_as(_scatter_add)
def scatter_add(target: Array, index: Array, a: Array, b: Array) -> None:
    """Add a[i] * b[i] to target[index[i]], for each i."""
    target += np.bincount(index, a * b, len(target))


@inline
def _times_row(square: Array, row: int, vector: Array, size: int) -> float:
    return dot(square[row * size :], vector, size)


@compiled_as(_times_row)
def times_rows(square: Array, rows: Any, vector: Array, size: int) -> Any:
    """Give square[rows] @ vector, for a flattened (size, size) matrix and `rows` from `each`."""
    return square.reshape(size, size)[rows].dot(vector[:size])


@inline
def clear(matrix: Array) -> None:
    for i in each(matrix.shape[0]):
        for j in each(matrix.shape[1]):
            matrix[i, j] = 0.0


# Below, X is the transposed design, as (all columns, all rows), and `columns` picks some of its
# columns. A vector over rows covers the rows from `start` to `start + len(vector)`.


@inline
def _add_combination(X: Array, columns: Array, start: int, beta: Array, out: Array) -> None:
    # Four columns go at a time, so that `out` is read and written a quarter as often.
    last = len(columns) - 1
    for a in range(0, last + 1, 4):
        j1, j2, j3 = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        x0, x1 = X[columns[a], start:], X[columns[j1], start:]
        x2, x3 = X[columns[j2], start:], X[columns[j3], start:]
        b0, b1 = beta[a], beta[j1] if a < j1 else 0.0
        b2, b3 = beta[j2] if j1 < j2 else 0.0, beta[j3] if j2 < j3 else 0.0
        for i in range(len(out)):
            out[i] += (b0 * x0[i] + b1 * x1[i]) + (b2 * x2[i] + b3 * x3[i])


@compiled_as(_add_combination)
def add_combination(X: Array, columns: Array, start: int, beta: Array, out: Array) -> None:
    """Add X' beta to `out`."""
    out += beta[: len(columns)].dot(X[columns, start : start + len(out)])


@inline
def _add_block(H: Array, row: int, column: int, sums: tuple[float, ...]) -> None:
    for cell in range(9):
        H[row + cell // 3, column + cell % 3] += sums[cell]


@inline
def _add_products(
    X: Array, columns: Array, start: int, weight: Array, vector: Array, H: Array
) -> None:
    # Work in 3 x 3 blocks of H, so that each value loaded is used three times.
    last, size = len(columns) - 1, len(weight)
    for a in range(0, last + 1, 3):
        a0, a1 = X[columns[a], start:], X[columns[min(a + 1, last)], start:]
        a2 = X[columns[min(a + 2, last)], start:]
        s00 = s10 = s11 = s20 = s21 = s22 = v0 = v1 = v2 = 0.0
        for i in range(size):  # The diagonal block, and the products with `vector`.
            w0, w1, w2 = weight[i] * a0[i], weight[i] * a1[i], weight[i] * a2[i]
            s00, s10, s11 = s00 + w0 * a0[i], s10 + w1 * a0[i], s11 + w1 * a1[i]
            s20, s21, s22 = s20 + w2 * a0[i], s21 + w2 * a1[i], s22 + w2 * a2[i]
            v0, v1, v2 = v0 + vector[i] * a0[i], v1 + vector[i] * a1[i], v2 + vector[i] * a2[i]
        _add_block(H, a, a, (s00, 0.0, 0.0, s10, s11, 0.0, s20, s21, s22))
        for j in range(min(3, last + 1 - a)):
            H[-1, a + j] += (v0, v1, v2)[j]
        for b in range(0, a, 3):
            b0, b1, b2 = X[columns[b], start:], X[columns[b + 1], start:], X[columns[b + 2], start:]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for i in range(size):
                w0, w1, w2 = weight[i] * a0[i], weight[i] * a1[i], weight[i] * a2[i]
                s00, s01, s02 = s00 + w0 * b0[i], s01 + w0 * b1[i], s02 + w0 * b2[i]
                s10, s11, s12 = s10 + w1 * b0[i], s11 + w1 * b1[i], s12 + w1 * b2[i]
                s20, s21, s22 = s20 + w2 * b0[i], s21 + w2 * b1[i], s22 + w2 * b2[i]
            _add_block(H, a, b, (s00, s01, s02, s10, s11, s12, s20, s21, s22))


@compiled_as(_add_products)
def add_products(
    X: Array, columns: Array, start: int, weight: Array, vector: Array, H: Array
) -> None:
    """Add X W X' to the lower triangle of H, and X `vector` to its last row.

    For k columns H is at least (k + 3, k + 2). What lies between the two parts is overwritten.
    """
    block, size = X[columns, start : start + len(weight)], len(columns)
    H[:size, :size] += (block * weight).dot(block.T)
    H[-1, :size] += block.dot(vector)
