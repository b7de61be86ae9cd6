"""Integrate or maximise a log density over a few coordinates, without derivatives.

Newton's method, with differences on a stencil, finds the peak and its covariance. If the peak is
narrow it is nearly normal, and the stencil is also the quadrature rule. Otherwise a lattice rule is
laid over it, and moved until it has the mean and covariance that it finds (Naylor and Smith,
"Applications of a Method for the Efficient Computation of Posterior Distributions").

The caller evaluates the density, so that any kernel can use this:

    while search.state[COUNT]:
        fill search.values for that many columns of search.x
        advance(plan, search)
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, helper, inline, routine
from ..._compile.lanes import each, highest, summed, where
from ...numerics.linalg import cholesky, singular_rows
from ...numerics.vector import add_multiple, clear, copy, dot, fill
from .rules import Rule

#: `Search.state`: the points to evaluate now, those in the result, the stage, its steps so far,
#: and how many of those were near the top.
COUNT, USED, _STAGE, _STEPS, _NEAR_STEPS = range(5)
_NEWTON, _LATTICE = range(2)
_MAX_NEWTON_STEPS, _MAX_LATTICES = 80, 4
#: Coordinates are on the scale of their prior, so a longer step or axis is never called for.
_LONGEST_STEP, _LONGEST_AXIS = 1.5, 1.0
_MAX_GROWTH, _MAX_SHRINKAGE = 3.0, 30.0  # Of an axis, in one step.
_FLAT = 0.02  # The least curvature that a step divides by, in the stencil's units.
_RETREAT = 3.0  # After a failed step, axes and steps are shorter by this.
#: A rule fits the density if it is off centre by less than so many sds, and its sds are within this
#: factor. A stencil must fit closely to be the rule, but a lattice has wide tails.
_STENCIL_FIT, _LATTICE_FIT = (0.35, 1.25), (0.55, 1.6)
_LAST_STEP = 0.01  # In standard errors, for a maximum.
#: On a skewed peak the stencil can go back and forth. After so many steps near the top, a lattice
#: takes over.
_PATIENCE, _NEAR = 4, 2.0
#: A peak is narrow if sd (1 + |x|) is below this in each coordinate, as it is with about 40 groups
#: that are well apart. The map from x to a variance is then close to exponential across it.
_NARROW = 0.16
_NEGLIGIBLE = 15.0  # A fall in the log prior from the peak's, which the likelihood adds to.
_SLACK = 1.0  # How far the centre may lie below the best value seen, as the mean of a skewed peak.
_ROUNDING = 1e-3  # Likewise for a maximum, where only the error of a fit is allowed for.


class Plan(NamedTuple):
    maximises: bool
    centre: Array  # (d,) Where to start.
    root: Array  # (d, d) The Cholesky factor of the covariance expected there.
    stencil: Rule
    derivatives: Array  # See `rules.stencil`.
    lattice: Rule
    strictness: float  # Divides the misfit that the last lattice may have.


class Search(NamedTuple):
    """At the end, `values` has the weights of the first USED points, and `best[-1]` the result."""

    centre: Array  # (d,)
    root: Array  # (d, d)
    x: Array  # (d, most points)
    values: Array  # (most points,) NaN where a fit failed.
    best: Array  # (d + 1,) The best point so far, and its value.
    state: Array
    reach: Array  # (1,) The longest step allowed.


@routine
def _propose(search: Search, points: Array, stage: int) -> None:
    centre, root, x, _, _, state, _ = search
    for a in range(len(centre)):
        fill(x[a], centre[a])
        for b in range(a + 1):
            for j in each(len(points)):
                x[a, j] += root[a, b] * points[j, b]
    state[_STEPS] = state[_STEPS] + 1 if stage == state[_STAGE] else 1
    state[COUNT], state[USED], state[_STAGE] = len(points), len(points), stage


@helper
def start_search(plan: Plan, search: Search) -> None:
    d = len(plan.centre)
    copy(search.centre, plan.centre, d)
    for a in range(d):
        copy(search.root[a], plan.root[a], d)
    search.best[d], search.reach[0] = -math.inf, _LONGEST_STEP
    search.state[_STAGE], search.state[_STEPS], search.state[_NEAR_STEPS] = _NEWTON, 0, 0
    _propose(search, plan.stencil.points, _NEWTON)


@helper
def new_search(d: int, most: int) -> Search:
    x, state = np.empty((d, most)), np.empty(5, np.int64)
    values, reach = np.empty(most), np.empty(1)
    return Search(np.empty(d), np.empty((d, d)), x, values, np.empty(d + 1), state, reach)


@inline
def is_lattice(search: Search) -> bool:
    """Say whether the points are only to be summed, so that the lowest need not be known."""
    return search.state[_STAGE] == _LATTICE


@routine
def is_negligible(search: Search, log_prior: Array, j: int) -> bool:
    """Say whether point j is so far out in the prior's tail that it need not be evaluated."""
    if not is_lattice(search) or log_prior[j] > log_prior[0] - _NEGLIGIBLE:
        return False
    search.values[j] = -math.inf
    return True


@routine
def _weigh(search: Search, rule: Rule) -> None:
    """Turn the values into weights that add up to 1, and store the log of the integral."""
    values, count, peak, total = search.values, len(rule.weights), -math.inf, 0.0
    for j in each(count):
        values[j] = where(np.isnan(values[j]), -math.inf, values[j])
        peak = max(peak, highest(values[j]))
    for j in each(count):
        values[j] = rule.weights[j] * np.exp(values[j] - peak)
        total += summed(values[j])
    for j in each(count):
        values[j] /= total
    search.best[-1] = peak + np.log(total)
    for a in range(len(search.centre)):
        search.best[-1] += np.log(search.root[a, a])


@helper
def _move(search: Search, step: Array, axes: Array) -> None:
    """Move the centre, and give the covariance the square root whose columns are the `axes`.

    `step` and the rows of `axes` are in the present standardised coordinates.
    """
    centre, root, d = search.centre, search.root, len(step)
    moved = np.empty((d, d))
    for a in range(d):
        centre[a] += dot(root[a], step, a + 1)
        for b in range(d):
            moved[a, b] = dot(root[a], axes[b], a + 1)
    clear(root)
    for a in range(d):
        for b in range(a + 1):
            root[a, b] = dot(moved[a], moved[b], d)
    cholesky(root, d)  # Unlike eigenvectors, this varies smoothly from one model to the next.


@routine
def _length(root: Array, vector: Array) -> float:
    """Give the length in x of a vector in standardised coordinates."""
    square = 1e-300
    for a in range(len(vector)):
        square += dot(root[a], vector, a + 1) ** 2
    return math.sqrt(square)


@helper
def _newton(plan: Plan, search: Search, step: Array, axes: Array) -> tuple[float, float]:
    """Fill Newton's step and the new axes. Give the step's size, and the axes' largest change."""
    d, count, shift = len(step), search.state[COUNT], 1.0
    gradient, size, change = np.empty(d), 0.0, 1.0
    for j in range(count - 1, -1, -1):
        search.values[j] -= search.values[0]
    for a in range(d):
        gradient[a] = dot(plan.derivatives[a], search.values, count)
        for b in range(d):
            axes[a, b] = -dot(plan.derivatives[d + a * d + b], search.values, count)
            shift += abs(axes[a, b])
    for a in range(d):
        axes[a, a] += shift  # Once it is positive definite, its singular vectors are eigenvectors.
    singular_rows(axes, d)
    fill(step, 0.0)
    for axis in axes:
        norm = math.sqrt(dot(axis, axis, d))
        curvature, slope = norm - shift, dot(axis, gradient, d) / norm
        length = _length(search.root, axis) / norm
        distance = slope / max(abs(curvature), _FLAT)
        if curvature < -_FLAT:  # Not a maximum, though the slope may be 0, as at a variance of 0.
            distance = math.copysign(max(abs(distance), 1.0), slope)
        scale = 1.0 / math.sqrt(min(max(curvature, _MAX_GROWTH**-2), _MAX_SHRINKAGE**2))
        scale = min(scale, _LONGEST_AXIS / length)
        add_multiple(step, distance / norm, axis, d)
        size, change = size + distance**2 * max(abs(curvature), _FLAT), max(change, scale)
        change = max(change, 1.0 / scale)
        for b in each(d):
            axis[b] *= scale / norm
    shortening = min(1.0, search.reach[0] / _length(search.root, step))
    for b in each(d):
        step[b] *= shortening
    return math.sqrt(size), change


@routine
def _is_narrow(search: Search) -> bool:
    centre, root, widest = search.centre, search.root, 0.0
    for a in range(len(centre)):
        widest = max(widest, math.sqrt(dot(root[a], root[a], a + 1)) * (1.0 + abs(centre[a])))
    return widest < _NARROW


@helper
def _after_stencil(plan: Plan, search: Search) -> None:
    centre, root, x, values, best, state, reach = search
    d, count, height = len(centre), state[COUNT], values[0]
    is_worse = not height >= best[d] - (_ROUNDING if plan.maximises else _SLACK)
    has_failed, is_last = False, state[_STEPS] >= _MAX_NEWTON_STEPS
    for j in range(count):
        has_failed |= not values[j] > -math.inf
        if values[j] > best[d]:
            best[d] = values[j]
            for a in range(d):
                best[a] = x[a, j]
    if not best[d] > -math.inf:
        best[d], state[COUNT] = math.nan, 0
        return
    if is_worse or has_failed or is_last:
        copy(centre, best, d)
        reach[0] /= _RETREAT
        for a in range(d if has_failed else 0):
            for b in each(d):
                root[a, b] /= _RETREAT
        is_done, gain = is_last, 0.0
    else:
        step, axes = np.empty(d), np.empty((d, d))
        size, change = _newton(plan, search, step, axes)
        if plan.maximises:
            is_done = size < _LAST_STEP and change < _LATTICE_FIT[1]
        elif _is_narrow(search):
            if size < _STENCIL_FIT[0] and change < _STENCIL_FIT[1]:
                _weigh(search, plan.stencil)
                best[d], state[COUNT] = best[d] + height, 0
                return
            is_done = False
        else:
            is_done = size < _LATTICE_FIT[0] and change < _LATTICE_FIT[1]
        state[_NEAR_STEPS] += size < _NEAR and not plan.maximises
        is_done |= state[_NEAR_STEPS] >= _PATIENCE
        _move(search, step, axes)
        gain = 0.5 * size * size
        reach[0] = min(_LONGEST_STEP, reach[0] * math.sqrt(_RETREAT))
    if not is_done:
        _propose(search, plan.stencil.points, _NEWTON)
    elif plan.maximises:
        fill(values, 0.0)  # The stencil's centre is the maximum, and has all the weight.
        best[d], values[0], state[COUNT] = height + gain, 1.0, 0
    else:
        _propose(search, plan.lattice.points, _LATTICE)


@helper
def _after_lattice(plan: Plan, search: Search) -> None:
    points, d = plan.lattice.points, len(search.centre)
    mean, axes, misfit = np.empty(d), np.empty((d, d)), 0.0
    _weigh(search, plan.lattice)
    search.state[COUNT] = 0
    for a in range(d):
        mean[a] = 0.0
        for j in each(len(points)):
            mean[a] += summed(search.values[j] * points[j, a])
        for b in range(a + 1):
            total = -mean[a] * mean[b]
            for j in each(len(points)):
                total += summed(search.values[j] * points[j, a] * points[j, b])
            axes[a, b] = axes[b, a] = total
        misfit = max(misfit, abs(mean[a]) / _LATTICE_FIT[0])
        misfit = max(misfit, abs(np.log(axes[a, a])) / (2.0 * math.log(_LATTICE_FIT[1])))
        axes[a, a] += _FLAT  # In case one point has nearly all the weight.
    if misfit * plan.strictness > 1.0 and search.state[_STEPS] < _MAX_LATTICES:
        singular_rows(axes, d)
        for axis in axes:
            scale = dot(axis, axis, d) ** -0.25
            for b in each(d):
                axis[b] *= scale
        _move(search, mean, axes)
        _propose(search, points, _LATTICE)


@helper
def advance(plan: Plan, search: Search) -> None:
    """Read the values, and propose more points or finish."""
    if search.state[_STAGE] == _NEWTON:
        _after_stencil(plan, search)
    else:
        _after_lattice(plan, search)
