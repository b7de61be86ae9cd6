"""Small dense factorisations. Compiled, a call to LAPACK would cost more than the work.

Triangular factors are lower: row j of L holds column j of the design in the orthogonal basis.
Each function uses the leading `size` rows and columns of its matrices, and what is above a
diagonal is arbitrary.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import blas, lapack

from .._compile import Array, compiled_as, helper, routine
from .._compile.lanes import each
from .vector import SIMD_BLOCK, add_multiple, copy, dot

#: A unit column is aliased if its residual on the earlier columns is shorter than this.
ALIAS_TOLERANCE = 1e-9
#: If every residual is longer than this, no column is nearly aliased, and Householder's QR agrees
#: with Gram-Schmidt to many digits.
_WELL_CONDITIONED = 1e-4
_ORTHOGONAL, _MAX_SWEEPS = 1e-10, 40  # A cosine that counts as 0. Under ten sweeps reach it.


def lower_factor(columns: Array) -> Array:
    """Give L with L L' = X'X, by LAPACK's Householder QR. `columns` is X', as (columns, rows)."""
    return np.transpose(np.linalg.qr(columns.T, mode="r"))


@helper
def _gram_schmidt(
    Z: Array, count: int, tolerance: Array, max_rank: int, L: Array, kept: Array
) -> int:
    size, rank, ends = Z.shape[1], 0, np.empty(len(Z), np.int64)
    for j in range(len(Z)):
        row = Z[j]
        for i in range(rank):
            L[rank, i] = dot(Z[i], row, ends[i])
            add_multiple(row, -L[rank, i], Z[i], ends[i])
        length = math.sqrt(dot(row, row, size))
        if j < count and length > tolerance[j] and rank < max_rank:
            L[rank, rank], kept[rank], inverse = length, j, 1.0 / length
            for i in each(size):
                row[i] *= inverse
            # Skip trailing zeros. Columns that come from a QR of the design are triangular, and two
            # thirds of the work would be on their zeros.
            end = size
            while end > SIMD_BLOCK and row[end - 1] == 0.0:
                end -= 1
            ends[rank] = min(end + -end % SIMD_BLOCK, size)
            if rank < j:
                copy(Z[rank], row, size)
            rank += 1
    return rank


@compiled_as(_gram_schmidt)
def orthogonalise(
    Z: Array, count: int, tolerance: Array, max_rank: int, L: Array, kept: Array
) -> int:
    """Orthonormalise the first `count` rows of Z in order, skipping aliased ones. Give the rank.

    Z is (vectors, dimensions). Row j is aliased if its residual is no longer than `tolerance[j]`.
    The basis ends up at the top of Z, and `kept` says which rows gave it. A further row of Z (a
    response) is replaced by its residual, and its coordinates go in row `rank` of L.
    """
    if 0 < count <= max_rank and len(Z) <= Z.shape[1]:
        packed, reflectors, _, _ = lapack.dgeqrf(Z.T)
        pivots = packed.diagonal()
        if np.abs(pivots[:count]).min() > max(_WELL_CONDITIONED, tolerance[:count].max()):
            scale = np.sign(pivots)
            L[: len(Z), :count], kept[:count] = packed[:count].T * scale[:count], range(count)
            scale[count:] = pivots[count:]
            Z[:] = (lapack.dorgqr(packed, reflectors)[0] * scale).T
            return count
    return _gram_schmidt(Z, count, tolerance, max_rank, L, kept)


@routine
def _cholesky(A: Array, size: int) -> float:
    min_ratio = 1.0
    for j in range(size):
        pivot = A[j, j] - dot(A[j], A[j], j)
        if not pivot > 0.0:
            return 0.0
        min_ratio = min(min_ratio, pivot / A[j, j])
        A[j, j] = math.sqrt(pivot)
        inverse = 1.0 / A[j, j]
        for i in range(j + 1, size):
            A[i, j] = (A[i, j] - dot(A[i], A[j], j)) * inverse
    return min_ratio


@compiled_as(_cholesky)
def cholesky(A: Array, size: int) -> float:
    """Factorise in place. Give the smallest ratio L[j, j]^2 / A[j, j], or 0 on failure."""
    if not size:
        return 1.0
    block = A[:size, :size]
    L, failed = lapack.dpotrf(block, 1)
    min_ratio = (L.diagonal() ** 2 / block.diagonal()).min(initial=1.0)
    block[:] = L
    return min_ratio if min_ratio > 0.0 and not failed else 0.0


@routine
def _forward(L: Array, x: Array, size: int) -> None:
    for i in range(size):
        x[i] = (x[i] - dot(L[i], x, i)) / L[i, i]


@compiled_as(_forward)
def forward(L: Array, x: Array, size: int) -> None:
    """Replace x by the solution of L v = x."""
    if size:
        x[:size] = blas.dtrsv(L[:size, :size], x[:size], lower=1)


@routine
def _backward(L: Array, x: Array, size: int) -> None:
    for i in range(size - 1, -1, -1):
        x[i] /= L[i, i]
        add_multiple(x, -x[i], L[i], i)


@compiled_as(_backward)
def backward(L: Array, x: Array, size: int) -> None:
    """Replace x by the solution of L' v = x."""
    if size:
        x[:size] = blas.dtrsv(L[:size, :size], x[:size], lower=1, trans=1)


@routine
def _times_transposed(L: Array, x: Array, size: int) -> None:
    for i in range(size):
        add_multiple(x, x[i], L[i], i)
        x[i] *= L[i, i]


@compiled_as(_times_transposed)
def times_transposed(L: Array, x: Array, size: int) -> None:
    """Replace x by L' x."""
    if size:
        x[:size] = blas.dtrmv(L[:size, :size], x[:size], lower=1, trans=1)


@routine
def times_lower(A: Array, L: Array, size: int) -> None:
    """Replace the lower triangular A by A L."""
    for i in range(size):
        times_transposed(L, A[i], i + 1)


@routine
def _scatter_inverse(L: Array, size: int, kept: Array, out: Array) -> None:
    for i in range(size - 1, -1, -1):
        row, inverse = out[kept[i]], 1.0 / L[i, i]
        row[i] = 1.0
        for j in range(i + 1, size):
            first = j - j % SIMD_BLOCK  # Before its diagonal, a row of the inverse is zero.
            add_multiple(row[first:], -L[j, i], out[kept[j], first:], size - first)
        for j in range(size):
            row[j] *= inverse


@compiled_as(_scatter_inverse)
def scatter_inverse(L: Array, size: int, kept: Array, out: Array) -> None:
    """Write the inverse of L' into the rows `kept` of `out`, which starts as zeros."""
    if size:
        out[kept[:size], :size] = blas.dtrsm(1.0, L[:size, :size], np.eye(size), lower=1, trans_a=1)


@routine
def _rotate_rows(A: Array, size: int) -> None:
    """One-sided Jacobi rotations, which keep the relative accuracy of the shortest rows."""
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for i in range(size):
            for j in range(i):
                a, b, aa, bb, ab = A[i], A[j], 0.0, 0.0, 0.0
                for c in range(size):
                    aa, bb, ab = aa + a[c] * a[c], bb + b[c] * b[c], ab + a[c] * b[c]
                if ab * ab > _ORTHOGONAL**2 * aa * bb:
                    largest, gap = max(largest, ab * ab / (aa * bb)), 0.5 * (bb - aa)
                    tangent = ab / (gap + math.copysign(math.sqrt(gap * gap + ab * ab), gap))
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    sine = cosine * tangent
                    for c in range(size):
                        a[c], b[c] = cosine * a[c] - sine * b[c], sine * a[c] + cosine * b[c]
        if largest < _ORTHOGONAL:  # A sweep squares the cosines.
            return


@compiled_as(_rotate_rows)
def singular_rows(A: Array, size: int) -> None:
    """Replace the rows of a full matrix by its right singular vectors times the singular values."""
    if size:
        _, values, vectors = np.linalg.svd(A[:size, :size])
        A[:size, :size] = values[:, None] * vectors
