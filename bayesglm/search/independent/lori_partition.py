"""LoRI's clusters of terms with a common prior variance, and the Metropolis moves on them.

Each move changes a partition in place, and returns the log ratio of its prior and proposal terms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, helper, inline, routine
from ...numerics.vector import copy
from ..mcmc.proposals.moves import below

RHO, ALPHA, CLUSTERS = range(3)
_REDRAW, _RESCALE, _SPLIT_OR_MERGE, _MOVE_TERM, _TRADE = range(5)
#: An iteration opens with these moves. Then single terms move and trade places in turn.
_OPENING = (_REDRAW,) * 3 + (_RESCALE,) * 3 + (_SPLIT_OR_MERGE,) * 4
N_FIXED_MOVES = len(_OPENING)
_PAIR_PROB = 0.8  # That a trade is between correlated terms, and not any two.


class Partition(NamedTuple):
    """Clusters are numbered from 0. A cluster's kappa is psi^2 / lambda, or zero."""

    label: Array  # (terms,) Each term's cluster.
    members: Array  # (capacity,) Each cluster's size. The next two have the same shape.
    kappa: Array
    chi2: Array  # Each cluster's lambda.
    scalars: Array  # (3,) RHO, ALPHA and the number of CLUSTERS.


@helper
def draw_fresh(rng: np.random.Generator) -> tuple[float, float]:
    """Draw a non-zero kappa, and its lambda, from the base measure."""
    chi2 = rng.standard_normal() ** 2
    return min(math.tan(0.5 * math.pi * rng.random()) ** 2 / chi2, 1e200) + 1e-200, chi2


@inline
def log_base(kappa: float, chi2: float) -> float:
    """Return the base measure's log density of log kappa and log lambda."""
    return 0.5 * math.log(kappa * chi2) - math.log1p(kappa * chi2) + 0.5 * (math.log(chi2) - chi2)


@routine
def assign(source: Partition, target: Partition) -> None:
    count = int(source.scalars[CLUSTERS])
    copy(target.label, source.label, len(source.label))
    copy(target.members, source.members, count)
    copy(target.kappa, source.kappa, count)
    copy(target.chi2, source.chi2, count)
    copy(target.scalars, source.scalars, len(source.scalars))


@inline
def open_cluster(state: Partition, kappa: float, chi2: float) -> int:
    cluster = int(state.scalars[CLUSTERS])
    state.members[cluster], state.kappa[cluster], state.chi2[cluster] = 0, kappa, chi2
    state.scalars[CLUSTERS] += 1
    return cluster


@inline
def relabel(state: Partition, term: int, cluster: int) -> None:
    state.members[state.label[term]] -= 1
    state.members[cluster] += 1
    state.label[term] = cluster


@routine
def close_if_empty(state: Partition, cluster: int) -> None:
    if state.members[cluster] == 0:
        last = int(state.scalars[CLUSTERS]) - 1
        state.members[cluster], state.kappa[cluster] = state.members[last], state.kappa[last]
        state.chi2[cluster], state.scalars[CLUSTERS] = state.chi2[last], last
        for term in range(len(state.label)):
            if state.label[term] == last:
                state.label[term] = cluster


@helper
def _redraw(
    state: Partition, cluster: int, kappa: float, chi2: float, rng: np.random.Generator
) -> float:
    """Give a cluster a new variance; if it has one, set it to zero half the time instead."""
    was_on, rho = state.kappa[cluster] > 0.0, state.scalars[RHO]
    is_on = not (was_on and rng.random() < 0.5)
    state.kappa[cluster], state.chi2[cluster] = kappa if is_on else 0.0, chi2
    if is_on == was_on:
        return 0.0
    return (1.0 if is_on else -1.0) * math.log(0.5 * rho / (1.0 - rho))


@helper
def _rescale(state: Partition, cluster: int, rng: np.random.Generator) -> float:
    """Take a random-walk step in a cluster's log variance, shorter for a larger cluster."""
    kappa, chi2 = state.kappa[cluster], state.chi2[cluster]
    if kappa == 0.0:
        return 0.0
    width = 0.3 + 2.5 / math.sqrt(state.members[cluster])
    state.kappa[cluster] *= math.exp(width * rng.standard_normal())
    return log_base(state.kappa[cluster], chi2) - log_base(kappa, chi2)


@helper
def _split_or_merge(
    state: Partition, term: int, other: int, kappa: float, chi2: float, rng: np.random.Generator
) -> float:
    """Split the cluster if the two terms share one, and otherwise merge their clusters.

    A uniform share of the rest goes with `other`, which cancels the Dirichlet process's factorials.
    """
    a, b, log_alpha = state.label[term], state.label[other], math.log(state.scalars[ALPHA])
    cluster, share = (open_cluster(state, kappa, chi2), rng.random()) if a == b else (a, 1.0)
    for j in range(len(state.label)):
        if state.label[j] == b and j != term and (j == other or rng.random() < share):
            relabel(state, j, cluster)
    close_if_empty(state, b)
    return log_alpha if a == b else -log_alpha


@helper
def _move_term(
    state: Partition, term: int, other: int, kappa: float, chi2: float, rng: np.random.Generator
) -> float:
    """Draw one term's cluster from its prior: that of `other`, or a new one."""
    current, alpha = state.label[term], state.scalars[ALPHA]
    alone = rng.random() * (len(state.label) - 1 + alpha) < alpha
    relabel(state, term, open_cluster(state, kappa, chi2) if alone else state.label[other])
    close_if_empty(state, current)
    return 0.0


@helper
def _trade(
    state: Partition, term: int, other: int, pairs: Array, rng: np.random.Generator
) -> float:
    """Swap the clusters of two terms."""
    if len(pairs) and rng.random() < _PAIR_PROB:
        pair = pairs[below(rng, len(pairs))]
        term, other = pair[0], pair[1]
    state.label[term], state.label[other] = state.label[other], state.label[term]
    return 0.0


@helper
def propose(state: Partition, step: int, pairs: Array, rng: np.random.Generator) -> float:
    """Make an iteration's move number `step`. `pairs` is (pairs, 2), of correlated terms."""
    odd = step % 2 == 1
    move = _OPENING[step] if step < N_FIXED_MOVES else _TRADE if odd else _MOVE_TERM
    term, other = below(rng, len(state.label)), below(rng, len(state.label))
    kappa, chi2 = draw_fresh(rng)
    if move == _REDRAW or move == _RESCALE:
        # Large clusters matter most, but a small one must get its turn.
        cluster = state.label[term] if odd else below(rng, int(state.scalars[CLUSTERS]))
        if move == _REDRAW:
            return _redraw(state, cluster, kappa, chi2, rng)
        return _rescale(state, cluster, rng)
    kappa = kappa if rng.random() < state.scalars[RHO] else 0.0  # For a new cluster.
    if term == other:
        return 0.0
    if move == _SPLIT_OR_MERGE:
        return _split_or_merge(state, term, other, kappa, chi2, rng)
    if move == _MOVE_TERM:
        return _move_term(state, term, other, kappa, chi2, rng)
    return _trade(state, term, other, pairs, rng)
