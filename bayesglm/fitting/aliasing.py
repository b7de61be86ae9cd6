"""Find the columns that earlier ones explain, exactly or up to the rounding of the stored data.

Columns are centred and have length 1. A fit treats one as aliased when the earlier columns of its
model leave less of it than its *tolerance*. That is ALIAS_TOLERANCE, unless the column is found to
differ from a combination of others only by rounding. Every fit takes columns in the same order, so
only the last column of such a combination needs the larger tolerance.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import lapack, solve_triangular

from .._compile import Array, expect, kernel
from ..design.precision import Precision
from ..numerics.linalg import ALIAS_TOLERANCE, lower_factor, orthogonalise
from ..numerics.slices import slices

#: A larger difference is not put down to rounding. The coefficients it gives are harmless.
_MOST_ROUNDING = 1e-3
_MARGIN = 10.0  # Of a tolerance over the rounding, as each model weights the rows differently.
_INVOLVED = 1e-3  # A column's coefficient in a combination that is more than noise.
#: Powers of a variable that is far from zero nearly cancel too, but the lower ones are then
#: collinear themselves. So the other columns' least singular value must be above this.
_DISTINCT = 0.02
_BLOCK_COLUMNS = 64  # Projected together, so that most of the work is in products of matrices.
_PROBES = 3  # Random directions, on each of which copies have the same projection up to sign.


@kernel
def _find_basis(Z: Array, tolerance: Array, max_rank: int, L: Array, kept: Array) -> int:
    return orthogonalise(Z, len(Z), tolerance, max_rank, L, kept)


def aliased(columns: Array, tolerance: Array, max_rank: int) -> Array:
    """Mark the aliased ones among some columns, which are (columns, dimensions)."""
    lost, head = np.zeros(len(columns), dtype=bool), min(len(columns), max_rank)
    if head and _least_pivot(columns[:head]) < max(1e-6, tolerance.max()):
        kept, _ = _basis(columns, tolerance, max_rank)
        lost[: kept[-1] if len(kept) == max_rank else len(columns)] = True
        lost[kept] = False
    if len(columns) > max_rank > 2:
        probes = _projections(columns)
        lost |= pd.DataFrame(probes.round(8)).duplicated().to_numpy() | (probes.max(axis=1) < 1e-9)
        rest = np.flatnonzero(~lost)
        lost[rest[_near_copies(columns, rest, probes, tolerance / _MARGIN)]] = True
    return lost


def tolerances(columns: Array, precision: Precision, max_rank: int) -> Array:
    """Give the tolerance of each of some columns, which are (columns, dimensions)."""
    tolerance, errors = np.full(len(columns), ALIAS_TOLERANCE), precision.errors
    if not (errors.any() and max_rank):
        return tolerance
    if len(columns) > max_rank:  # The combinations are too many to find, so allow for them all.
        fine = errors * (errors < _MOST_ROUNDING / _MARGIN) * precision.is_plain
        tolerance = np.maximum(tolerance, _MARGIN * fine)
        if max_rank > 2:  # An exact column may follow its rounded copy.
            every, most = np.arange(len(columns)), np.full(len(columns), fine.max())
            copies = _near_copies(columns, every, _projections(columns), most)
            tolerance[copies] = max(_MARGIN * fine.max(), ALIAS_TOLERANCE)
    if _least_pivot(columns[:max_rank]) < _MOST_ROUNDING:
        kept, L = _basis(columns, tolerance, max_rank)
        bounds = _rounding_bounds(L, precision.only(kept))
        # A column that is exactly aliased may be so through one that is only nearly.
        found = np.setdiff1d(np.arange(len(columns)), kept[bounds == 0])
        found = found[found < kept[-1]] if len(columns) > max_rank and len(kept) else found
        tolerance[found] = np.maximum(tolerance[found], _MARGIN * bounds.max(initial=0))
    return tolerance


def _least_pivot(columns: Array) -> float:
    return float(np.abs(np.diag(lower_factor(columns))).min())


def _basis(columns: Array, tolerance: Array, max_rank: int) -> tuple[Array, Array]:
    """Give the columns that are not aliased, up to `max_rank` of them, and their factor."""
    Q, kept = np.empty((min(len(columns), max_rank), columns.shape[1])), list[int]()
    for block in slices(len(columns), _BLOCK_COLUMNS):
        if (rank := len(kept)) == max_rank:
            break
        Z = _residuals(columns[block], Q[:rank])
        L, chosen = np.zeros((len(Z) + 1, len(Z) + 1)), np.empty(len(Z) + 1, np.int64)
        expect(3e-6 * len(Z) ** 2)
        count = _find_basis(Z, tolerance[block], max_rank - rank, L, chosen)
        # Scaling up a short residual also scales up its rounding, so orthogonalise it again.
        Q[rank : rank + count] = np.linalg.qr(_residuals(Z[:count], Q[:rank]).T)[0].T
        kept += (block.start + chosen[:count]).tolist()
    L = np.tril(columns[kept] @ Q[: len(kept)].T)
    return np.array(kept, np.int64), L * np.sign(np.diag(L))


def _residuals(columns: Array, orthonormal: Array) -> Array:
    return np.ascontiguousarray(columns - columns @ orthonormal.T @ orthonormal)


def _rounding_bounds(L: Array, precision: Precision) -> Array:
    """Bound the residual of each column that only rounding sets apart from earlier ones; else 0.

    Row j of L is column j in an orthonormal basis.
    """
    bounds, is_close = np.zeros(len(L)), np.diag(L) < _MOST_ROUNDING
    if not is_close.any():
        return bounds
    # A nearly collinear pair would enter every later combination with huge coefficients.
    distinct = np.flatnonzero(~is_close)
    Q, R = np.linalg.qr(L[distinct].T)
    for column in np.flatnonzero(is_close).tolist():
        if not (count := len(earlier := distinct[distinct < column])):
            continue
        coordinates = L[column] @ Q[:, :count]
        residual = np.linalg.norm(L[column] - Q[:, :count] @ coordinates)
        sizes = np.abs(solve_triangular(R[:count, :count], coordinates))
        bound = precision.errors[column] + sizes @ precision.errors[earlier]
        others = earlier[sizes > _INVOLVED]
        if residual <= bound and len(others) and not precision.shares(column, others):
            if _are_distinct(L[others]) and not precision.is_curved(column, others):
                bounds[column] = min(bound, _MOST_ROUNDING)
    return bounds


def _are_distinct(columns: Array) -> bool:
    """Say whether their least singular value exceeds _DISTINCT. Cholesky is faster than an SVD."""
    directions = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    return not lapack.dpotrf(directions @ directions.T - _DISTINCT**2 * np.eye(len(columns)))[1]


def _projections(columns: Array) -> Array:
    return np.abs(columns @ np.random.default_rng(0).normal(size=(columns.shape[1], _PROBES)))


def _near_copies(columns: Array, among: Array, probes: Array, errors: Array) -> Array:
    """Give the places in `among` of the columns that an earlier one matches within their errors."""
    if errors.max() <= ALIAS_TOLERANCE or len(among) < 2:
        return np.zeros(0, np.int64)
    from scipy.spatial import KDTree  # Slow to import.

    # A column's nearest few are enough, and bound the work where there are thousands of copies.
    points, reach = probes[among], _MARGIN * errors.max()
    nearest = KDTree(points).query(points, min(8, len(among)), distance_upper_bound=reach)[1]
    later, which = np.nonzero(nearest < np.arange(len(among))[:, None])
    first, second = among[nearest[later, which]], among[later]
    gaps = [
        min(np.linalg.norm(columns[a] - columns[b]), np.linalg.norm(columns[a] + columns[b]))
        for a, b in zip(first.tolist(), second.tolist(), strict=True)
    ]
    return np.unique(later[np.array(gaps) <= errors[first] + errors[second]])
