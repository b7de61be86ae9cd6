"""What the fitters of mixed models share: starting values, the surrogate, and a model's points."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from ..._compile import Array, Bound
from ...design.random_effects import RandomPart
from ...design.random_terms import single_rows
from ...numerics.bits import set_of, unpack
from ...numerics.linalg import scatter_inverse
from ..base import NANOSECOND, Fitter, NodesByRank, Standardised
from ..batch import standardised, store
from ..nodes import Nodes, tabulated
from ..squares import Squares, reduce
from ..statistics import CONVERGED, LOGLIK, N_STATISTICS, STATUS
from .cholesky import envelope_size
from .joint import EffectsPrecision, Joint, times_effects
from .parameters import DispersionAxis, Parameters, covariance_at, roots_at
from .points import MixedFit, fill_points, fit_mixed, new_points
from .quadrature import USED, Plan
from .rules import lattice, stencil
from .structure import Structure, as_sparse, for_each_group, rows_at

F = TypeVar("F", bound="MixedFitter")

_FIRST_SD = 0.3  # A guess at each coordinate's posterior sd, before any model is fitted.
#: The full model gives the starting values while it has this many rows for each column, and is
#: cheap up to this many columns.
_ROWS_PER_COLUMN, _MAX_FULL_COLUMNS = 5, 100
#: These kernels take so many times as long to compile as most, so interpreting is worth it longer.
_COMPILING = 4
_STENCILS = 3  # The usual number in a fit, for predicting its time.


@dataclass(frozen=True)
class ModelPoints:
    """One model's posterior as m weighted points. It has k columns, and rank r. See `Points`."""

    stats: Array
    columns: Array  # (k,) Among the standardised columns.
    position: Array  # (k,) Among the design's coefficients.
    T: Array  # (r, r)
    basis: Array  # (k, r) From the orthonormal basis to the standardised columns' coefficients.
    directions: Array  # (k, r) From it to the user's.
    x: Array  # (m, coordinates)
    weights: Array  # (m,)
    dispersion: Array  # (m,)
    precision: Array  # (m,)
    mean: Array  # (m, r)
    covariance: Array  # (m, r, r)
    root: Array  # (coordinates, coordinates) Of the covariance of x, by the normal approximation.
    log_dispersion_slope: Array  # (coordinates,) Its regression on x, over all the points tried.


class MixedDraw(NamedTuple):
    position: Array  # (k,) In the design.
    coefficients: Array  # (k,) On the user's scale.
    effects: Array
    precision: Array  # (q, q) Of the effects' prior.
    dispersion: float


class MixedFitter(Fitter):
    """It maximises over the variance parameters, until `with_priors` supplies a prior on g.

    A subclass sets `X`, `structure` and `parameters`, and then calls `_start`.
    """

    is_local, under_separation = True, "a unit-information prior"
    #: The points of the lattice rule, by the number of coordinates. The last serves for any more.
    _LATTICE_POINTS: ClassVar[tuple[int, ...]]
    _STRICTNESS: ClassVar[float]  # See `Plan`.
    X: Array  # (columns, rows) Standardised.
    structure: Structure
    parameters: Parameters
    _weights: Array  # (rows,)
    _prior_on_g: Nodes = tabulated([np.zeros((2, 1))])  # Unused by a fitter that maximises.

    def _set_up(self, given: Standardised, independent: Fitter) -> None:
        random = given.design.random
        assert random is not None
        self.layout = independent.layout
        self._independent = independent
        self.base_dof = independent.base_dof
        self.estimates_dispersion = independent.integrates_dispersion or self.base_dof < np.inf
        self.integrates_dispersion, self._n = self.estimates_dispersion, given.design.response.nobs
        self._tolerance, self._max_rank = given.squares.tolerance, independent.squares.max_rank
        for owner in random.owners[~random.is_slope] if self.estimates_dispersion else ():
            if (grouping := random.groupings[owner]).size == given.design.rows:
                raise single_rows(grouping.label, "the rows, which this family estimates too")

    def _parameters(
        self, given: Standardised, Z: Array, information: Array, axis: DispersionAxis, scale: float
    ) -> Parameters:
        """Z is (q, the design's rows), and `information` has a rough value for each of our rows."""
        assert given.design.random is not None
        first = np.array([column.first for column in given.design.random.columns])
        last = np.searchsorted(first, first, side="right") - 1
        per_group = (
            self.structure.rows.values**2 @ information / np.diff(self.structure.place_start)
        )
        moments = (Z * given.design.response.counts) @ Z.T / self._n
        unit = np.maximum(per_group, scale**-2) ** -0.5
        return Parameters(True, first, last, scale, unit, moments, axis)

    def _bind(self, plan: Plan) -> Bound:
        """Give the implementation of POINTS."""
        raise NotImplementedError

    def joint(self, points: ModelPoints, j: int) -> Joint:
        """Give the posterior of the coefficients and the effects at one of a model's points."""
        raise NotImplementedError

    def _dispersion_start(self) -> list[float]:
        return []

    def _nanoseconds_per_point(self, k: float) -> float:
        raise NotImplementedError

    def effects_scale(self, dispersion: Array) -> Array:
        """Give what multiplies the standard deviations of `roots`."""
        return np.ones_like(dispersion)

    def _use(self, plan: Plan) -> None:
        about = (
            self.layout.n_base,
            self.estimates_dispersion,
            0.0 if plan.maximises else 1 / self.base_dof,
        )
        self._fit = MixedFit(self._bind(plan), plan, *about)
        self.fit_one = Bound(fit_mixed, self._fit)

    def _first_plan(self) -> Plan:
        maximises, first = self.parameters.maximises, self.parameters.first
        # Each sd starts near twice the standard error of a group's effect, with no correlations.
        centre = [
            (b == c) * (1.5 if maximises else 0.75)
            for c, a in enumerate(first)
            for b in range(a, c + 1)
        ]
        d = len(centre := centre + self._dispersion_start())
        count = self._LATTICE_POINTS[min(d, len(self._LATTICE_POINTS)) - 1]
        rule = stencil(d, True)[0] if maximises else lattice(d, count)
        return Plan(
            maximises,
            np.array(centre),
            _FIRST_SD * np.eye(d),
            *stencil(d, maximises),
            rule,
            self._STRICTNESS,
        )

    def _start(self) -> ModelPoints:
        """Fit a model from a neutral start, and start every other from there."""
        count, columns = len(self.layout.starts) - 1, len(self.X)
        self._is_narrow = False
        self._use(plan := self._first_plan())
        is_cheap = columns <= min(
            (self._max_rank + self.layout.n_base) / _ROWS_PER_COLUMN, _MAX_FULL_COLUMNS
        )
        self.expect(2, columns if is_cheap else 0)
        pilot = self.points(set_of(range(count), count)) if is_cheap else None
        if pilot is None or pilot.stats[STATUS] != CONVERGED or pilot.stats[LOGLIK] == -np.inf:
            pilot = self.points(set_of([], count))
        if pilot.stats[LOGLIK] == -np.inf:
            raise ValueError(
                "The base model (the intercept, the terms in always= and the random terms) could "
                "not be fitted. Check for extreme values, or use fewer random terms."
            )
        self._is_narrow = len(pilot.weights) <= len(plan.stencil.weights)
        self._use(plan._replace(centre=pilot.weights @ pilot.x, root=pilot.root))
        return pilot

    def with_priors(self: F, normal: bool, nodes: NodesByRank | None) -> F:
        if nodes is None:
            return self
        other = copy.copy(self)
        other._independent = self._independent.with_priors(normal, None)
        other.parameters = self.parameters._replace(maximises=False)
        other._prior_on_g = tabulated(nodes())
        other._start()
        return other

    def with_columns(self: F, columns: Array, values: Array) -> F:
        other = copy.copy(self)
        other._independent = self._independent.with_columns(columns, values)
        other._take_columns(columns, values)
        other._use(self._fit.plan)
        return other

    def _take_columns(self, columns: Array, values: Array) -> None:
        """Replace, without changing them in place, the arrays that depend on these columns."""
        raise NotImplementedError

    def draw(self, model: Array, rng: np.random.Generator) -> MixedDraw:
        """Draw one model's parameters and random effects from their posterior."""
        points = self.points(model)
        j = rng.choice(len(points.weights), p=points.weights / points.weights.sum())
        joint = self.joint(points, j)
        dof = self.base_dof if not self.parameters.maximises else np.inf
        coefficients, effects = joint.draw(1, rng)
        # Only a Gaussian error variance has been integrated out at a point.
        is_averaged = dof < np.inf and not self.parameters.dispersion.saturated.size
        stretch = (dof - 2) / rng.chisquare(dof) if is_averaged else 1.0
        about = self._precision_at(points, j), points.dispersion[j] * stretch
        return MixedDraw(points.position, points.directions @ coefficients[0], effects[0], *about)

    def with_unit_information(self: F) -> F:
        """Give a fitter that integrates, under the g-prior with g = n."""
        return self.with_priors(self.base_is_separated, lambda: [np.log([[self._n], [1.0]])])

    def points(self, model: Array) -> ModelPoints:
        """Fit one model, and keep the points that have weight."""
        starts, n_base = self.layout.starts, self.layout.n_base
        free = np.flatnonzero(np.repeat(unpack(model, len(starts) - 1)[0], np.diff(starts)))
        k, stats = n_base + len(free), np.zeros(N_STATISTICS)
        points = new_points(self._fit.plan, k)
        r, search = fill_points(self._fit, free, stats, points), points.search
        used = np.flatnonzero(search.values[: search.state[USED]] > 0)
        basis, position, directions = np.zeros((k, k)), np.empty(k, np.int64), np.empty(k * k)
        scatter_inverse(points.T, r, points.kept, basis)
        store(self.layout, free, basis.copy(), position, directions)
        lower = np.tril(points.covariance[used, :r, :r])
        return ModelPoints(
            stats,
            np.append(np.arange(n_base), n_base + free),
            position,
            np.tril(points.T[:r, :r]),
            basis[:, :r],
            directions.reshape(k, k)[:, :r],
            search.x.T[used],
            search.values[used],
            points.dispersion[used],
            points.precision[used],
            points.mean[used, :r],
            lower + np.tril(lower, -1).swapaxes(1, 2),
            np.tril(search.root),
            _slope(search.x.T[used], np.log(points.dispersion[used])),
        )

    def roots(self, x: Array, dispersion: Array) -> Array:
        """Give the Cholesky factors, as (m, q, q), of the standardised effects' covariance."""
        q = len(self.parameters.unit)
        roots = np.zeros((q, q, len(x)))
        with np.errstate(all="ignore"):
            roots_at(self.parameters, x.T, roots, np.empty(len(x)))
        return np.moveaxis(roots * self.effects_scale(dispersion), 2, 0)

    def _precision_at(self, points: ModelPoints, j: int) -> Array:
        roots = np.moveaxis(self.roots(points.x[[j]], points.dispersion[[j]]), 0, 2)
        return covariance_at(self.parameters, self.structure.place_start, roots, 0).precision

    def _surrogate(self, points: ModelPoints, joint: Joint) -> tuple[Squares, float]:
        """Give generalised least squares about a posterior, and its gain. See `Likelihood`.

        A column is replaced by its residual from the groups' effects, followed by those effects,
        scaled so that their squares are the prior's penalty.
        """
        X, structure, weight = self.X, self.structure, joint.weight
        eta = (points.basis @ joint.coefficients) @ X[points.columns]
        eta += times_effects(structure.rows, joint.effects)
        typical, Z = weight.sum() / self._weights.sum(), as_sparse(structure, structure.rows)
        weight = np.maximum(weight, 1e-6 * typical * self._weights)
        working = eta + joint.score / np.where(weight > 0, weight, 1)
        columns = np.vstack([X, working * np.sqrt(typical)])
        precision = self._precision_at(points, int(points.weights.argmax()))
        effects = EffectsPrecision(structure, weight, precision).solve((columns * weight) @ Z)
        penalty = effects @ for_each_group(structure, np.linalg.cholesky(precision))
        whitened = np.hstack([(columns - effects @ Z.T) * np.sqrt(weight), penalty]) / np.sqrt(
            typical
        )
        ones, n_base = np.ones(whitened.shape[1]), self.layout.n_base
        squares = reduce(whitened[:-1], whitened[-1], ones, n_base, intercept=False)
        return squares._replace(max_rank=self._max_rank, tolerance=self._tolerance), typical**-0.5

    def near(self, coefficients: Array, best: Array) -> Fitter:
        other, points = copy.copy(self), self.points(best)
        if len(points.weights):  # Only the surrogate moves, so a fit never depends on the search.
            other.squares, _ = self._surrogate(
                points, self.joint(points, int(points.weights.argmax()))
            )
        return other

    def random_part(self, model: Array, random: RandomPart) -> tuple[Array, float]:
        """Give the random part of the design's predictors at a model's maximum, and its dof."""
        joint = self.joint(points := self.points(model), 0)
        effects = joint.effects - (points.mean[0] - joint.coefficients) @ joint.covariance.slopes
        dof = joint.weight @ joint.covariance.effects.variances(self.structure.rows)
        rows = rows_at(self.structure, random.standardised(random.slopes), random.groups)
        return times_effects(rows, effects), float(dof)

    def effects_response(self, joint: Joint, change: Array) -> Array:
        """Give the change in the effects' means when all the user's coefficients change so."""
        linear = standardised(self.layout, change[self.layout.position]) @ self.X
        sums = (joint.weight * linear) @ as_sparse(self.structure, self.structure.rows)
        return -joint.covariance.effects.solve(sums[None])[0]

    def joint_seconds(self, k: float) -> float:
        """Predict the time of `joint`, and of the variances of the fitted rows."""
        links = len(self.structure.link_rest) / self.structure.groups
        rows = self.X.shape[1] * len(self.structure.owners) * (10 * k + 2 * links)
        return 5e-4 + (rows + 10 * self._factor_nanoseconds()) * NANOSECOND

    def _points_per_fit(self) -> float:
        plan = self._fit.plan
        rest = 0 if self._is_narrow or plan.maximises else len(plan.lattice.weights)
        return _STENCILS * (1 + plan.maximises) * len(plan.stencil.weights) + rest

    def _factor_nanoseconds(self) -> float:
        structure = self.structure
        links = np.diff(structure.link_start)
        lengths = np.arange(len(structure.first)) - structure.first
        first = structure.groups * structure.width**2 * (3 + structure.width)
        return float(first + structure.width * (links @ links) / 2 + lengths @ lengths / 10)

    def seconds(self, columns: float) -> float:
        k = columns + self.layout.n_base
        return self._points_per_fit() * self._nanoseconds_per_point(k) * NANOSECOND

    def interpreted_seconds(self, columns: float) -> float:
        structure, k = self.structure, columns + self.layout.n_base
        loops = len(structure.link_rest) * (k + 4) * 1e-6 + envelope_size(structure) * 3e-6
        python = self._points_per_fit() * self._interpreted_per_point(k, loops)
        return (python + self.seconds(columns)) / _COMPILING

    def _interpreted_per_point(self, k: float, loops: float) -> float:
        """`loops` is the time of the Python loops in one factorisation and its solves."""
        raise NotImplementedError


def _slope(x: Array, y: Array) -> Array:
    if len(x) < 2:
        return np.zeros(x.shape[1])
    return np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(), rcond=None)[0]
