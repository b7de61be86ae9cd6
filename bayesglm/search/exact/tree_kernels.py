"""Enumerate Gaussian models depth first, in constant time for each.

A node holds the triangular QR factor of the response and the undecided columns, adjusted for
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
in a triangle, and minus the shrinkage z in the moments. Triangles are packed by rows.
"""

from __future__ import annotations

import math

import numpy as np

from ..._compile import Array, inline, loop, routine
from ...fitting.statistics import signal_and_loglik
from ...numerics.bits import count_bits
from ...numerics.elementary import exp, log
from ...numerics.vector import add_multiple, copy, fill
from ...priors._base import LOG_G_INTEGRAL, POSTERIOR_U, VARIANCE_U, ErrorVariance, variance_moments
from ...priors._table import curves, locate, place_in
from ...space.rules import Space, log_prior_step
from .tree_state import (
    NOISE,
    SCALE,
    WEIGHT,
    Heap,
    Leaf,
    Merger,
    Moments,
    Path,
    Rotation,
    Rules,
    Scoring,
    Sums,
    Workspace,
)

#: The branch taken at a node: as the prefix says; with its term; without it, as no lane could
#: include it; or without it, after finishing the subtree that includes it.
_GIVEN, _INCLUDED, _EXCLUDED, _BOTH = range(4)
_HEADROOM = 100.0  # How far a log weight may exceed `offset` before all sums are rescaled.
_NEGLIGIBLE = 1e-250  # A smaller weight could make subnormal products, which are slow.
_TINY = 1e-140  # Added to a pivot, it makes the rotation of two zeros the identity.


@inline
def _row(i: int) -> int:
    return i * (i + 1) // 2


@inline
def _corner(slot: int) -> int:
    return slot * (slot + 1) * (slot + 2) // 6


@routine
def _push(heap: Heap, key: float, log_weight: float, mask: int) -> None:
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
    triangles: Array, slot: int, r: int, kept: Array, rss: Array, rotation: Rotation
) -> None:
    """Write the triangle without column r into slot r - 1. Lanes that keep it only copy theirs."""
    old, new, lanes = _corner(slot), _corner(r - 1), len(rss)
    cosine, sine = rotation.cosine, rotation.sine
    for j in range(r):
        carry, top = rotation.carry[j], triangles[old + _row(r) + j]
        for lane in range(lanes):
            carry[lane] = top[lane] if kept[lane] == 0.0 else 0.0
    for i in range(r - 1, 0, -1):
        source, target = old + _row(i), new + _row(i)
        carry, before, after = rotation.carry[i], triangles[source + i], triangles[target + i]
        for lane in range(lanes):
            pivot = before[lane] + _TINY
            after[lane] = math.sqrt(pivot * pivot + carry[lane] * carry[lane])
        for lane in range(lanes):
            inverse = 1.0 / after[lane]
            cosine[lane], sine[lane] = (before[lane] + _TINY) * inverse, carry[lane] * inverse
        for j in range(i):
            carry, before, after = rotation.carry[j], triangles[source + j], triangles[target + j]
            for lane in range(lanes):
                x, y = before[lane], carry[lane]
                after[lane] = cosine[lane] * x + sine[lane] * y
                carry[lane] = cosine[lane] * y - sine[lane] * x
    carry = rotation.carry[0]
    for lane in range(lanes):
        rss[lane] += carry[lane] * carry[lane]


@inline
def _decide_freely(space: Space, path: Path, term: int, wanted: Array) -> tuple[bool, bool]:
    """Like `_decide`, if no term has parents. The prior on size is added later, at the leaf."""
    models, priors, bit = path.model[term], path.log_prior[term], 1 << term
    model, prior, alive, taken = path.model[term + 1], path.log_prior[term + 1], 0, 0
    log_in, log_out, most = space.log_in[term], space.log_out[term], space.max_terms
    for lane in range(len(wanted)):
        take = wanted[lane] & bit
        model[lane], taken = models[lane] | take, taken | take
    for lane in range(len(wanted)):
        value = priors[lane] + (log_in if model[lane] & bit else log_out)
        prior[lane] = value = -math.inf if count_bits(model[lane]) > most else value
        alive += value > -math.inf
    return alive > 0, taken != 0


@inline
def _decide(rules: Rules, path: Path, term: int, wanted: Array) -> tuple[bool, bool]:
    """Extend models and priors by a term. Return (any lane is active, any includes it)."""
    space, bit, parents, peers = rules.space, 1 << term, rules.parents[term], rules.peers[term]
    models, eligibles, priors = path.model[term], path.eligible[term], path.log_prior[term]
    model, eligible, prior = path.model[term + 1], path.eligible[term + 1], path.log_prior[term + 1]
    copy(model, models, len(wanted))
    copy(eligible, eligibles, len(wanted))
    copy(prior, priors, len(wanted))
    parents_needed, alive, taken = space.parents_needed[term], 0, 0
    for lane in range(len(wanted)):
        bits, seen, take = model[lane], eligible[lane], wanted[lane] & bit
        may = count_bits(bits & parents) >= parents_needed
        step = log_prior_step(
            space, term, take != 0, count_bits(seen & peers), count_bits(bits & peers)
        )
        barred = (take != 0) & ((not may) | (count_bits(bits) >= space.max_terms))
        prior[lane] = -math.inf if barred else prior[lane] + (step if may else 0.0)
        model[lane], eligible[lane] = bits | take, seen | bit * (may | (take != 0))
        alive, taken = alive + (prior[lane] > -math.inf), taken | take
    return alive > 0, taken != 0


@inline
def _descend(rules: Rules, path: Path, term: int, workspace: Workspace) -> bool:
    """Include a term in the lanes that want it. Return whether any lane is still active."""
    space, wanted = rules.space, workspace.wanted
    lanes, width = len(wanted), space.starts[-1]
    if len(space.parents):
        alive, taken = _decide(rules, path, term, wanted)
    else:
        alive, taken = _decide_freely(space, path, term, wanted)
    if not alive:
        return False
    rank, explained, rss = path.rank[term + 1], path.explained[term + 1], path.residual[term + 1]
    copy(rank, path.rank[term], lanes)
    copy(explained, path.explained[term], lanes)
    copy(rss, path.residual[term], lanes)
    slot, bit = path.triangle_slot[term], 1 << term
    for r in range(width - space.starts[term], width - space.starts[term + 1], -1):
        inverse, tolerance, dropped = path.inverse[r], rules.tolerance[r], 0
        path.source[r] = row = _corner(slot) + _row(r)
        pivot, fit = path.triangles[row + r], path.triangles[row]
        if taken:
            for lane in range(lanes):
                keep = (abs(pivot[lane]) > tolerance) & (wanted[lane] & bit != 0)
                keep &= rank[lane] < rules.dimensions
                inverse[lane] = 1.0 / pivot[lane] if keep else 0.0
                dropped += not keep
            for lane in range(lanes):
                rank[lane] += inverse[lane] != 0.0
                explained[lane] += fit[lane] * fit[lane] if inverse[lane] != 0.0 else 0.0
        else:
            fill(inverse, 0.0)
        if dropped or not taken:
            _drop_column(path.triangles, slot, r, inverse, rss, workspace.rotation)
            slot = r - 1
    path.triangle_slot[term + 1] = slot
    if not taken or space.max_rank >= width:
        return True
    prior, within = path.log_prior[term + 1], 0
    for lane in range(lanes):
        prior[lane] = prior[lane] if rank[lane] <= space.max_rank else -math.inf
        within += prior[lane] > -math.inf
    return within > 0


@inline
def _extend(path: Path, moments: Moments, slot: int, r: int, slopes: Array) -> None:
    """Add the moments of column r, by back-substitution in its row of the triangle."""
    means, covs, inverse = moments.means[slot], moments.covs[slot], path.inverse[r]
    mean, variance, lanes = means[r], covs[_row(r) + r], len(inverse)
    noise = moments.totals[slot, NOISE]
    for lane in range(lanes):
        mean[lane], variance[lane] = 0.0, noise[lane] * inverse[lane] * inverse[lane]
    for i in range(r):
        slope, entry, other = slopes[i], path.triangles[path.source[r] + i], means[i]
        for lane in range(lanes):
            slope[lane] = -entry[lane] * inverse[lane]
            mean[lane] += slope[lane] * other[lane]
    for i in range(r):
        new = covs[_row(r) + i]
        fill(new, 0.0)
        for j in range(r):
            slope, entry = slopes[j], covs[_row(max(i, j)) + min(i, j)]
            for lane in range(lanes):
                new[lane] += entry[lane] * slope[lane]
        slope = slopes[i]
        for lane in range(lanes):
            variance[lane] += new[lane] * slope[lane]


@routine
def _merge(moments: Moments, into: int, other: int, r: int, merger: Merger) -> None:
    """Add one slot's moments, of the columns up to r, to another's."""
    totals, means, covs = moments
    old, new = totals[into, WEIGHT], totals[other, WEIGHT]
    share, between, lanes = merger.share, merger.between, len(old)
    for lane in range(lanes):
        share[lane] = new[lane] / (old[lane] + new[lane] + 1e-300)
        between[lane] = old[lane] * share[lane]
    for i in range(r + 1):
        gap, mean, joining = merger.gap[i], means[into, i], means[other, i]
        for lane in range(lanes):
            gap[lane] = joining[lane] - mean[lane]
            mean[lane] += share[lane] * gap[lane]
        for j in range(i + 1):
            across, cell = merger.gap[j], _row(i) + j
            cov, more = covs[into, cell], covs[other, cell]
            for lane in range(lanes):
                cov[lane] += more[lane] + between[lane] * gap[lane] * across[lane]
    for i in range(3):
        add_multiple(totals[into, i], 1.0, totals[other, i], lanes)


@inline
def _ascend(starts: Array, path: Path, sums: Sums, term: int, workspace: Workspace) -> None:
    """Bring the sums of the subtree just finished up through a term."""
    moments, phase, below = sums.moments, path.phase[term], path.sums_slot[term + 1]
    model, weight = path.model[term + 1], moments.totals[below, WEIGHT]
    inside, outside = sums.inside[term], sums.outside[term]
    if phase == _GIVEN:
        for lane in range(len(weight)):
            share = weight[lane] if model[lane] >> term & 1 else 0.0
            inside[lane] += share
            outside[lane] += weight[lane] - share
    else:
        add_multiple(inside if phase == _INCLUDED else outside, 1.0, weight, len(weight))
    last = starts[-1] - starts[term]
    for r in range(starts[-1] - starts[term + 1] + 1, last + 1):
        if phase <= _INCLUDED:
            _extend(path, moments, below, r, workspace.slopes)
        else:
            fill(moments.means[below, r], 0.0)
            for cell in range(_row(r), _row(r + 1)):
                fill(moments.covs[below, cell], 0.0)
    if phase == _BOTH:
        _merge(moments, path.sums_slot[term], below, last, workspace.merger)


@routine
def _rescale(values: Array, ratio: float) -> None:
    for i in range(len(values)):
        values[i] *= ratio


@inline
def _raise_offset(sums: Sums, offset: float) -> None:
    ratio, sums.offset[0] = math.exp(sums.offset[0] - offset), offset
    _rescale(sums.moments.totals.reshape(-1), ratio)
    _rescale(sums.moments.covs.reshape(-1), ratio)
    _rescale(sums.inside.reshape(-1), ratio)
    _rescale(sums.outside.reshape(-1), ratio)
    _rescale(sums.sizes.reshape(-1), ratio)


@inline
def _score(
    scoring: Scoring, by_size: Array, path: Path, leaf: Leaf, offset: float
) -> tuple[int, float]:
    """Weigh the models at a leaf. Return their count, and `offset`, raised if necessary."""
    rank, explained, rss = path.rank[-1], path.explained[-1], path.residual[-1]
    prior, model = path.log_prior[-1], path.model[-1]
    panel, place, log_weight, signal, u, variance_u, _ = leaf
    pieces, scored, too_high = scoring.pieces, 0, 0
    for lane in range(len(rank)):
        rss[lane] = rss[lane] if rss[lane] > scoring.floor else scoring.floor
        signal[lane], loglik = signal_and_loglik(explained[lane], rss[lane], scoring.m)
        log_weight[lane] = loglik - scoring.base + prior[lane]
    for lane in range(len(rank)):
        panel[lane], place[lane] = place_in(pieces, rank[lane], signal[lane])
    for lane in range(len(rank)):
        if prior[lane] > -math.inf:
            if panel[lane] == 0:
                locate(pieces, rank[lane], signal[lane], scoring.gap)
            values = curves(pieces, panel[lane], place[lane])
            log_weight[lane] += values[LOG_G_INTEGRAL] + by_size[np.uint64(count_bits(model[lane]))]
            u[lane], variance_u[lane] = values[POSTERIOR_U], values[VARIANCE_U]
        else:
            u[lane] = variance_u[lane] = 0.0
    for lane in range(len(rank)):
        scored += log_weight[lane] > -math.inf
        too_high += log_weight[lane] > offset + _HEADROOM
    for lane in range(len(rank) if too_high else 0):
        offset = max(offset, log_weight[lane])
    return scored, offset


@inline
def _start_sums(noise: ErrorVariance, path: Path, leaf: Leaf, sums: Sums) -> None:
    """Initialise the sums from the single model at each lane's leaf."""
    rank, explained, rss = path.rank[-1], path.explained[-1], path.residual[-1]
    model = path.model[-1]
    slot, offset, lanes = path.sums_slot[-1], sums.offset[0], len(rank)
    totals, u, variance_u = sums.moments.totals[slot], leaf.u, leaf.variance_u
    weight, scale, shrunk = totals[WEIGHT], totals[SCALE], totals[NOISE]
    mean, cov = sums.moments.means[slot, 0], sums.moments.covs[slot, 0]
    for lane in range(lanes):
        value = exp(leaf.log_weight[lane] - offset)
        weight[lane] = value if value > _NEGLIGIBLE else 0.0
    for lane in range(lanes):
        s2, s2_u = variance_moments(
            noise, rank[lane], rss[lane], explained[lane], u[lane], variance_u[lane]
        )
        scale[lane], shrunk[lane] = weight[lane] * s2, weight[lane] * (s2 - s2_u)
    for lane in range(lanes):
        mean[lane], cov[lane] = u[lane] - 1.0, variance_u[lane] * weight[lane]
    for lane in range(lanes):
        sums.sizes[np.uint64(count_bits(model[lane])), lane] += weight[lane]


@inline
def _remember(top: Heap, stored: Heap, path: Path, leaf: Leaf, sums: Sums) -> None:
    model, weight = path.model[-1], sums.moments.totals[path.sums_slot[-1], WEIGHT]
    log_weight, uniform = leaf.log_weight, leaf.uniform
    # A priority is weight / uniform. Comparing on this scale avoids a log for nearly every model.
    least, cutoff, entering = top.keys[0], exp(sums.offset[0] - stored.keys[0]), 0
    for lane in range(len(model)):
        uniform[lane] = _uniform(model[lane])
        entering += (log_weight[lane] > least) | (uniform[lane] < cutoff * weight[lane])
    for lane in range(len(model) if entering else 0):
        if log_weight[lane] > top.keys[0]:
            _push(top, log_weight[lane], log_weight[lane], model[lane])
        if uniform[lane] < cutoff * weight[lane]:
            priority = log_weight[lane] - log(uniform[lane])
            if priority > stored.keys[0]:
                _push(stored, priority, log_weight[lane], model[lane])


@loop
def search(
    rules: Rules,
    scoring: Scoring,
    prefixes: Array,
    path: Path,
    sums: Sums,
    heaps: tuple[Heap, Heap],
    workspace: Workspace,
) -> int:
    """Visit each model that starts as one of `prefixes`, and count them.

    `prefixes` is (passes, lanes), as bits, with -1 for an idle lane. `heaps` keep the best models
    and the stored models.
    """
    n_terms, starts, wanted, scored = len(rules.parents), rules.space.starts, workspace.wanted, 0
    for given in prefixes:
        for lane in range(len(wanted)):
            path.log_prior[0, lane] = 0.0 if given[lane] >= 0 else -math.inf
        depth, phase = 0, _GIVEN if rules.decided else _INCLUDED
        while depth >= 0:
            if depth < n_terms:
                for lane in range(len(wanted)):
                    wanted[lane] = given[lane] if phase == _GIVEN else -(phase == _INCLUDED)
                if _descend(rules, path, depth, workspace):
                    path.phase[depth] = phase
                    # The second branch gets a separate slot, to be merged with the first.
                    slot = depth + 1 if phase == _BOTH else path.sums_slot[depth]
                    path.sums_slot[depth + 1] = slot
                    depth += 1
                    phase = _GIVEN if depth < rules.decided else _INCLUDED
                elif phase == _INCLUDED:
                    phase = _EXCLUDED
                else:  # Every prefix exceeds the limit on rank.
                    break
                continue
            count, offset = _score(scoring, rules.by_size, path, workspace.leaf, sums.offset[0])
            scored += count
            if offset > sums.offset[0]:
                _raise_offset(sums, offset)
            _start_sums(scoring.noise, path, workspace.leaf, sums)
            _remember(heaps[0], heaps[1], path, workspace.leaf, sums)
            # Climb to the nearest term whose other branch is still to come.
            depth, phase = depth - 1, _BOTH
            while depth >= 0:
                _ascend(starts, path, sums, depth, workspace)
                if path.phase[depth] == _INCLUDED:
                    break
                depth -= 1
        if depth < 0:
            _merge(sums.moments, n_terms + 1, 0, starts[-1], workspace.merger)
    return scored
