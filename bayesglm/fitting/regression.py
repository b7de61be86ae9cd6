"""Prepare a design for the kernels: standardise it, compress it, and find what is aliased."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import CollinearityWarning

from .._compile import Array
from .._messages import Notice, listing
from ..design.design import Design
from ..design.precision import precision_of
from ..families.base import Fit
from ..numerics.bits import set_of
from ..numerics.linalg import ALIAS_TOLERANCE
from . import aliasing
from .base import Fitter, Standardised
from .batch import Layout, estimates
from .by_name import FITTERS, MIXED_FITTERS
from .mixed.fitter import MixedFitter
from .squares import Squares, reduce
from .statistics import CONVERGED, FAILED, FITTED_DISPERSION, RANK, SEPARATED, STATUS

_MAX_ETA = 230.0  # A variance function takes up to the cube of its exponential.
_PERFECT = 1e-8  # Of a typical squared residual. A fit leaves far less in a separated row.


class Regression:
    """A design in the kernels' form, with its family's fitter.

    `tolerance` has each column's tolerance for aliasing. Unless it is given, it is found from
    the precision of the data.
    """

    def __init__(
        self,
        design: Design,
        always: Sequence[int],
        free: Sequence[int],
        scale: float | None,
        tolerance: Array | None = None,
    ) -> None:
        self.n, self.n_columns = (
            design.family.sample_size(design.response),
            len(design.coefficient_terms),
        )
        self._design, self.free, self.scale, lead = design, list(free), scale, int(design.intercept)
        self.limits_g = design.family.has_classes
        self._precision = precision_of(design) if tolerance is None else None
        usual = np.full(len(design.names), ALIAS_TOLERANCE)
        self.tolerance = usual if tolerance is None else tolerance
        kind = FITTERS[design.family.fitter(scale)]
        weights = design.response.weights / (scale or 1.0)

        fixed, candidates = design.columns_of(always), design.columns_of(free)
        lost = self._aliased_in_base(kind, fixed, weights)
        aliased, fixed = list(fixed[lost]), fixed[~lost]
        n_base = lead + len(fixed)

        columns = np.concatenate([fixed, candidates])
        X, centre, length = standardise(design, columns, weights)
        starts = np.cumsum([0, *np.diff(design.starts)[self.free]], dtype=np.int64)
        position = np.append(np.arange(lead), columns + lead)
        self._by_column = Layout(n_base, starts, position, centre * lead, length)
        geometry = kind.geometry(design, X, weights)
        overwrite = kind.is_exact and not (design.random or design.source.imputed)
        squares = reduce(*geometry, n_base, design.intercept, overwrite)
        self._squares = squares = squares._replace(tolerance=self._free_tolerance(squares))
        given = Standardised(design, self._by_column, X, weights, squares, scale is not None)
        #: The fitter that takes the rows as independent, even if the design has random effects.
        self.independent, self._for_mixed = kind(given), given if design.random else None
        self.layout, self.n_base = self.independent.layout, self.independent.layout.n_base
        lost = aliasing.aliased(squares.columns[:-1], squares.tolerance, squares.max_rank)
        self.rank = min(int((~lost).sum()), squares.max_rank) * self.layout.per_column
        self.aliased = [design.names[lead + column] for column in [*aliased, *candidates[lost]]]

    @cached_property
    def fitter(self) -> Fitter:
        if self._for_mixed is None:
            return self.independent
        kind = MIXED_FITTERS[self._design.family.fitter(self.scale)]
        return kind(self._for_mixed, self.independent, self.null_estimates)

    def _aliased_in_base(self, kind: type[Fitter], fixed: Array, weights: Array) -> Array:
        design, lead = self._design, int(self._design.intercept)
        X, _, plain = kind.geometry(design, standardise(design, fixed, weights)[0], weights)
        X, places = X * np.sqrt(plain), np.append(np.arange(lead), fixed + lead)
        if self._precision is not None:
            precision = self._precision.only(places)
            self.tolerance[places] = aliasing.tolerances(X, precision, len(plain))
        lost = aliasing.aliased(X, self.tolerance[places], len(plain))
        lost |= np.cumsum(~lost) > len(plain)  # The base can be no more than saturated.
        return lost[lead:]

    def _free_tolerance(self, squares: Squares) -> Array:
        places, n_base = self._by_column.position, self._by_column.n_base
        if self._precision is not None and self._precision.errors.any():
            base = np.pad(squares.base, [(0, 0), (0, squares.columns.shape[1])])
            whole = np.block([[base], [squares.cross[:-1], squares.columns[:-1]]])
            max_rank = n_base + squares.max_rank
            found = aliasing.tolerances(whole, self._precision.only(places), max_rank)
            self.tolerance[places[n_base:]] = found[n_base:]
        return self.tolerance[places[n_base:]]

    def standardised(self, columns: Array, values: Array) -> tuple[Array, Array]:
        """Give the places and standardised values of those of the design's columns that it has."""
        layout, places = self._by_column, np.full(len(self._design.names), -1)
        places[layout.position] = np.arange(len(layout.position))
        places = places[columns + self._design.intercept]
        values, places = values[places >= 0], places[places >= 0]
        return places, (values - layout.centre[places, None]) / layout.length[places, None]

    @cached_property
    def columns(self) -> Array:
        """The free columns less the base model, scaled so that all have the usual tolerance."""
        columns, tolerance = self._squares.columns[:-1], self._squares.tolerance
        is_usual = (tolerance == ALIAS_TOLERANCE).all()
        columns = columns if is_usual else columns * (ALIAS_TOLERANCE / tolerance)[:, None]
        copies = self.layout.per_column
        return columns if copies == 1 else np.kron(columns, np.eye(copies))

    @property
    def inestimable(self) -> list[int]:
        """The free terms that add nothing to the base model."""
        columns, tolerance = self._squares.columns[:-1], self._squares.tolerance
        adds = np.einsum("ij,ij->i", columns, columns) > tolerance**2
        added = np.diff(np.append(0, np.cumsum(adds))[self._by_column.starts])
        return [self.free[number] for number in np.flatnonzero(added == 0)]

    @cached_property
    def has_finite_maximum(self) -> bool:
        """Whether the full model has one. If so, every model has."""
        fitter = self.independent
        if not fitter.has_extreme_rows:
            return True
        if self.rank == fitter.squares.max_rank:  # It can give any row any mean.
            return False
        return fitter.full_status() == CONVERGED

    @cached_property
    def null_estimates(self) -> Array:
        """Those of the model that has no terms: any intercept, and any thresholds."""
        if not self._design.intercept:
            return np.zeros(0)
        null = Regression(self._design, [], [], self.scale, self.tolerance).independent
        return estimates(null.fit(set_of([], 0)))

    def maximum(self, model: Array) -> Fit:
        """Fit one model by maximum likelihood."""
        design, fits = self._design, self.fitter.maximise(model)
        family, response, (stats,) = design.family, design.response, fits.stats
        rest, groups_dof = design.offset, 0.0
        if design.random and stats[STATUS] != FAILED:
            assert isinstance(self.fitter, MixedFitter)
            random_part, groups_dof = self.fitter.random_part(model, design.random)
            rest = rest + random_part
        limit, order = (
            np.inf if family.link.averages_linear else _MAX_ETA,
            np.argsort(fits.position),
        )
        terms = np.setdiff1d(design.coefficient_terms[fits.position], -1)
        columns = np.intersect1d(
            design.columns_of(terms), self._by_column.position - design.intercept
        )
        mean = design.coefficients.mean(
            lambda eta: family.link.mean(np.clip(eta, -limit, limit)),
            estimates(fits)[order],
            design.with_intercept(design.X[columns]),
            rest,
        )
        dispersion = stats[FITTED_DISPERSION]
        variance = np.maximum(family.variance(mean, dispersion), 1e-300)
        frequency = design.source.vectors.get("freq_weights", np.ones(design.rows))
        rows = response.y, mean, response.weights / frequency, frequency, dispersion
        if stats[STATUS] == FAILED:
            return Fit(*rows, math.nan, 0.0, 0.0)
        parts = response.weights * (response.y - mean) ** 2 / variance
        dof = frequency.sum() - self.n_base - stats[RANK] - groups_dof
        perfect = (stats[STATUS] == SEPARATED) & (parts < _PERFECT * parts.mean())
        return Fit(*rows, float(parts.sum()), float(dof), float(frequency @ perfect))

    @property
    def notices(self) -> list[Notice]:
        spare = [name for name in self.aliased if self._design.is_spare(name)]
        real = [name for name in self.aliased if name not in spare]
        how = ", up to the rounding of the data" * bool((self.tolerance > ALIAS_TOLERANCE).any())
        aliased = (
            f"Aliased with earlier columns{how}: {listing(real)}. Models are scored by rank, and a "
            "column's coefficient is 0 in those where it adds nothing."
        )
        spline = f"A spline's columns add up to 1, so the intercept stands in for {listing(spare)}."
        return [Notice(aliased, CollinearityWarning)] * bool(real) + [Notice(spline)] * bool(spare)


def standardise(design: Design, columns: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Put any intercept before some columns of length 1, centred if the model has a constant."""
    lead = int(design.intercept)
    X = np.ones((lead + len(columns), design.rows))
    centre, length = np.zeros(len(X)), np.ones(len(X))
    step = max(1, 2**18 // design.rows)
    for start in range(0, len(columns), step):
        rows, chosen = slice(lead + start, lead + start + step), columns[start : start + step]
        block = X[rows]
        np.take(design.X, chosen, axis=0, out=block, mode="clip")
        centre[rows] = block @ (weights / weights.sum()) * design.has_constant
        block -= centre[rows, None]
        block[design.idle[chosen]] = 0
        # Scale first by a power of two, so that squares neither overflow nor underflow.
        size = 2.0 ** np.frexp(np.maximum(block.max(axis=1), -block.min(axis=1)))[1]
        block /= size[:, None]
        norm = np.sqrt(np.einsum("ij,ij,j->i", block, block, weights))
        norm[norm == 0] = 1
        block /= norm[:, None]
        length[rows] = size * norm
    return X, centre, length
