"""Recurrences along vectors, in which each step needs the result of the one before.

NumPy cannot vectorise them, so when interpreted they are solved by LAPACK as bidiagonal systems.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .._compile import Array, compiled_as, routine


def _solved(keep: Array, values: Array, trans: str = "N") -> Array:
    band = np.array([np.ones(len(keep)), -np.roll(keep, -1)])
    return lapack.dtbtrs(band, values.T, uplo="L", trans=trans, diag="U")[0].T


@routine
def _accumulate(keep: Array, values: Array) -> None:
    total = 0.0
    for i in range(len(keep)):
        total = values[i] = values[i] + keep[i] * total


@compiled_as(_accumulate)
def accumulate(keep: Array, values: Array) -> None:
    """For i ascending, do values[i] += keep[i] * values[i - 1]."""
    values[: len(keep)] = _solved(keep, values[: len(keep)])


@routine
def _accumulate_back(keep: Array, values: Array) -> None:
    for i in range(len(keep) - 1, 0, -1):
        values[i - 1] += keep[i] * values[i]


@compiled_as(_accumulate_back)
def accumulate_back(keep: Array, values: Array) -> None:
    """For i descending, do values[i - 1] += keep[i] * values[i]."""
    values[: len(keep)] = _solved(keep, values[: len(keep)], "T")


@routine
def _running_maximum(goes_on: Array, values: Array, out: Array) -> None:
    best = -np.inf
    for i in range(len(goes_on)):
        best = out[i] = max(values[i], best if goes_on[i] else -np.inf)


@compiled_as(_running_maximum)
def running_maximum(goes_on: Array, values: Array, out: Array) -> None:
    """Fill `out` with the running maximum of `values`, restarting wherever `goes_on` is 0."""
    # NumPy orders complex numbers by their real parts first.
    keyed = np.cumsum(1 - goes_on) + 1j * values[: len(goes_on)]
    out[: len(goes_on)] = np.maximum.accumulate(keyed).imag


@routine
def _departures(X: Array, columns: Array, share: Array, out: Array) -> None:
    # Four columns at a time: their recurrences are independent, so the processor can overlap them.
    last = len(columns) - 1
    for a in range(0, last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        x0, x1, x2, x3 = X[columns[a]], X[columns[b]], X[columns[c]], X[columns[d]]
        g0, g1, g2, g3 = out[a], out[b], out[c], out[d]
        m0 = m1 = m2 = m3 = 0.0
        for i in range(len(share)):
            p, d0, d1, d2, d3 = share[i], x0[i] - m0, x1[i] - m1, x2[i] - m2, x3[i] - m3
            g0[i], g1[i], g2[i], g3[i] = d0, d1, d2, d3
            m0, m1, m2, m3 = m0 + p * d0, m1 + p * d1, m2 + p * d2, m3 + p * d3


@compiled_as(_departures)
def departures(X: Array, columns: Array, share: Array, out: Array) -> None:
    """Fill `out` with each value's deviation from the running mean of the values before it.

    The mean starts at 0, and at row i moves by `share[i]` times the deviation. X is (all columns,
    rows), and `out` is at least (len(columns), len(share)).
    """
    if len(columns):
        values, deviations = X[columns, : len(share)], out[: len(columns), : len(share)]
        deviations[:] = values
        deviations[:, 1:] -= _solved(1 - share, values * share)[:, :-1]
