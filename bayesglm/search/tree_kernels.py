"""Enumerate Gaussian models depth first, in constant time for each.

A node holds the triangular factor of the response and of the columns still undecided, after
those already included. Including the next column drops its row, for free; excluding it takes
Givens rotations over the few columns left. All steps are orthogonal, so collinearity costs no
digits.

Coefficients come back up the same tree. Given those below it, an included column's coefficient
is a linear function of them plus noise, so one back-substitution extends the mean and covariance
of a whole subtree.

One model's arithmetic is a chain of divisions and logarithms, which leaves a processor waiting.
So several subtrees, which differ in their first terms, are walked in step, one in each *lane*.
The last axis of every array is the lane, and every innermost loop runs over it.

Columns are numbered backwards: the next to be decided is the highest. Index 0 is the response
in a factor, and minus the shrinkage z in the moments. Triangles are packed by rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, loop, routine
from ..fitting.least_squares import LeastSquares
from ..fitting.linalg import ALIAS_TOLERANCE
from ..fitting.statistics import signal_and_loglik
from ..fitting.vector import add_multiple, copy, count_bits, exp, fill, log
from ..priors._base import LOG_FACTOR, POSTERIOR_U, VARIANCE_U, Noise, noise_moments
from ..priors._table import Pieces, curve, locate
from ..space import Space, log_prior_step

WEIGHT, NOISE, SCALE = range(3)  # Sums of w, of w E[s2 z] and of w E[s2].
MODEL, ELIGIBLE, RANK = range(3)
EXPLAINED, RESIDUAL, PRIOR = range(3)
PHASE, FACTOR, SUMS = range(3)
_GIVEN, _INCLUDED, _EXCLUDED, _BOTH = range(4)


class Heap(NamedTuple):
    """The highest keys seen, the least of them first."""

    keys: Array
    log_weights: Array
    masks: Array


class Path(NamedTuple):
    """The way down. A lane whose PRIOR is minus infinity is only following the others."""

    stack: Array  # By depth: PHASE, the slot of its FACTOR, and the slot of its SUMS.
    wholes: Array  # By depth: MODEL and ELIGIBLE as bits, and RANK.
    reals: Array  # By depth: EXPLAINED, RESIDUAL so far, and the log PRIOR.
    factors: Array  # Slot r has r columns left, and starts at _corner(r).
    source: Array  # By column: where its row starts in `factors`.
    inverse: Array  # By column: one over its pivot, or 0 where it is out or aliased.
    parents: Array  # By term, as bits; and likewise the terms of its level.
    peers: Array


class Sums(NamedTuple):
    """The way up. The first three are by slot, and the last slot is the total."""

    totals: Array
    means: Array
    spreads: Array
    terms: Array  # The weight with each term, without it, and by size.
    level: Array  # One number: the log weight that counts as 1.


@inline
def _row(i: int) -> int:
    return i * (i + 1) // 2


@inline
def _corner(slot: int) -> int:
    return slot * (slot + 1) * (slot + 2) // 6


@routine
def _offer(heap: Heap, key: float, log_weight: float, mask: int) -> None:
    keys, at = heap.keys, 0
    while 2 * at + 1 < len(keys):
        child = 2 * at + 1
        child += child + 1 < len(keys) and keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[at], heap.masks[at] = keys[child], heap.masks[child]
        heap.log_weights[at], at = heap.log_weights[child], child
    keys[at], heap.log_weights[at], heap.masks[at] = key, log_weight, mask


@inline
def _uniform(mask: int) -> float:
    """Hash a model to (0, 1], with SplitMix64's finaliser."""
    z = (np.uint64(mask) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((np.int64(z >> np.uint64(11)) + 1) * 2.0**-53)


@routine
def _drop_column(
    factors: Array, slot: int, r: int, kept: Array, rss: Array, scratch: Array
) -> None:
    """Write the factor without column r into slot r - 1. Lanes that keep it only copy theirs."""
    old, new, lanes = _corner(slot), _corner(r - 1), len(rss)
    cosine, sine = scratch[-1], scratch[-2]
    for j in range(r):
        carry, top = scratch[j], factors[old + _row(r) + j]
        for lane in range(lanes):
            carry[lane] = top[lane] if kept[lane] == 0.0 else 0.0
    for i in range(r - 1, 0, -1):
        carry, before, after = scratch[i], factors[old + _row(i) + i], factors[new + _row(i) + i]
        for lane in range(lanes):
            # The tiny amount makes the rotation of two zeros the identity.
            pivot = before[lane] + 1e-140
            after[lane] = math.sqrt(pivot * pivot + carry[lane] * carry[lane])
        for lane in range(lanes):
            inverse = 1.0 / after[lane]
            cosine[lane], sine[lane] = (before[lane] + 1e-140) * inverse, carry[lane] * inverse
        for j in range(i):
            carry, before, after = (
                scratch[j],
                factors[old + _row(i) + j],
                factors[new + _row(i) + j],
            )
            for lane in range(lanes):
                x, y = before[lane], carry[lane]
                after[lane] = cosine[lane] * x + sine[lane] * y
                carry[lane] = cosine[lane] * y - sine[lane] * x
    carry = scratch[0]
    for lane in range(lanes):
        rss[lane] += carry[lane] * carry[lane]


@inline
def _descend(
    data: LeastSquares, space: Space, path: Path, depth: int, wanted: Array, scratch: Array
) -> bool:
    """Decide a term: in, for the lanes whose `wanted` has its bit. Say if any lane lives on."""
    above, below, lanes = path.wholes[depth], path.wholes[depth + 1], len(wanted)
    before, after, width = path.reals[depth], path.reals[depth + 1], space.starts[-1]
    model, eligible, rank, prior = below[MODEL], below[ELIGIBLE], below[RANK], after[PRIOR]
    for i in range(3):
        copy(below[i], above[i], lanes)
        copy(after[i], before[i], lanes)
    bit, parents, peers, need = (
        1 << depth,
        path.parents[depth],
        path.peers[depth],
        space.need[depth],
    )
    alive = taken = 0
    for lane in range(lanes):
        own, seen, take = model[lane], eligible[lane], wanted[lane] & bit
        may = count_bits(own & parents) >= need
        step = log_prior_step(
            space, depth, take != 0, count_bits(seen & peers), count_bits(own & peers)
        )
        barred = (take != 0) & ((not may) | (count_bits(own) >= space.max_terms))
        prior[lane] = -math.inf if barred else prior[lane] + (step if may else 0.0)
        model[lane], eligible[lane] = own | take, seen | bit * (may | (take != 0))
        alive, taken = alive + (prior[lane] > -math.inf), taken | take
    if not alive:
        return False

    slot, explained = path.stack[depth, FACTOR], after[EXPLAINED]
    for r in range(width - space.starts[depth], width - space.starts[depth + 1], -1):
        inverse, dropped = path.inverse[r], 0
        path.source[r] = row = _corner(slot) + _row(r)
        pivot, fit = path.factors[row + r], path.factors[row]
        if taken:
            for lane in range(lanes):
                keep = (abs(pivot[lane]) > ALIAS_TOLERANCE) & (wanted[lane] & bit != 0)
                keep &= rank[lane] < data.max_rank
                inverse[lane] = 1.0 / pivot[lane] if keep else 0.0
                dropped += not keep
            for lane in range(lanes):
                rank[lane] += inverse[lane] != 0.0
                explained[lane] += fit[lane] * fit[lane] if inverse[lane] != 0.0 else 0.0
        else:
            fill(inverse, 0.0)
        if dropped or not taken:
            _drop_column(path.factors, slot, r, inverse, after[RESIDUAL], scratch)
            slot = r - 1
    path.stack[depth + 1, FACTOR] = slot
    if taken and space.max_rank < width:
        alive = 0
        for lane in range(lanes):
            prior[lane] = prior[lane] if rank[lane] <= space.max_rank else -math.inf
            alive += prior[lane] > -math.inf
    return alive > 0


@inline
def _extend(path: Path, sums: Sums, slot: int, r: int, scratch: Array) -> None:
    """Add the moments of column r, from its row of the factor."""
    means, spreads, inverse = sums.means[slot], sums.spreads[slot], path.inverse[r]
    mean, variance, lanes = means[r], spreads[_row(r) + r], len(inverse)
    noise = sums.totals[slot, NOISE]
    for lane in range(lanes):
        mean[lane], variance[lane] = 0.0, noise[lane] * inverse[lane] * inverse[lane]
    for i in range(r):
        slope, entry, other = scratch[i], path.factors[path.source[r] + i], means[i]
        for lane in range(lanes):
            slope[lane] = -entry[lane] * inverse[lane]
            mean[lane] += slope[lane] * other[lane]
    for i in range(r):
        new = spreads[_row(r) + i]
        fill(new, 0.0)
        for j in range(r):
            slope, entry = scratch[j], spreads[_row(max(i, j)) + min(i, j)]
            for lane in range(lanes):
                new[lane] += entry[lane] * slope[lane]
        slope = scratch[i]
        for lane in range(lanes):
            variance[lane] += new[lane] * slope[lane]


@routine
def _merge(
    totals: Array, means: Array, spreads: Array, into: int, other: int, r: int, scratch: Array
) -> None:
    own, new, share, pull = totals[into, WEIGHT], totals[other, WEIGHT], scratch[-1], scratch[-2]
    lanes = len(own)
    for lane in range(lanes):
        share[lane] = new[lane] / (own[lane] + new[lane] + 1e-300)
        pull[lane] = own[lane] * share[lane]
    for i in range(r + 1):
        gap, mean, joining = scratch[i], means[into, i], means[other, i]
        for lane in range(lanes):
            gap[lane] = joining[lane] - mean[lane]
            mean[lane] += share[lane] * gap[lane]
        for j in range(i + 1):
            across, spread, more = (
                scratch[j],
                spreads[into, _row(i) + j],
                spreads[other, _row(i) + j],
            )
            for lane in range(lanes):
                spread[lane] += more[lane] + pull[lane] * gap[lane] * across[lane]
    for i in range(3):
        add_multiple(totals[into, i], 1.0, totals[other, i], lanes)


@inline
def _rescale(values: Array, factor: float) -> None:
    flat = values.reshape(-1)
    for i in range(len(flat)):
        flat[i] *= factor


@inline
def _score(
    data: LeastSquares,
    pieces: Pieces,
    noise: Noise,
    base: float,
    path: Path,
    sums: Sums,
    scratch: Array,
    gap: Array,
) -> int:
    """Start the sums of the models at a leaf, and leave their log weights in `scratch[0]`."""
    rank, model, reals = path.wholes[-1, RANK], path.wholes[-1, MODEL], path.reals[-1]
    explained, rss, prior, slot = (
        reals[EXPLAINED],
        reals[RESIDUAL],
        reals[PRIOR],
        path.stack[-1, SUMS],
    )
    log_weight, signal, lanes, scored = scratch[0], scratch[1], len(rank), 0
    u, spread_u = sums.means[slot, 0], sums.spreads[slot, 0]
    for lane in range(lanes):
        rss[lane] = rss[lane] if rss[lane] > data.floor else data.floor
        signal[lane], loglik = signal_and_loglik(explained[lane], rss[lane], data.m)
        log_weight[lane] = loglik - base
    for lane in range(lanes):
        if prior[lane] > -math.inf:
            panel, place = locate(pieces, rank[lane], signal[lane], gap)
            log_weight[lane] += curve(pieces, panel, LOG_FACTOR, place) + prior[lane]
            u[lane] = curve(pieces, panel, POSTERIOR_U, place)
            spread_u[lane] = curve(pieces, panel, VARIANCE_U, place)
            scored += log_weight[lane] > -math.inf
            if log_weight[lane] > sums.level[0] + 100.0:
                factor, sums.level[0] = math.exp(sums.level[0] - log_weight[lane]), log_weight[lane]
                copy(scratch[2], spread_u, lanes)
                _rescale(sums.totals, factor)
                _rescale(sums.terms, factor)
                _rescale(sums.spreads, factor)
                copy(spread_u, scratch[2], lanes)
        else:
            log_weight[lane], u[lane], spread_u[lane] = -math.inf, 0.0, 0.0
    weight, scale, shrunk = (
        sums.totals[slot, WEIGHT],
        sums.totals[slot, SCALE],
        sums.totals[slot, NOISE],
    )
    level = sums.level[0]
    for lane in range(lanes):
        value = exp(log_weight[lane] - level)
        weight[lane] = value if value > 1e-250 else 0.0
    for lane in range(lanes):
        s2, s2_u = noise_moments(
            noise, rank[lane], rss[lane], explained[lane], u[lane], spread_u[lane]
        )
        scale[lane], shrunk[lane] = weight[lane] * s2, weight[lane] * (s2 - s2_u)
    for lane in range(lanes):
        u[lane], spread_u[lane] = u[lane] - 1.0, spread_u[lane] * weight[lane]
    for lane in range(lanes):
        sums.terms[2, count_bits(model[lane]), lane] += weight[lane]
    return scored


@inline
def _remember(top: Heap, sample: Heap, model: Array, log_weight: Array, priority: Array) -> None:
    least, least_priority, news = top.keys[0], sample.keys[0], 0
    for lane in range(len(model)):
        priority[lane] = log_weight[lane] - log(_uniform(model[lane]))
        news += (log_weight[lane] > least) | (priority[lane] > least_priority)
    for lane in range(len(model) if news else 0):
        if log_weight[lane] > top.keys[0]:
            _offer(top, log_weight[lane], log_weight[lane], model[lane])
        if priority[lane] > sample.keys[0]:
            _offer(sample, priority[lane], log_weight[lane], model[lane])


@loop
def search(
    data: LeastSquares,
    space: Space,
    pieces: Pieces,
    noise: Noise,
    base: float,
    prefixes: Array,
    decided: int,
    path: Path,
    sums: Sums,
    top: Heap,
    sample: Heap,
    wanted: Array,
    scratch: Array,
    gap: Array,
) -> int:
    """Visit each model whose first `decided` terms are as in one of `prefixes`; count them.

    `prefixes` has a row of lanes for each pass, as bits, with -1 for an idle lane.
    """
    n_terms, width, stack, lanes = len(space.need), space.starts[-1], path.stack, len(wanted)
    scored = 0
    for given in prefixes:
        for lane in range(lanes):
            path.reals[0, PRIOR, lane] = 0.0 if given[lane] >= 0 else -math.inf
        depth, descending = 0, True
        while depth >= 0:
            slot = stack[depth, SUMS]
            if depth == n_terms:
                scored += _score(data, pieces, noise, base, path, sums, scratch, gap)
                _remember(top, sample, path.wholes[-1, MODEL], scratch[0], scratch[1])
                depth, descending = depth - 1, False
                continue
            r, left = width - space.starts[depth], width - space.starts[depth + 1]
            phase = _GIVEN if depth < decided else _INCLUDED
            if not descending:
                phase, other = stack[depth, PHASE], stack[depth + 1, SUMS]
                model, weight = path.wholes[depth + 1, MODEL], sums.totals[other, WEIGHT]
                inside, outside = sums.terms[0, depth], sums.terms[1, depth]
                for lane in range(lanes):
                    share = weight[lane] if model[lane] >> depth & 1 else 0.0
                    inside[lane], outside[lane] = (
                        inside[lane] + share,
                        outside[lane] + (weight[lane] - share),
                    )
                for column in range(left + 1, r + 1):
                    if phase <= _INCLUDED:
                        _extend(path, sums, other, column, scratch)
                    else:
                        fill(sums.means[other, column], 0.0)
                        fill(sums.spreads[other, _row(column) : _row(column + 1)].reshape(-1), 0.0)
                if phase == _BOTH:
                    _merge(sums.totals, sums.means, sums.spreads, slot, other, r, scratch)
                if phase != _INCLUDED:
                    depth -= 1
                    continue
                phase = _BOTH
            while True:
                for lane in range(lanes):
                    wanted[lane] = given[lane] if phase == _GIVEN else -(phase == _INCLUDED)
                descending = _descend(data, space, path, depth, wanted, scratch)
                if descending or phase != _INCLUDED:
                    break
                phase = _EXCLUDED
            if descending:
                stack[depth, PHASE], stack[depth + 1, SUMS] = (
                    phase,
                    depth + 1 if phase == _BOTH else slot,
                )
                depth += 1
            else:  # Every prefix passes the limit on rank.
                break
        if depth < 0:
            _merge(sums.totals, sums.means, sums.spreads, n_terms + 1, 0, width, scratch)
    return scored
