"""The log-likelihood of coefficients, with its score and information, for Newton's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._compile import Array, Bound, Box, Interface, routine
from .._compile.lanes import each
from ..families.base import ROWS
from ..numerics.vector import add_combination, add_products, clear, copy, fill


class Nuisance(NamedTuple):
    """The parameters other than the coefficients. Without random effects the arrays are empty."""

    dispersion: float
    precision: Array  # (q, q) Of the q random effects that act on one row.
    modes: Array  # (effects,) Starting values, which an objective replaces by the modes.


PLAIN = Nuisance(1.0, np.empty((0, 0)), np.empty(0))

#: (X, columns, beta, expected, nuisance, work, H) -> the log-likelihood of `beta` on k `columns` of
#: X. H is (k + 3, k + 2), and receives the information, with the score as its last row. `work` is
#: (3, rows), and receives each row's ETA, INFORMATION and SCORE. Where these apply to contrasts
#: between rows, as in Cox's model, `work` may have k more rows to receive the CONTRASTS.
OBJECTIVE = Interface(
    "float64[:, ::1], int64[::1], float64[::1], boolean, Nuisance" + ", float64[:, ::1]" * 2,
    PLAIN,
)
ETA, INFORMATION, SCORE, CONTRASTS = range(4)
evaluate, call_rows = OBJECTIVE.call, ROWS.call

BLOCK = 1024  # Rows at a time, so that a model's columns stay in cache.


class IndependentRows(NamedTuple):
    likelihood: Bound  # An implementation of ROWS.
    offset: Array  # (rows,)
    block: int = BLOCK  # All the rows, if the likelihood reads them together.


@OBJECTIVE.implementation()
def sum_over_rows(
    box: Box[IndependentRows],
    X: Array,
    columns: Array,
    beta: Array,
    expected: bool,
    nuisance: Nuisance,
    work: Array,
    H: Array,
) -> float:
    likelihood, offset, size = box[0]
    total = 0.0
    clear(H)
    for start in range(0, len(offset), size):
        end = min(start + size, len(offset))
        block = slice(start, end)
        eta, weight, score = work[ETA, block], work[INFORMATION, block], work[SCORE, block]
        copy(eta, offset[start:], end - start)
        add_combination(X, columns, start, beta, eta)
        arguments = start, expected, nuisance.dispersion, eta, weight, score, False
        total += call_rows(likelihood, arguments)
        add_products(X, columns, start, weight, score, H)
    return total


@routine
def fill_predictors(
    X: Array, columns: Array, mixing: Array, beta: Array, spare: Array, out: Array
) -> None:
    """Fill `out` with some linear predictors, one after another. `spare` is (columns,).

    Each column has m coefficients, and `mixing` is (predictors, m).
    """
    (count, m), n = mixing.shape, X.shape[1]
    fill(out, 0.0)
    for c in range(count):
        fill(spare, 0.0)
        for a in range(m):
            part = beta[a::m]
            for j in each(len(columns)):
                spare[j] += mixing[c, a] * part[j]
        add_combination(X, columns, 0, spare, out[c * n : (c + 1) * n])
