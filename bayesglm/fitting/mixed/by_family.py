"""The fitters of mixed models: for the Gaussian family, and for the others."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._compile import Array, Bound, loop
from ...numerics.bits import set_of
from ...numerics.vector import SIMD_BLOCK
from ..base import NANOSECOND, Fitter, Standardised
from ..classes.ordinal import OrdinalFitter
from ..classes.wide_gaps import widen
from ..dispersion.fitter import DispersionFitter
from ..dispersion.grid import x_of
from ..newton.glm import GLMFitter, evaluate_rows
from ..objective import Nuisance, evaluate
from ..posterior_mode.fitter import CEILING
from ..posterior_mode.integrate import ModeProblem, base_precision_in
from ..posterior_mode.precision import null_information
from ..skew.smoothing import Smoothed, smoothed_rows
from ..skew.variational import nearest_normal
from .cholesky import cross_products, new_blocks
from .fitter import MixedFitter, ModelPoints
from .gaussian import GaussianMixed, gaussian_points
from .glm import MixedGLM, glm_points
from .joint import EffectsPrecision, GroupedNormals, Joint, JointCovariance, times_effects
from .marginal import GroupedRows, by_laplace, by_quadrature
from .parameters import DispersionAxis
from .quadrature import Plan
from .rules import effect_rule
from .structure import as_sparse, structure_of

_ROUNDING = 1e-22  # Of the total sum of squares. A smaller residual has no direction.
#: The choices for the number of points for a group's effect. The least is taken whose error in the
#: log-likelihood is below a fixed amount plus an amount for each group, which models largely share.
_EFFECT_POINTS = (5, 7, 11, 15, 21, 31, 45, 61, 91)
_FIRST_EFFECT_POINTS = 45
_ERROR = 2e-3
_ERROR_PER_GROUP = 2e-5
_WIDER = 1.3  # That error is measured at this multiple of the estimated standard deviation.
#: For predicting the time of a variational fit: its steps, and the time to average one row.
_VARIATIONAL_STEPS, _SMOOTHING_NANOSECONDS = 6, 150


def _fixed_dispersion(value: float) -> DispersionAxis:
    return DispersionAxis(False, value, 0.0, 0.0, np.empty((4, 0)), np.empty((4, 0)))


class GaussianMixedFitter(MixedFitter):
    _LATTICE_POINTS = 17, 89, 307, 761, 1021, 1021, 2039, 4093
    _STRICTNESS = 1.7  # Its points are cheap, and the rest of the fit is exact.

    def __init__(self, given: Standardised, independent: Fitter, null: Array) -> None:
        self._set_up(given, independent)
        design = given.design
        random = given.design.random
        self.X = given.X
        self._weights = given.weights
        assert random is not None
        # The weights have been divided by any known scale, the unit of the effects' variances.
        self._known_sd = math.sqrt(design.response.weights[0] / given.weights[0])
        Z, self._y = random.standardised(random.slopes), design.response.y - design.offset
        self.structure = structure_of(Z, random.groups, random.owners)
        self._relative = self.structure._replace(
            rows=self.structure.rows._replace(values=Z * self._known_sd)
        )
        information = design.response.weights
        self._products, self._mean_weight = new_blocks(self.structure), information.sum() / self._n
        typical_sd = self._mean_weight**-0.5  # So the unit of var_weights does not matter.
        self.parameters = self._parameters(
            given, Z, information, _fixed_dispersion(1.0), typical_sd
        )
        cross_products(self._relative, self._weights, np.empty(design.rows), self._products)
        self._Z = as_sparse(self.structure, self._relative.rows)
        self._sums = np.ascontiguousarray((np.vstack([self.X, self._y]) * self._weights) @ self._Z)
        pilot = self._start()
        self.squares, _ = self._surrogate(pilot, self.joint(pilot, 0))

    def _bind(self, plan: Plan) -> Bound:
        squares = self._independent.squares
        floor = max(
            squares.floor, _ROUNDING * float(squares.columns[-1] @ squares.columns[-1]), 1e-300
        )
        shared = squares._replace(floor=floor), self.structure, self._products, self._sums
        about = self._mean_weight, self._n, self.parameters, plan, self._prior_on_g
        return Bound(gaussian_points, GaussianMixed._make((*shared, *about)))

    def _take_columns(self, columns: Array, values: Array) -> None:
        self.X, self._sums = self.X.copy(), self._sums.copy()
        self.X[columns], self._sums[columns] = values, (values * self._weights) @ self._Z

    def effects_scale(self, dispersion: Array) -> Array:
        return np.sqrt(dispersion) * self._known_sd

    def joint(self, points: ModelPoints, j: int) -> Joint:
        weight, X = self._weights / points.dispersion[j], points.basis.T @ self.X[points.columns]
        structure, mean = self.structure, points.mean[j]
        precision = EffectsPrecision(structure, weight, self._precision_at(points, j))
        residual = self._y - mean @ X
        solved = precision.solve(
            (np.vstack([X, residual]) * weight) @ as_sparse(structure, structure.rows)
        )
        covariance = JointCovariance(
            np.linalg.cholesky(points.covariance[j]).T, solved[:-1], precision
        )
        score = weight * (residual - times_effects(structure.rows, solved[-1]))
        return Joint(mean, solved[-1], covariance, weight, score, False)

    def _nanoseconds_per_point(self, k: float) -> float:
        effects, links = len(self.structure.places), len(self.structure.link_rest)
        solves = k * (effects * (2 + k / 6) + 2 * links + len(self._products.rest) / 3)
        return 6000 + 800 * k + 25 * k**3 + solves + self._factor_nanoseconds()

    def _interpreted_per_point(self, k: float, loops: float) -> float:
        return 2e-4 + 5e-5 * k + loops


@loop
def _evaluate(
    objective: Bound, X: Array, every: Array, at: Nuisance, work: Array, H: Array
) -> float:
    """Give the log-likelihood of the linear predictor in the one row of X."""
    H[0, 0] = 1.0
    return evaluate(objective, (X, every, H[0, :1], False, at, work, H[1:]))


class GLMMixedFitter(MixedFitter):
    _LATTICE_POINTS = 11, 41, 127, 251, 379, 509, 761, 1021
    _STRICTNESS = 1.0
    _independent: GLMFitter

    def __init__(self, given: Standardised, independent: Fitter, null: Array) -> None:
        self._set_up(given, independent)
        plain, random, self._family = self._independent, given.design.random, given.design.family
        assert random is not None
        self.X = plain.data.X
        self._weights = plain.data.weights
        self._null, self._mean_weight = null, float(given.weights.sum() / self._n)
        self.has_extreme_rows = plain.has_extreme_rows
        self.base_is_separated = plain.base_is_separated
        Z = random.standardised(random.slopes)
        padding = [(0, 0), (0, -len(plain.kept) % SIMD_BLOCK)]
        groups = np.pad(random.groups[:, plain.kept], padding, mode="edge")
        self.structure = structure_of(plain.in_our_rows(Z), groups, random.owners)
        self._dispersion, axis = plain.given.dispersion, _fixed_dispersion(plain.given.dispersion)
        if isinstance(plain, DispersionFitter):
            axis = DispersionAxis(*(getattr(plain.axis, name) for name in DispersionAxis._fields))
        self.parameters = self._parameters(given, Z, plain.information_at_base(), axis, 1.0)
        self._guess = plain.data.quadratic, plain.data.gain
        self._modes = np.zeros(len(self.structure.places))
        pilot = self._start()
        joint = self.joint(pilot, 0)
        self._guess, self._modes = self._surrogate(pilot, joint), joint.effects
        self.squares, self._dispersion = self._guess[0], float(pilot.dispersion[0])
        self._use(self._fit.plan)

    def _start(self) -> ModelPoints:
        """Also choose the rule. The groups' variance is usually greatest in one of these models."""
        self._effect_points = _FIRST_EFFECT_POINTS
        pilot = super()._start()
        if len(self.structure.owners) == 1:
            base = self.points(set_of([], len(self.layout.starts) - 1))
            self._effect_points = max(
                self._points_needed(p) for p in (pilot, base) if len(p.weights)
            )
            self._use(self._fit.plan)
        return pilot

    def _take_columns(self, columns: Array, values: Array) -> None:
        self.X = self._independent.data.X

    def _marginal(self, count: int) -> Bound:
        rows = GroupedRows(self._independent.rows, self.structure, effect_rule(count))
        return Bound(by_quadrature if len(self.structure.owners) == 1 else by_laplace, rows)

    def _points_needed(self, fit: ModelPoints) -> int:
        linear = (fit.basis @ fit.mean[0]) @ self.X[fit.columns]
        at = Nuisance(
            float(fit.dispersion[0]), self._precision_at(fit, 0) / _WIDER**2, self._modes.copy()
        )

        def loglik(count: int) -> float:
            work = np.empty((3, len(linear))), np.empty((5, 3))
            return _evaluate(self._marginal(count), linear[None], np.zeros(1, np.int64), at, *work)

        exact, allowed = loglik(_EFFECT_POINTS[-1]), _ERROR + _ERROR_PER_GROUP * len(self._modes)
        count = _EFFECT_POINTS[-1]
        for fewer in _EFFECT_POINTS[-2::-1]:  # Downwards, as an error can cross zero by chance.
            if not abs(loglik(fewer) - exact) < allowed:
                break
            count = fewer
        return count

    def _dispersion_start(self) -> list[float]:
        if not isinstance(self._independent, DispersionFitter):
            return []
        axis = self._independent.axis
        x = x_of(axis, self._dispersion)
        if axis.is_scale:
            return [x]
        x = max(x, 0.5)  # Away from 0, where the slope vanishes.
        return [x if self.parameters.maximises else -float(special.ndtri(math.exp(-x)))]

    def _bind(self, plan: Plan) -> Bound:
        plain, (quadratic, gain) = self._independent, self._guess
        likelihood = plain.data._replace(quadratic=quadratic, gain=gain)
        prior = null_information(plain, self._null)
        rows = ModeProblem(likelihood, prior, self._prior_on_g, math.log(CEILING * self._n))
        starts = self.structure.place_start, self._modes, self._dispersion
        about = self._n, self._mean_weight, self.parameters, plan
        marginal = self._marginal(self._effect_points)
        marginal = marginal if plan.maximises else plain.for_laplace(marginal)
        return Bound(glm_points, MixedGLM._make((rows, marginal, *starts, *about)))

    def joint(self, points: ModelPoints, j: int) -> Joint:
        plain, n_base, r = self._independent, self.layout.n_base, len(points.T)
        prior = points.precision[j] * np.eye(r)
        prior[:n_base, :n_base] = base_precision_in(
            plain.base_roots, plain.data.base_prior.lead, points.T
        )
        X = points.basis.T @ self.X[points.columns]
        normals = GroupedNormals(self.structure, X, prior, self._precision_at(points, j))
        start = np.append(points.mean[j], self._modes_at(points, j))[None]
        return self._normal(normals, start, points.dispersion[[j]])

    def _normal(self, normals: GroupedNormals, start: Array, dispersion: Array) -> Joint:
        """Give the variational normal, whose fitted means are right where events are few."""
        rows_of, r = self._independent.rows, len(normals.X)

        def smooth(_: Array, loc: Array, variance: Array) -> Smoothed:
            return smoothed_rows(self._family, rows_of, dispersion, loc, variance)

        with np.errstate(over="ignore", invalid="ignore"):  # In steps that are then refused.
            mean, root, failed = nearest_normal(smooth, normals, start)
            rows = smooth(root, normals.predictor(mean), normals.variance(root))
        covariance, information = root[0].covariance, rows.information[0]
        return Joint(
            mean[0, :r], mean[0, r:], covariance, information, rows.score[0], bool(failed[0])
        )

    def _modes_at(self, points: ModelPoints, j: int) -> Array:
        linear = (points.basis @ points.mean[j]) @ self.X[points.columns]
        at = Nuisance(
            float(points.dispersion[j]), self._precision_at(points, j), self._modes.copy()
        )
        work = np.empty((3, len(linear))), np.empty((5, 3))
        _evaluate(self._marginal(1), linear[None], np.zeros(1, np.int64), at, *work)
        return at.modes

    def joint_seconds(self, k: float) -> float:
        rows = len(self._weights) * (_SMOOTHING_NANOSECONDS + 20 * k)
        return _VARIATIONAL_STEPS * (super().joint_seconds(k) + rows * NANOSECOND)

    def _passes(self) -> float:
        return 3 + (self._effect_points if len(self.structure.owners) == 1 else 2)

    def _nanoseconds_per_point(self, k: float) -> float:
        q, row = len(self.structure.owners), self._family.likelihood.nanoseconds
        rows = len(self._weights) * (self._passes() * (row + 2 * k + 3 * q * q) + k * k / 4)
        return 20_000 + 3 * (rows + 5 * self._factor_nanoseconds())

    def _interpreted_per_point(self, k: float, loops: float) -> float:
        return 3e-3 + 3 * (
            self._passes() * 1e-4 + 3 * loops + 5e-6 * len(self._weights) * (loops > 0)
        )


class OrdinalMixedFitter(GLMMixedFitter):
    _independent: OrdinalFitter

    def _normal(self, normals: GroupedNormals, start: Array, dispersion: Array) -> Joint:
        """Give Laplace's normal, as two rows of one observation cannot be averaged separately."""
        (likelihood, offset, _), r = self._independent.rows, len(normals.X)
        (weight, score), eta = np.empty((2, len(offset))), normals.predictor(start)[0] + offset
        evaluate_rows(likelihood, 1.0, eta, weight, score)
        thresholds = self._independent.thresholds
        for j in range(len(thresholds.sides)):
            widen(thresholds, j, eta, weight)
        (root,) = normals.factorised(normals.precision(weight))
        return Joint(start[0, :r], start[0, r:], root.covariance, weight, score, False)
