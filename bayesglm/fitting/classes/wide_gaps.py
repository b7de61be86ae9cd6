"""Keep Laplace's method sound for a threshold that lies in a wide gap between two classes.

The likelihood is then flat across the gap, and falls to zero on each side. Its curvature in the
middle is almost nil, so Laplace's method would integrate the threshold's flat prior over far more
than the gap. The threshold is therefore given at least the information of a normal curve that has
the same height and area as the likelihood.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, helper
from ..._compile.lanes import each
from ...numerics.vector import add_multiple, dot
from ..objective import ETA, INFORMATION, OBJECTIVE, SCORE, Nuisance, evaluate

#: A threshold with under this share of its least information may jump to the middle of its gap.
#: Nearer an end, such a long step would throw the coefficients off.
_FLAT = 1e-4
_NO_INFORMATION = 1e-12  # With less, Newton's step gains nothing above rounding error.


class Thresholds(NamedTuple):
    slopes: Array  # (thresholds, rows) What each row's predictor gains as the threshold falls by 1.
    involved: Array  # The absolute values of those.
    sides: Array  # (thresholds, rows) 1 for an observation just above it, and -1 for one below.
    least_width: float  # The likelihood's area over its height, with one row a side and no gap.


class Widened(NamedTuple):
    objective: Bound  # The plain OBJECTIVE.
    thresholds: Thresholds


@helper
def _nearest(eta: Array, sides: Array, side: float) -> int:
    return int(np.argmin(np.where(sides == side, side * eta, math.inf)))


@helper
def widen(
    thresholds: Thresholds, j: int, eta: Array, weight: Array
) -> tuple[float, float, int, int]:
    """Add any information that threshold j lacks to the `weight` of the rows that end its gap.

    Give the information that it had, what was added, and those two rows.
    """
    _, involved, sides, least_width = thresholds
    had = dot(involved[j], weight, len(eta))
    if had * least_width**2 > math.tau:
        return had, 0.0, 0, 0
    above, below = _nearest(eta, sides[j], 1.0), _nearest(eta, sides[j], -1.0)
    gap = eta[above] - eta[below]
    added = max(math.tau / (gap**2 + least_width**2) - had, 0.0) if gap > 0.0 else 0.0
    weight[above] += 0.5 * added
    weight[below] += 0.5 * added
    return had, added, above, below


@OBJECTIVE.implementation(allocates=True)
def with_wide_gaps(
    box: Box[Widened],
    X: Array,
    columns: Array,
    beta: Array,
    expected: bool,
    nuisance: Nuisance,
    work: Array,
    H: Array,
) -> float:
    """The score grows with the information, or Newton's steps across the gap would be too short."""
    (objective, thresholds), size, eta = box[0], len(columns), work[ETA]
    loglik = evaluate(objective, (X, columns, beta, expected, nuisance, work, H))
    for j in range(0 if math.isnan(loglik) else len(thresholds.sides)):
        had, added, above, below = widen(thresholds, j, eta, work[INFORMATION])
        if added > 0.0:
            score = dot(thresholds.slopes[j], work[SCORE], len(eta))
            to_middle = -0.5 * (eta[above] + eta[below])
            is_far = abs(to_middle) > thresholds.least_width and score * to_middle >= 0.0
            step = score / had if had > _NO_INFORMATION else 0.0
            step = to_middle if is_far and had < _FLAT * added else step
            middle = np.empty(size)  # The columns of a row in the middle of the gap.
            for a in each(size):
                middle[a] = 0.5 * (X[columns[a], above] + X[columns[a], below])
            for a in range(size):
                add_multiple(H[a], added * middle[a], middle, a + 1)
            add_multiple(H[-1], (had + added) * step - score, middle, size)
    return loglik
