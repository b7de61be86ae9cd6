"""The joint posterior of the coefficients and the random effects, at given variance parameters.

It is a normal in which the effects are eliminated first: given the coefficients, their covariance
is the inverse of H, and their mean moves linearly with the coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._compile import Array, kernel
from ..skew.variational import inverse_root
from .cholesky import (
    Blocks,
    backward_effects,
    cross_products,
    factorise,
    forward_effects,
    invert,
    new_blocks,
    row_variances,
)
from .structure import Rows, Structure, as_sparse, for_each_group


@kernel
def _factorise(structure: Structure, weight: Array, precision: Array, L: Blocks) -> float:
    cross_products(structure, weight, np.empty(len(weight)), L)
    return factorise(structure, L, precision, L)


@kernel
def _solve(structure: Structure, L: Blocks, vectors: Array, both_ways: bool) -> None:
    for vector in vectors:
        if both_ways:
            forward_effects(structure, L, vector)
        backward_effects(structure, L, vector)


@kernel
def _invert(structure: Structure, L: Blocks, inverse: Blocks) -> None:
    invert(structure, L, inverse)


@kernel
def _variances(structure: Structure, L: Blocks, inverse: Blocks, rows: Rows, out: Array) -> None:
    row_variances(structure, L, inverse, rows, out)


class EffectsPrecision:
    """H = Z'WZ + P, factorised. `precision` is (q, q), and vectors of effects are rows."""

    def __init__(self, structure: Structure, weight: Array, precision: Array) -> None:
        self.structure, self._L = structure, new_blocks(structure)
        self.log_det = _factorise(structure, weight, precision, self._L)

    def solve(self, vectors: Array) -> Array:
        vectors = np.array(vectors, order="C")
        _solve(self.structure, self._L, vectors, True)
        return vectors

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw from the normal about 0 with this precision."""
        draws = rng.normal(size=(size, len(self.structure.places)))
        _solve(self.structure, self._L, draws, False)
        return draws

    @cached_property
    def _inverse(self) -> Blocks:
        _invert(self.structure, self._L, inverse := new_blocks(self.structure))
        return inverse

    def variances(self, rows: Rows) -> Array:
        """Give the variance of each row's random part."""
        _variances(
            self.structure, self._L, self._inverse, rows, out := np.empty(rows.effect.shape[1])
        )
        return np.maximum(out, 0)


def times_effects(rows: Rows, effects: Array) -> Array:
    """Multiply vectors of effects, along the last axis, by Z."""
    return np.einsum("qn,...qn->...n", rows.values, effects[..., rows.effect])


class JointCovariance(NamedTuple):
    """For k coefficients, and all the effects."""

    root: Array  # (k, k) R, where R'R is the coefficients' covariance.
    slopes: Array  # (k, effects) How far the effects' means fall as each coefficient rises.
    effects: EffectsPrecision

    def variances(self, X: Array, rows: Rows) -> Array:
        """Give the variance of each row's linear predictor. X is (k, rows)."""
        whitened = self.root @ (X - times_effects(rows, self.slopes))
        return np.einsum("jn,jn->n", whitened, whitened) + self.effects.variances(rows)


class Joint(NamedTuple):
    coefficients: Array  # (k,) Their means.
    effects: Array  # Theirs.
    covariance: JointCovariance
    weight: Array  # (rows,) The information that gives that covariance.
    score: Array  # (rows,) Its mean.
    failed: bool

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the coefficients and the effects, each as (count, any)."""
        root, slopes, precision = self.covariance
        gaps = rng.normal(size=(count, len(root))) @ root
        return self.coefficients + gaps, self.effects - gaps @ slopes + precision.draw(count, rng)


class _Factorised(NamedTuple):
    covariance: JointCovariance
    variances: Array  # (rows,)
    divergence: float  # The part that does not depend on the mean.


@dataclass
class GroupedNormals:
    """The `Normals` of one posterior, whose coordinates are k coefficients and then the effects.

    A precision is kept as the rows' weights, followed by the multiple of the prior's that it has.
    """

    structure: Structure
    X: Array  # (k, rows)
    prior: Array  # (k, k) The coefficients' precision.
    effects_prior: Array  # (q, q) The effects' precision.
    Z: sparse.csr_matrix = field(init=False)

    def __post_init__(self) -> None:
        self.Z = as_sparse(self.structure, self.structure.rows)

    def only(self, chosen: Array) -> GroupedNormals:
        return self

    def predictor(self, mean: Array) -> Array:
        k = len(self.X)
        return mean[:, :k] @ self.X + self.Z @ mean[0, k:]

    @cached_property
    def _whole_prior(self) -> sparse.csr_matrix:
        return for_each_group(self.structure, self.effects_prior)

    def _times_prior(self, mean: Array) -> Array:
        k = len(self.X)
        return np.append(self.prior @ mean[0, :k], self._whole_prior @ mean[0, k:])[None]

    def gradient(self, score: Array, mean: Array) -> Array:
        return np.append(self.X @ score[0], score[0] @ self.Z) - self._times_prior(mean)

    def precision(self, information: Array) -> Array:
        return np.append(information, 1.0)[None, None]

    def factorised(self, precision: Array) -> Array:
        weight, multiple, X = precision[0, 0, :-1], precision[0, 0, -1], self.X
        effects = EffectsPrecision(self.structure, weight, multiple * self.effects_prior)
        sums = (X * weight) @ self.Z
        slopes = effects.solve(sums)
        information = (X * weight) @ X.T - slopes @ sums.T + multiple * self.prior
        try:
            root = inverse_root(information)
        except np.linalg.LinAlgError:  # Only in a step that is then refused.
            root = np.full_like(information, np.nan)
        covariance = JointCovariance(root, slopes, effects)
        variances = covariance.variances(X, self.structure.rows)
        trace = (sum(sums.shape) - weight @ variances) / multiple
        divergence = (trace + effects.log_det) / 2 - np.log(np.diag(root)).sum()
        out = np.empty(1, object)
        out[0] = _Factorised(covariance, variances, divergence)
        return out

    def variance(self, root: Array) -> Array:
        return np.array([root[0].variances])

    def solve(self, root: Array, gradient: Array) -> Array:
        (R, slopes, effects), k = root[0].covariance, len(self.X)
        step = R @ (gradient[0, :k] - slopes @ gradient[0, k:]) @ R
        return np.append(step, effects.solve(gradient[:, k:]) - step @ slopes)[None]

    def divergence(self, root: Array, mean: Array) -> Array:
        return root[0].divergence + (self._times_prior(mean) * mean).sum(axis=1) / 2
