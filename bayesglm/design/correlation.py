"""Correlations between the terms of a design."""

from __future__ import annotations

import numpy as np

from .._compile import Array
from ..numerics.slices import slices
from .design import Design

_BLOCK_CELLS = 2**21  # Cells of the design that are centred at a time: 16 MB.
_ALIASED = 1e-10  # Smaller eigenvalues of one term's correlation matrix are rounding error.


def term_correlations(design: Design, terms: Array) -> Array:
    """Give the absolute correlation of each pair of terms, as (terms, terms).

    Where a term has several columns, this is the first canonical correlation.
    """
    columns, counts = design.columns_of(terms), design.response.counts
    centre = (design.X @ counts)[columns, None] / counts.sum()
    cross = np.zeros((len(columns), len(columns)))
    for rows in slices(design.rows, 1 + _BLOCK_CELLS // len(columns)):
        block = (design.X[columns, rows] - centre) * np.sqrt(counts[rows])
        cross += block @ block.T
    norms = np.sqrt(np.diag(cross))
    norms[design.idle[columns] | (norms == 0)] = np.inf
    cross /= np.outer(norms, norms)

    ends = np.cumsum(np.diff(design.starts)[terms])
    firsts = np.append(0, ends[:-1])
    multi_column = {at: slice(firsts[at], ends[at]) for at in np.flatnonzero(ends - firsts > 1)}
    for span in multi_column.values():  # Make the columns within each term orthonormal.
        values, vectors = np.linalg.eigh(cross[span, span])
        basis = vectors / np.sqrt(np.where(values > _ALIASED, values, np.inf))
        cross[span] = basis.T @ cross[span]
        cross[:, span] = cross[:, span] @ basis
    out = np.sqrt(np.add.reduceat(np.add.reduceat(cross**2, firsts, axis=0), firsts, axis=1))
    for one, rows in multi_column.items():
        for other in (at for at in multi_column if at < one):
            out[one, other] = out[other, one] = np.linalg.norm(cross[rows, multi_column[other]], 2)
    np.fill_diagonal(out, 1)
    return np.minimum(out, 1)
