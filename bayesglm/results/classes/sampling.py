"""Draw a class model's coefficients, allowing for the skew of their posterior.

Where a class is rare or separated, the normal at the mode puts weight on coefficients that the
likelihood rules out, which would blur every predicted probability. So each of some stored models
runs a short chain of elliptical slice sampling (Murray, Adams and MacKay). Its Gaussian is that
normal, and its likelihood is what the real one has beyond its second-order expansion at the mode.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...design.design import Design
from ...families.coefficients import ClassCoefficients
from ...fitting.batch import Fits, shape_of
from ...numerics.mixtures import systematic
from ...numerics.slices import slices
from ..mixture.components import ModelComponents

#: The normals serve as they are if every class has this many rows, and averaging over them moves
#: the probabilities of none by more than this share, as judged from so many draws.
_LEAST_COUNT, _NEGLIGIBLE, _TRIAL_DRAWS = 100, 0.01, 32
_NORMALS = 1024  # Each then gives a pair of antithetic draws.
_DRAWS, _MOST_CHAINS, _LEAST_CHAINS = 4096, 512, 32
#: A step by an angle a renews 1 - cos(a) of a chain's state. So much is renewed in burn-in, and
#: between two draws, within these limits on the steps.
_BURN_IN, _BETWEEN, _MOST_BURN_IN, _MOST_BETWEEN = 8.0, 0.5, 300, 8
#: Limits on chains times predictors times rows: in all, as for a few seconds, and at a time.
_CELLS, _BATCH_CELLS = 2**19, 2**16
_LEAST_ANGLE = 1e-6  # A chain whose bracket is narrower stays where it is.


class _Normals(NamedTuple):
    """Some fits of up to k coefficients. `width` counts the coefficients that any of them has."""

    places: Array  # (fits, k) Among those, or `width` for none.
    modes: Array  # (fits, width)
    roots: Array  # (fits, k, k)

    def noise(self, rng: np.random.Generator) -> Array:
        out = np.zeros((len(self.modes), self.modes.shape[1] + 1))
        normal = np.asarray(rng.normal(size=self.places.shape))
        np.put_along_axis(out, self.places, (self.roots @ normal[..., None])[..., 0], 1)
        return out[:, :-1]


def _normals(fits: Fits, chosen: Array, used: Array) -> _Normals:
    most = int(np.diff(fits.start)[chosen].max())
    places, modes = np.full((len(chosen), most), len(used)), np.zeros((len(chosen), len(used)))
    roots = np.zeros((len(chosen), most, most))
    for row, fit in enumerate(chosen.tolist()):
        position, cov_root, theta, _ = shape_of(fits, fit)
        at, size = np.searchsorted(used, position), len(theta)
        places[row, :size], roots[row, :size, :size] = at, cov_root.reshape(size, size)
        modes[row, at] = roots[row, :size, :size] @ theta
    return _Normals(places, modes, roots)


class _Chains:
    """Each chain's state is its departure from its mode."""

    def __init__(self, design: Design, columns: Array, normals: _Normals) -> None:
        assert isinstance(design.coefficients, ClassCoefficients)
        self._model, self._normals, self._weights = (
            design.coefficients,
            normals,
            design.response.weights,
        )
        self._y = design.response.y.astype(np.int64)
        self._rows = design.with_intercept(design.X[columns[1:] - 1]), design.offset, self._y
        self._centre = self._model.observed(normals.modes, *self._rows)
        self._origin = self._model.observed(0 * normals.modes[:1], *self._rows)
        score, self._times_information = self._model.expansion(self._centre, self._y)
        self._score = score * self._weights
        self.state, self._change = 0 * normals.modes, 0 * self._centre
        #: The expansion's two terms at the state, and the log-likelihood less those.
        self._linear, self._square = np.zeros((2, len(self.state)))
        self._height = self._model.log_likelihood(self._centre, self._y) @ self._weights

    def step(self, rng: np.random.Generator) -> float:
        """Move every chain, and give the mean share of its state that was renewed."""
        noise, count = self._normals.noise(rng), len(self.state)
        change = self._model.observed(noise, *self._rows) - self._origin
        weighted = self._times_information(change) * self._weights
        pairs = (self._score, change), (weighted, self._change), (weighted, change)
        linear, cross, square = (np.einsum("cpn,cpn->c", *pair) for pair in pairs)
        level = self._height - rng.standard_exponential(count)
        angle, renewed = rng.uniform(0, 2 * math.pi, count), 0.0
        low, high, left = angle - 2 * math.pi, angle.copy(), np.arange(count)
        while len(left):
            cos, sin = np.cos(angle[left]), np.sin(angle[left])
            tried = cos[:, None, None] * self._change[left] + sin[:, None, None] * change[left]
            first = cos * self._linear[left] + sin * linear[left]
            second = (
                cos * (cos * self._square[left] + 2 * sin * cross[left]) + sin**2 * square[left]
            )
            height = self._model.log_likelihood(self._centre[left] + tried, self._y) @ self._weights
            good = (height := height - first + second / 2) > level[left]
            done, left = left[good], left[~good]
            self.state[done] = cos[good, None] * self.state[done] + sin[good, None] * noise[done]
            self._change[done], self._height[done] = tried[good], height[good]
            self._linear[done], self._square[done] = first[good], second[good]
            renewed += (1 - cos[good]).sum()
            low[left] = np.where(angle[left] < 0, angle[left], low[left])
            high[left] = np.where(angle[left] < 0, high[left], angle[left])
            angle[left] = rng.uniform(low[left], high[left])
            left = left[high[left] - low[left] > _LEAST_ANGLE]
        return renewed / count

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        renewed, steps = 0.0, 0
        while renewed < _BURN_IN and steps < _MOST_BURN_IN:
            renewed, steps = renewed + self.step(rng), steps + 1
        between = min(math.ceil(_BETWEEN * steps / max(renewed, 1e-9)), _MOST_BETWEEN)
        for _ in range(count):
            for _ in range(between):
                self.step(rng)
            yield self._normals.modes + self.state


def _are_enough(design: Design, columns: Array, modes: Array, noise: Array) -> bool:
    model, response = design.coefficients, design.response
    assert isinstance(model, ClassCoefficients)
    if response.class_counts.min() < _LEAST_COUNT:
        return False
    X, moved = (
        design.with_intercept(design.X[columns[1:] - 1]),
        np.zeros((len(model.classes), design.rows)),
    )
    for at in systematic(np.ones(len(modes)), _TRIAL_DRAWS):
        beta = modes[at] + np.outer([-1, 0, 1], noise[at])
        low, middle, high = model.probabilities(model.predictors(beta, X) + design.offset)
        moved += ((low + high) / 2 - middle) / _TRIAL_DRAWS
    return bool((np.abs(moved) @ response.weights < _NEGLIGIBLE * response.class_counts).all())


def draw_coefficients(design: Design, mixture: ModelComponents) -> tuple[Array, Array]:
    """Give the design's columns that are drawn, with the intercept, and their (draws, any)."""
    rng, model = np.random.default_rng(0), design.coefficients
    models, fits, _ = mixture.given_g(systematic(mixture.weights, _NORMALS))
    extra = model.count(len(design.names)) - model.extra
    columns = np.unique(fits.position[fits.position < extra] // model.per_column)
    used = np.append(model.places(columns), extra + np.arange(model.extra))

    size = 1 + _BATCH_CELLS // int(np.diff(fits.start).max()) ** 2
    each = (_normals(fits, np.arange(_NORMALS)[part], used) for part in slices(_NORMALS, size))
    modes, noise = np.concatenate([[part.modes, part.noise(rng)] for part in each], axis=1)
    if _are_enough(design, columns, modes, noise):
        return columns, np.stack([modes + noise, modes - noise], 1).reshape(2 * _NORMALS, -1)

    cells = design.rows * max(model.per_column, 2)
    count = int(np.clip(2 ** int(math.log2(1 + _CELLS / cells)), _LEAST_CHAINS, _MOST_CHAINS))
    chosen, found = systematic(np.ones(_NORMALS), count), list[Array]()
    for completion, positions in models.take(chosen).by_completion():
        completed = models.design_at(completion)
        for part in slices(len(positions), 1 + _BATCH_CELLS // cells):
            chains = _Chains(completed, columns, _normals(fits, chosen[positions[part]], used))
            found += chains.draws(min(_DRAWS // count, _LEAST_CHAINS), rng)
    return columns, rng.permutation(np.concatenate(found))
