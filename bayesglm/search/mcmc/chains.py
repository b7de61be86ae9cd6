"""Run any sampler in several chains, in rounds, until its Monte Carlo error is small enough.

Proposals adapt only between rounds, so a chain's draws do not depend on which worker ran it or on
how its work was divided.

Chains that adapt together tend to agree even when they are wrong. So there are two groups of
chains, which adapt independently, and any difference between them counts as Monte Carlo error.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..._compile import Array, compile_from_now
from ...numerics.lists import MEMBER, occurrences, of_one_width, stacked
from ..schedule import Schedule, stop_if_cancelled
from .errors import GROUPS, standard_errors

CHAINS = 8  # Enough to show chains that disagree, and to fill a laptop's cores.
PER_GROUP = CHAINS // GROUPS
_CHAIN_STRIDE = PER_GROUP + 1  # Visits every chain, and soon passes from one group to the other.
_BURN_IN = (16, 16, 16, 16, 8, 4)  # Each stage's length is the minimum draws divided by this.
#: Blocks of draws in a round. Rounds are short, so that a mode found by one chain is soon shared.
_SHORT_ROUND, _LONG_ROUND = 8, 16
_MAX_BLOCKS = 64  # Block means kept for each chain. Beyond that, adjacent blocks are merged.
_KEPT_BYTES, _MAX_KEPT = 2**27, 2**18  # Limits on the kept draws, which are thinned to fit.
_CALL_SECONDS = 0.05  # Short enough to respond to Ctrl-C.
_FLOAT32_TERMS = 2**14  # With more terms, block means are in single precision, to save memory.
#: An error this large, after this multiple of the minimum draws, means that chains are stuck in
#: separate modes. More draws would not help, so sampling stops unless the user gave maxiter.
_STUCK, _STUCK_AFTER = 0.15, 32
_BUDGET_SECONDS = 300.0  # Predicted time on one core, which sets the default maxiter.

Draws = dict[str, Array]
State = TypeVar("State")
_Chain = tuple[Callable[[State, int], tuple[State, Draws]], State]  # Its `advance`, and its state.


class Sampler(Protocol[State]):
    """A chain's whole state travels with it, so any worker can advance any chain."""

    n_terms: int
    least_draws: int  # For each chain.
    seconds: float  # Predicted, for one iteration.

    def start(self, chain: int, rng: np.random.Generator) -> State:
        """Start a chain. `chain` is its index within its group of chains."""

    def advance(self, state: State, iterations: int) -> tuple[State, Draws]:
        """Return the new state, and the draws: arrays with one row for each iteration.

        The array "inclusion" is averaged. It holds each term's conditional inclusion probability,
        or lists of the terms in the model. The other arrays are kept, thinned to bound memory.
        """

    def learn(self, states: list[State], draws: Draws, stages_left: int) -> list[State]:
        """Adapt to the draws so far. Return the states, which burn-in may have restarted."""


@dataclass(frozen=True)
class Sampling:
    mcse_tol: float
    maxiter: int | None
    seed: int


@dataclass(frozen=True)
class Run(Generic[State]):
    states: list[State]
    draws: Draws  # In order of time, with the chains interleaved.
    inclusion: Array
    mcse: Array
    chain_inclusion: Array
    iterations: int
    converged: bool

    def diagnostics(self) -> dict[str, Any]:
        """Return the fields of a `Posterior` that come from the chains."""
        names = ("inclusion", "mcse", "chain_inclusion", "iterations", "converged")
        values = {name: getattr(self, name) for name in names}
        return {**values, "exclusion": 1 - self.inclusion, "method": "mcmc"}


def evenly(draws: int, most: int, chains: int = CHAINS) -> Array:
    """Return the indices of up to `most` interleaved draws, evenly spaced over time and chains."""
    if draws <= most:
        return np.arange(draws)
    times = ((np.arange(most) + 0.5) * (draws // chains) / most).astype(np.int64)
    return chains * times + np.arange(most) * _CHAIN_STRIDE % chains


def _add_to_blocks(values: Array, first: int, length: int, sums: Array) -> None:
    """Add rows in order of time, so that the sums do not depend on how the work was cut up."""
    for block in range(first // length, (first + len(values) - 1) // length + 1):
        rows = values[max(block * length - first, 0) : (block + 1) * length - first]
        if rows.dtype == MEMBER:  # Lists of terms, whose counts are exact.
            sums[block] += occurrences(rows, sums.shape[1])
        else:
            sums[block] = np.add.accumulate(np.vstack([sums[block], rows]))[-1]


class _Blocks(NamedTuple):
    """Batch means of the inclusion draws. Terms never drawn are omitted, to save memory."""

    terms: Array  # Those whose means are not all zero, in order.
    means: Array  # (chains, blocks, those terms)


def _concatenated(parts: Sequence[_Blocks], axis: int) -> _Blocks:
    terms = np.unique(np.concatenate([part.terms for part in parts]))
    shape = [*parts[0].means.shape]
    ends = np.cumsum([part.means.shape[axis] for part in parts])
    shape[axis], shape[2] = ends[-1], len(terms)
    means = np.zeros(shape, parts[-1].means.dtype)
    for part, place in zip(parts, np.split(means, ends[:-1], axis), strict=True):
        place[..., np.searchsorted(terms, part.terms)] = part.means
    return _Blocks(terms, means)


def _run_chain(
    n_terms: int, blocks: int, length: int, done: int, stride: int, chain: _Chain[State]
) -> tuple[State, _Blocks, Draws]:
    (advance, state), kept, at, step = chain, [], 0, 1
    sums = np.zeros((blocks, n_terms), np.float32 if n_terms > _FLOAT32_TERMS else float)
    while at < blocks * length:
        stop_if_cancelled()
        step, began = min(step, blocks * length - at), time.perf_counter()
        state, draws = advance(state, step)
        cells = draws["inclusion"].shape[1] + 1
        _add_to_blocks(draws.pop("inclusion"), at, length, sums)
        skip = -(done + at) % stride
        kept.append({name: rows[skip::stride].copy() for name, rows in draws.items()})
        at += step
        # Keep each call short enough to respond to Ctrl-C, and its output small.
        speedup = _CALL_SECONDS / max(time.perf_counter() - began, 1e-6)
        step = max(1, int(min(step * min(speedup, 64), 2**20 / cells)))
    seen = np.flatnonzero(sums.any(axis=0))
    return state, _Blocks(seen, sums[None, :, seen] / length), _joined(kept)


def _joined(parts: Sequence[Draws]) -> Draws:
    return {name: stacked([part[name] for part in parts]) for name in parts[0]}


def _interleaved(chains: Sequence[Draws]) -> Draws:
    by_time = (np.stack(of_one_width([chain[name] for chain in chains]), 1) for name in chains[0])
    flat = (rows.reshape(len(rows) * len(chains), *rows.shape[2:]) for rows in by_time)
    return dict(zip(chains[0], flat, strict=True))


class _Chains(Generic[State]):
    def __init__(
        self, groups: Sequence[Sampler[State]], seed: int, schedule: Schedule, threads: bool
    ) -> None:
        self.groups, self.schedule, self._threads = groups, schedule, threads
        rngs = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(CHAINS))
        self.states = [group.start(i, next(rngs)) for group in groups for i in range(PER_GROUP)]
        # Compile in the main thread, where Ctrl-C works, and find the size of one draw.
        _, empty = groups[0].advance(self.states[0], 0)
        self.indicators = empty.pop("inclusion").dtype == MEMBER
        size = sum(rows.itemsize * math.prod(rows.shape[1:]) for rows in empty.values())
        self.capacity = int(np.clip(_KEPT_BYTES / size, 512, _MAX_KEPT)) // CHAINS

    def run(self, blocks: int, length: int, done: int, stride: int) -> tuple[_Blocks, list[Draws]]:
        task = partial(_run_chain, self.groups[0].n_terms, blocks, length, done, stride)
        # Workers get what `advance` is bound to, which need not be the whole sampler.
        chains = [(self.groups[i // PER_GROUP].advance, s) for i, s in enumerate(self.states)]
        results = []
        for result in self.schedule.map(task, chains, self._threads):
            results.append(result)
            self.schedule.advance(blocks * length)
        self.states = [state for state, _, _ in results]
        return _concatenated([r[1] for r in results], 0), [draws for _, _, draws in results]

    def learn(self, draws: list[Draws], stages_left: int) -> None:
        """Adapt each group of chains to its draws only."""
        for group, first in zip(self.groups, range(0, CHAINS, PER_GROUP), strict=True):
            at = slice(first, first + PER_GROUP)
            self.states[at] = group.learn(self.states[at], _interleaved(draws[at]), stages_left)

    def burn_in(self, least: int) -> int:
        """Run the stages of burn-in, adapting after each. Return the iterations per chain."""
        lengths = [max(least // divisor, 2) for divisor in _BURN_IN]
        for stage, length in enumerate(lengths):
            _, draws = self.run(1, length, 0, math.ceil(length / self.capacity))
            late = [{k: rows[len(rows) // 2 :] for k, rows in chain.items()} for chain in draws]
            self.learn(late, len(lengths) - 1 - stage)
        return sum(lengths)


def run_chains(
    groups: Sequence[Sampler[State]], sampling: Sampling, schedule: Schedule, threads: bool = True
) -> Run[State]:
    """Sample until convergence or maxiter. `groups` has a sampler for each group of chains.

    `threads` is as in `Schedule.map`.
    """
    compile_from_now()
    chains, n_terms = _Chains(groups, sampling.seed, schedule, threads), groups[0].n_terms
    least = min(groups[0].least_draws, max((sampling.maxiter or 2**62) // CHAINS, 2))
    schedule.begin("draws", CHAINS * least * (1 + sum(1 / divisor for divisor in _BURN_IN)))
    burn_in = chains.burn_in(least)

    seconds = np.mean([group.seconds for group in groups])
    default_maxiter = np.clip(_BUDGET_SECONDS / seconds, 8 * CHAINS * least, 2**25)
    most = max(int(sampling.maxiter or default_maxiter) // CHAINS, 2)
    length, stride, done = max(least // 32, 1), 1, 0
    kept: list[Draws] = []
    # An extra term that is never drawn supplies the error for all terms that are never drawn.
    blocks, more = _Blocks(np.array([n_terms]), np.empty((CHAINS, 0, 1))), least // length
    while True:
        while done + more * length > stride * chains.capacity:
            stride *= 2
            kept = [{name: rows[::2] for name, rows in chain.items()} for chain in kept]
        new, draws = chains.run(more, length, done, stride)
        blocks = _concatenated([blocks, new], 1)
        kept = [_joined(pair) for pair in zip(kept, draws, strict=True)] if kept else draws
        done += more * length
        errors = standard_errors(blocks.means, length, chains.indicators)
        worst = float(errors[: None if n_terms else 0].max(initial=0))
        converged = worst < sampling.mcse_tol and done >= 32
        if blocks.means.shape[1] == _MAX_BLOCKS:
            pairs = blocks.means[:, ::2] + blocks.means[:, 1::2]
            blocks, length = blocks._replace(means=pairs / 2), 2 * length
        wanted = min(done * 1.1 * min(worst / sampling.mcse_tol, 1e6) ** 2, most)
        more = _SHORT_ROUND if wanted < done + _SHORT_ROUND * length else _LONG_ROUND
        more = min(more, _MAX_BLOCKS - blocks.means.shape[1], (most - done) // length)
        expected = done if converged else max(wanted, done + more * length)
        schedule.advance(0, CHAINS * (burn_in + expected), f"MC error {worst:.3g}")
        stuck = not sampling.maxiter and worst > _STUCK and done >= _STUCK_AFTER * least
        if converged or stuck or more == 0:
            break
        chains.learn(kept, 0)
    by_chain, mcse = np.zeros((CHAINS, n_terms)), np.full(n_terms, errors[-1])
    by_chain[:, blocks.terms[:-1]] = blocks.means[..., :-1].mean(axis=1, dtype=float)
    mcse[blocks.terms[:-1]], inclusion = errors[:-1], np.clip(by_chain.mean(axis=0), 0, 1)
    iterations = CHAINS * done
    return Run(chains.states, _interleaved(kept), inclusion, mcse, by_chain, iterations, converged)
