"""What the intercept and the `always` columns add to a Laplace approximation.

L is the Cholesky factor of a model's information, with L' beta appended as a last row. A Cholesky
factor centres each column on the earlier ones. So the intercept's entry in that row gives the
weighted mean of the linear predictor, and the free entries give the Wald statistic Q.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, Interface, routine
from ...numerics.linalg import backward, forward, orthogonalise, scatter_inverse, times_transposed
from ...numerics.vector import copy, dot, fill
from ..statistics import FLAT_PART, NORMAL_PART

#: (L, stats, factor, theta). It is compiled only for models that have such columns.
ALWAYS = Interface("float64[:, ::1], float64[::1], float64[:, ::1], float64[::1]")
call_always = ALWAYS.call


class BasePrior(NamedTuple):
    n_base: int
    lead: int  # 1 if the first column is the intercept, and otherwise 0.
    intercept_variance: float
    normal: bool  # Whether the posterior's shape uses the normal priors, or flat ones.
    always: Bound  # An implementation of ALWAYS, if the base has more than the intercept.


class AlwaysPrior(NamedTuple):
    root: Array  # (always, always) The Cholesky factor of S0 / (n^2 c).
    lead: int
    normal: bool


@routine
def describe(
    prior: BasePrior,
    L: Array,
    kept: Array,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> None:
    """Fill NORMAL_PART and FLAT_PART, and the posterior's shape unless its arrays are empty."""
    n_base, lead, intercept_variance, normal, always = prior
    size, coordinates = len(kept), L[-1]
    if len(theta):
        scatter_inverse(L, size, kept, cov_root)
        copy(theta, coordinates, size)
        fill(share[n_base:size], 1.0)
    if lead:
        inflation = 1.0 + L[0, 0] ** 2 * intercept_variance
        stats[FLAT_PART] = -math.log(L[0, 0])
        stats[NORMAL_PART] = -0.5 * (math.log(inflation) + coordinates[0] ** 2 / inflation)
        if normal and len(theta):
            shrink = math.sqrt(1.0 - 1.0 / inflation)
            cov_root[0, 0] *= shrink
            theta[0] *= shrink
    if n_base > lead:
        call_always(always, (L, stats, cov_root, theta))


@ALWAYS.implementation(allocates=True)
def add_always(
    box: Box[AlwaysPrior], L: Array, stats: Array, cov_root: Array, theta: Array
) -> float:
    root, lead, normal = box[0]
    count = len(root)
    # The Cholesky factor C of I0 + S0 / (n^2 c), from the two Cholesky factors side by side.
    L0, both, C = np.zeros((count, count)), np.zeros((count, 2 * count)), np.zeros((count, count))
    for j in range(count):
        copy(L0[j], L[j + lead, lead:], j + 1)
        copy(both[j], L0[j], j + 1)
        copy(both[j, count:], root[j], j + 1)
    orthogonalise(both, count, np.zeros(count), count, C, np.empty(count, np.int64))
    for j in range(count):
        stats[FLAT_PART] -= math.log(L0[j, j])
        stats[NORMAL_PART] -= np.log(C[j, j])
    if normal and len(theta):  # Keep the mean, and take the covariance from C.
        backward(L0, theta[lead:], count)
        times_transposed(C, theta[lead:], count)
        for j in range(count + lead):
            row = cov_root[j, lead:]
            for i in range(count - 1, -1, -1):
                row[i] = dot(L0[i], row, i + 1)
            forward(C, row, count)
    return 0.0
