"""How alike the design's terms are."""

from __future__ import annotations

import numpy as np

from .._compile import Array
from ..numerics.slices import slices
from .design import Design

_BLOCK_CELLS = 2**21  # Centred at a time: 16 MB.
_ALIASED = 1e-10  # An eigenvalue of a term's own correlations that is only rounding.


def term_correlations(design: Design, terms: Array) -> Array:
    """Give the size of each pair's correlation; for several columns, the first canonical one."""
    columns, counts = design.columns_of(terms), design.response.counts
    centre = (design.X @ counts)[columns, None] / counts.sum()
    cross = np.zeros((len(columns), len(columns)))
    for rows in slices(design.rows, 1 + _BLOCK_CELLS // len(columns)):
        block = (design.X[columns, rows] - centre) * np.sqrt(counts[rows])
        cross += block @ block.T
    spread = np.sqrt(np.diag(cross))
    spread[design.idle[columns] | (spread == 0)] = np.inf
    cross /= np.outer(spread, spread)

    ends = np.cumsum(np.diff(design.starts)[terms])
    firsts = np.append(0, ends[:-1])
    wide = {at: slice(firsts[at], ends[at]) for at in np.flatnonzero(ends - firsts > 1)}
    for own in wide.values():  # Make each one's columns orthonormal.
        values, vectors = np.linalg.eigh(cross[own, own])
        basis = vectors / np.sqrt(np.where(values > _ALIASED, values, np.inf))
        cross[own] = basis.T @ cross[own]
        cross[:, own] = cross[:, own] @ basis
    out = np.sqrt(np.add.reduceat(np.add.reduceat(cross**2, firsts, axis=0), firsts, axis=1))
    for one, rows in wide.items():
        for other in (at for at in wide if at < one):
            out[one, other] = out[other, one] = np.linalg.norm(cross[rows, wide[other]], 2)
    np.fill_diagonal(out, 1)
    return np.minimum(out, 1)
