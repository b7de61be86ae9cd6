"""A likelihood whose information is a weighted sum of squares of contrasts between rows.

With the contrasts in place of the columns, Newton's step is least squares as in any other family,
and subtracts no large numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, Interface, loop
from ...families.base import LEAST_WEIGHT
from ...numerics.vector import add_combination, add_products, clear, copy
from ..objective import BLOCK, CONTRASTS, ETA, INFORMATION, OBJECTIVE, SCORE, Nuisance

#: (X, columns, work, contrasts) -> the log-likelihood at the ETA in `work`. It fills the k columns'
#: contrasts, as (k, places), and their INFORMATION and SCORE. X has the same places.
COMPARE = Interface("float64[:, ::1], int64[::1], float64[:, ::1], float64[:, ::1]")
call_compare = COMPARE.call

_MAX_RESIDUAL = 1e6  # Caps a working residual, which a vanishing weight would make huge.


class _Compared(NamedTuple):
    compare: Bound
    offset: Array  # (places,)


@OBJECTIVE.implementation(allocates=True)
def sum_over_contrasts(
    box: Box[_Compared],
    X: Array,
    columns: Array,
    beta: Array,
    expected: bool,
    nuisance: Nuisance,
    work: Array,
    H: Array,
) -> float:
    (compare, offset), size, every = box[0], work.shape[1], np.arange(len(columns))
    contrasts = work[CONTRASTS:] if len(work) > CONTRASTS else np.empty((len(columns), size))
    copy(work[ETA], offset, size)
    add_combination(X, columns, 0, beta, work[ETA])
    loglik = call_compare(compare, (X, columns, work, contrasts))
    clear(H)
    for start in range(0, size, BLOCK):
        block = slice(start, min(start + BLOCK, size))
        add_products(contrasts, every, start, work[INFORMATION, block], work[SCORE, block], H)
    return loglik


@loop
def _compare(compare: Bound, X: Array, columns: Array, work: Array, contrasts: Array) -> None:
    call_compare(compare, (X, columns, work, contrasts))


class Comparisons:
    """An arrangement of a design's rows in *places*. A row may have several, or none."""

    compare: Bound  # An implementation of COMPARE.
    rows: Array  # (places,) The design's row at each, or -1 for none.
    is_contrast: Array  # (places,) False where the weight is always 0.
    rank: int  # The most columns that the contrasts can tell apart.
    #: For detecting aliases: how many of the first contrasts are enough, or None for all.
    spanning: int | None = None
    if_constant: str  # The error if there is no contrast.

    def __init__(self, stratum: Array, offset: Array) -> None:
        self._stratum, self._offset = stratum, offset
        self._by_stratum, self._sizes = np.argsort(stratum, kind="stable"), np.bincount(stratum)

    def arranged(self, values: Array) -> Array:
        """Put (any, the design's rows) in the places, centred within strata for accuracy."""
        starts = self._sizes.cumsum() - self._sizes
        means = np.add.reduceat(values[:, self._by_stratum], starts, axis=1) / self._sizes
        centred = values[:, self.rows] - means[:, self._stratum[self.rows]]
        return np.ascontiguousarray(centred * (self.rows >= 0))

    @property
    def objective(self) -> Bound:
        return Bound(
            sum_over_contrasts, _Compared(self.compare, self.arranged(self._offset[None])[0])
        )

    def compared(self, X: Array, eta: Array) -> tuple[Array, Array]:
        """Run COMPARE on every column of an arranged X. Give `work` and the contrasts."""
        work, contrasts = np.zeros((CONTRASTS, len(eta))), np.empty_like(X)
        work[ETA] = eta
        _compare(self.compare, X, np.arange(len(X)), work, contrasts)
        return work, contrasts

    def expansion(self, X: Array, linear: Array) -> tuple[Array, Array, Array]:
        """Give the contrasts of an arranged X, their working response and their weights."""
        eta, kept = linear + self.arranged(self._offset[None])[0], self.is_contrast
        work, contrasts = self.compared(np.vstack([X, linear]), eta)
        weight, score = np.maximum(work[INFORMATION, kept], LEAST_WEIGHT), work[SCORE, kept]
        weight = np.maximum(weight, np.abs(score) / _MAX_RESIDUAL)
        return contrasts[:-1].compress(kept, axis=1), contrasts[-1, kept] + score / weight, weight
