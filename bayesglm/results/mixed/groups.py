"""The posterior of coefficients and random effects, as a mixture over models and variances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array, expect
from ...design.newdata.new_rows import Chunk
from ...design.random_effects import POPULATION
from ...families.base import Predictive
from ...fitting.mixed.cholesky import envelope_size
from ...fitting.mixed.fitter import MixedFitter, ModelPoints
from ...fitting.mixed.joint import Joint, times_effects
from ...fitting.mixed.structure import Rows, Structure, rows_at
from ...fitting.statistics import DISPERSION, INVERSE_DOF
from ...numerics.mixtures import thinned
from ...scoring.scorer import rounded_dof
from ...search.schedule import Schedule
from ..mixture.linear import Mixture
from .refits import Refits, cumulative_by_variance, fitter_of

#: The components are as many as these limits on their time and on their stored numbers allow.
_SECONDS, _CELLS, _LEAST_COMPONENTS, _MOST_COMPONENTS = 4.0, 2**25, 16, 256
#: Under a log link the mean over groups is exp(variance / 2), whose posterior mean is infinite. So
#: this share of each model's posterior, where the variance is greatest, is left out.
_TRIMMED = 0.01


class _Component(NamedTuple):
    points: ModelPoints
    joint: Joint
    root: Array  # (q, q) Of the effects' covariance.
    uncorrected: Array  # The coefficients' mean before the correction for skew.
    dispersion: float


class GroupDraws(NamedTuple):
    """Draws that go with some of the coefficients."""

    structure: Structure
    effects: Array  # (draws, effects)
    roots: Array  # (components, q, q)
    component: Array  # (draws,)


class GroupMixture(Mixture):
    """Its means are adjusted to `params`, which is averaged over all models.

    If `is_corrected`, they keep the correction for skew, as predictions of the mean need.
    """

    effects: Array  # Their posterior means, for the standardised columns.

    def __init__(self, parts: GroupComponents, params: Array, is_corrected: bool) -> None:
        self._parts, self.size, self.is_corrected = parts, len(parts.weights), is_corrected
        self.failed_weight = parts.failed_weight
        corrected, uncorrected = parts.means(len(params))
        self.mean = params + is_corrected * (corrected - uncorrected)
        self.effects = parts.effects_given(self.mean - corrected)

    def linear(self, chunk: Chunk) -> Array:
        return super().linear(chunk) + times_effects(self._parts.rows(chunk), self.effects)

    def predictive(self, chunk: Chunk, dispersion: float, with_skew: bool) -> Predictive:
        parts = self._parts
        loc, variance, between = parts.project(chunk)
        loc += (self.linear(chunk) - loc @ parts.weights)[:, None]
        # A new group has an effect of its own, whereas a population's mean is an average over them.
        is_population = bool((chunk.groups == POPULATION).all())
        sd = np.sqrt(variance if is_population else variance + between)
        noise = dispersion * parts.noise, np.zeros(self.size)
        return Predictive(
            loc, sd, parts.weights, parts.dof, *noise, None, between if is_population else None
        )

    def draw(self, size: int, rng: np.random.Generator, columns: Array) -> tuple[Array, GroupDraws]:
        coefficients, groups = self._parts.draw(size, rng, len(self.mean))
        return coefficients[:, columns], groups


class GroupComponents:
    def __init__(
        self, fitter: MixedFitter, refits: Refits, trims: bool, schedule: Schedule
    ) -> None:
        self._fitter, self.structure = fitter, (structure := fitter.structure)
        each = [p.weights for p in refits.models]
        tops = [cumulative_by_variance(fitter, points) for points in refits.models]
        if trims and not fitter.parameters.maximises:
            each = [
                w - np.clip(top - (1 - _TRIMMED), 0, w) for w, top in zip(each, tops, strict=True)
            ]
        weights = np.concatenate(
            [share * w / w.sum() for share, w in zip(refits.detailed.weights, each, strict=True)]
        )
        pairs = [
            (i, j) for i, points in enumerate(refits.models) for j in range(len(points.weights))
        ]
        # In order of model, an even sample could take the same point from each of them.
        order = np.argsort(np.concatenate(tops), kind="stable")
        weights, pairs = weights[order], [pairs[at] for at in order]
        k = max(len(points.position) for points in refits.models)
        cells = (
            (k + 3) * len(structure.places) + 2 * envelope_size(structure) + 2 * fitter.X.shape[1]
        )
        most = min(_SECONDS / fitter.joint_seconds(k), _CELLS / cells)
        chosen, self.weights = thinned(
            weights, int(np.clip(most, _LEAST_COMPONENTS, _MOST_COMPONENTS))
        )
        expect(len(chosen) * fitter.interpreted_seconds(k) / 10)

        def component(at: int) -> _Component:
            i, j = pairs[at]
            points = refits.models[i]
            joint = fitter_of(refits.detailed, i).joint(refits.models[i], j)
            (root,) = fitter.roots(points.x[[j]], points.dispersion[[j]])
            return _Component(points, joint, root, points.mean[j], points.dispersion[j])

        self._components = parts = list(schedule.map(component, chosen, fitter.is_compiled))
        stats = np.array([part.points.stats for part in parts])
        self.noise = np.where(stats[:, DISPERSION] > 0, [part.dispersion for part in parts], 1.0)
        self.dof = rounded_dof(stats[:, INVERSE_DOF])
        self.failed_weight = float(self.weights @ [part.joint.failed for part in parts])

    def means(self, width: int) -> Array:
        """Give the coefficients' means with and without the correction for skew, as (2, width)."""
        out = np.zeros((2, width))
        for weight, (points, joint, _, uncorrected, _) in zip(
            self.weights, self._components, strict=True
        ):
            out[:, points.position] += (
                weight * np.array([joint.coefficients, uncorrected]) @ points.directions.T
            )
        return out

    def effects_given(self, shift: Array) -> Array:
        """Give the effects' means if the coefficients' were greater by `shift`."""
        means = sum(
            w * part.joint.effects for w, part in zip(self.weights, self._components, strict=True)
        )
        return means + self._fitter.effects_response(
            self._components[self.weights.argmax()].joint, shift
        )

    def rows(self, chunk: Chunk) -> Rows:
        return rows_at(self.structure, chunk.Z, chunk.groups)

    def project(self, chunk: Chunk) -> Array:
        """Give each row's mean, variance, and variance between groups: (3, rows, components)."""
        rows, new = self.rows(chunk), chunk.Z * (chunk.groups < 0)[self.structure.owners]
        out = np.empty((3, len(self.weights), len(chunk.positions)))
        for c, (points, joint, root, _, _) in enumerate(self._components):
            X = points.directions.T @ chunk.X[points.position]
            out[0, c] = joint.coefficients @ X + times_effects(rows, joint.effects)
            out[1, c] = joint.covariance.variances(X, rows)
            out[2, c] = ((root.T @ new) ** 2).sum(axis=0)
        return np.ascontiguousarray(out.swapaxes(1, 2))

    def draw(self, size: int, rng: np.random.Generator, width: int) -> tuple[Array, GroupDraws]:
        which = np.sort(rng.choice(len(self.weights), size, p=self.weights))
        coefficients = np.zeros((size, width))
        effects = np.empty((size, len(self.structure.places)))
        for c, (points, joint, _, _, _) in enumerate(self._components):
            some = slice(*np.searchsorted(which, [c, c + 1]))
            drawn, effects[some] = joint.draw(some.stop - some.start, rng)
            coefficients[some, points.position] = drawn @ points.directions.T
        return coefficients, GroupDraws(
            self.structure, effects, np.array([c.root for c in self._components]), which
        )
