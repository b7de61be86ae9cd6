"""Prepare a design for the kernels: standardise it, compress it, and find what is aliased."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import CollinearityWarning

from .._compile import Array, expect, kernel
from .._messages import Notice, listing
from ..design.design import Design
from ..numerics.bits import set_of
from ..numerics.linalg import ALIAS_TOLERANCE, lower_factor, orthogonalise
from . import FITTERS
from .base import Fitter, Standardised
from .batch import Layout, estimates
from .likelihood import NewtonFitter
from .null import NullFitter
from .squares import reduce
from .statistics import CONVERGED, FAILED, RANK, SEPARATED, STATUS

_SETTLED = 1e-8  # Of a typical squared residual. A fit leaves far less in a separated row.


class Regression:
    """A design in the kernels' form, with its family's fitter."""

    def __init__(
        self, design: Design, always: Sequence[int], free: Sequence[int], scale: float | None
    ) -> None:
        self.n, self.n_columns = design.family.sample_size(design.response), len(design.names)
        self._design, self.scale, lead = design, scale, int(design.intercept)
        kind = FITTERS[design.family.fitter(scale)]
        weights = design.response.weights / (scale or 1.0)
        fixed, candidates = design.columns_of(always), design.columns_of(free)
        X, _, plain = kind.geometry(design, standardise(design, fixed, weights)[0], weights)
        lost = _aliased(X * np.sqrt(plain), len(plain))
        lost |= np.cumsum(~lost) > len(plain)  # The base can be no more than saturated.
        aliased, fixed = list(fixed[lost[lead:]]), fixed[~lost[lead:]]
        self.n_base = lead + len(fixed)
        columns = np.concatenate([fixed, candidates])
        X, centre, length = standardise(design, columns, weights)
        starts = np.cumsum([0, *np.diff(design.starts)[list(free)]], dtype=np.int64)
        position = np.append(np.arange(lead), columns + lead)
        self.layout = Layout(self.n_base, starts, position, centre * lead, length)

        own = kind.geometry(design, X, weights)
        squares = reduce(*own, self.n_base, design.intercept, overwrite=kind.is_exact)
        given = Standardised(design, self.layout, X, weights, squares, scale is not None)
        self.fitter = kind(given)
        self.columns = squares.columns[:-1]
        lost = _aliased(self.columns, squares.max_rank)
        self.rank = min(int((~lost).sum()), squares.max_rank)
        self.aliased = [design.names[lead + column] for column in [*aliased, *candidates[lost]]]

    @cached_property
    def has_finite_maximum(self) -> bool:
        """Whether the full model has one. If so, every model has."""
        fitter = self.fitter
        if not fitter.has_extreme_rows:
            return True
        if self.rank == fitter.squares.max_rank:  # It can give any row any mean.
            return False
        return fitter.full_status() == CONVERGED

    @cached_property
    def _null_intercept(self) -> float:
        if not self._design.intercept:
            return 0.0
        null = Regression(self._design, [], [], self.scale).fitter
        return float(estimates(null.fit(set_of([], 0)))[0])

    def null_fitter(self, newton: Fitter, nodes: Sequence[Array]) -> Fitter:
        """Turn this design's fitter into that for a prior under the null model's information."""
        assert isinstance(newton, NewtonFitter)
        return NullFitter(newton, nodes, self._null_intercept, self.n)

    def pearson(self, model: Array) -> tuple[float, float, float]:
        """Give a model's Pearson statistic, its degrees of freedom, and its separated rows."""
        design, fits = self._design, self.fitter.maximise(model)
        family, response, lead = design.family, design.response, int(design.intercept)
        if fits.stats[0, STATUS] == FAILED:
            return math.nan, 0.0, 0.0
        beta = estimates(fits)
        linear = beta[:lead].sum() + beta[lead:] @ design.X[fits.position[lead:] - lead]
        mean = family.link.mean(np.clip(linear + design.offset, -700, 700))
        variance = np.maximum(family.variance(mean, family.fixed_dispersion), 1e-300)
        rows = design.source.vectors.get("freq_weights", np.ones(design.rows))
        parts = response.weights * (response.y - mean) ** 2 / variance
        spare = rows.sum() - self.n_base - fits.stats[0, RANK]
        settled = (fits.stats[0, STATUS] == SEPARATED) & (parts < _SETTLED * parts.mean())
        return float(parts.sum()), float(spare), float(rows @ settled)

    @property
    def notices(self) -> list[Notice]:
        spare = [name for name in self.aliased if self._design.is_spare(name)]
        real = [name for name in self.aliased if name not in spare]
        aliased = (
            f"Aliased with earlier columns: {listing(real)}. Models are scored by rank, and a "
            "column's coefficient is 0 in those where it adds nothing."
        )
        spline = f"A spline's columns add up to 1, so the intercept stands in for {listing(spare)}."
        return [Notice(aliased, CollinearityWarning)] * bool(real) + [Notice(spline)] * bool(spare)


def standardise(design: Design, columns: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Put any intercept before some columns of length 1, centred if the model has a level."""
    lead = int(design.intercept)
    X = np.ones((lead + len(columns), design.rows))
    centre, length = np.zeros(len(X)), np.ones(len(X))
    step = max(1, 2**18 // design.rows)
    for start in range(0, len(columns), step):
        own, chosen = slice(lead + start, lead + start + step), columns[start : start + step]
        block = X[own]
        np.take(design.X, chosen, axis=0, out=block, mode="clip")
        centre[own] = block @ (weights / weights.sum()) * design.has_level
        block -= centre[own, None]
        block[design.idle[chosen]] = 0
        # Scale first by a power of two, so that squares neither overflow nor underflow.
        size = 2.0 ** np.frexp(np.maximum(block.max(axis=1), -block.min(axis=1)))[1]
        block /= size[:, None]
        norm = np.sqrt(np.einsum("ij,ij,j->i", block, block, weights))
        norm[norm == 0] = 1
        block /= norm[:, None]
        length[own] = size * norm
    return X, centre, length


@kernel
def _find_basis(Z: Array, max_rank: int, L: Array, kept: Array) -> int:
    return orthogonalise(Z, len(Z), ALIAS_TOLERANCE, max_rank, L, kept)


def _aliased(columns: Array, max_rank: int) -> Array:
    """Mark the columns that earlier ones explain, other than by filling all the dimensions."""
    lost, head = np.zeros(len(columns), dtype=bool), min(len(columns), max_rank)
    if head and np.abs(np.diag(lower_factor(columns[:head]))).min() < 1e-6:
        L, kept = np.empty((head + 1, head + 1)), np.empty(head + 1, np.int64)
        for count in sorted({min(4 * head, len(columns)), len(columns)}):  # A few usually do.
            expect(3e-6 * count * head)
            if (rank := _find_basis(columns[:count].copy(), max_rank, L, kept)) == max_rank:
                break
        lost[: kept[rank - 1] if rank == max_rank else len(columns)] = True
        lost[kept[:rank]] = False
    if len(columns) > max_rank > 2:
        # Copies have the same projection on any direction, up to sign.
        probes = np.abs(columns @ np.random.default_rng(0).normal(size=(columns.shape[1], 3)))
        lost |= pd.DataFrame(probes.round(8)).duplicated().to_numpy() | (probes.max(axis=1) < 1e-9)
    return lost
