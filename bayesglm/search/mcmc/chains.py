"""Run any sampler in several chains, in rounds, until its Monte Carlo error is small enough.

A chain's draws depend only on its seed and on what was learnt between rounds, never on which
worker ran it or on how its work was cut up.

Chains that learn from each other come to agree whether or not they are right. So they are in
groups that share nothing but the data, and a gap between the groups counts as error.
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
_ACROSS = PER_GROUP + 1  # A step through the chains that meets them all, and both groups soon.
_WARM_UP = (16, 16, 16, 16, 8, 4)  # Stages, as divisors of the least number of draws.
#: In blocks. Even the longer lets a group learn soon of a mode in which a chain is caught.
_SHORT_ROUND, _LONG_ROUND = 8, 16
_MAX_BLOCKS = 64  # Of each chain's block means. Past that, neighbours are merged.
_KEPT_BYTES, _MAX_KEPT = 2**27, 2**18  # Of the stored draws, which are thinned to fit.
_CALL_SECONDS = 0.05  # Short enough to hear Ctrl-C.
_VERY_MANY = 2**14  # Terms, past which block means are in single precision, to save memory.
#: An error this large, after so many times the least draws, is from chains in separate modes.
#: More draws would not join them, so they are taken only if maxiter asks.
_STUCK, _STUCK_AFTER = 0.15, 32
_PATIENCE = 300.0  # Predicted seconds of one core, from which the default maxiter follows.

Draws = dict[str, Array]


State = TypeVar("State")
Advance = Callable[[State, int], tuple[State, Draws]]


class Sampler(Protocol[State]):
    """A chain's whole state travels with it, so any worker can advance any chain."""

    n_terms: int
    least_draws: int  # For each chain.
    seconds: float  # Predicted, for one iteration.

    def start(self, chain: int, rng: np.random.Generator) -> State:
        """`chain` is its number within the group."""

    def advance(self, state: State, iterations: int) -> tuple[State, Draws]:
        """Give the new state, and a row for each iteration in every array.

        "inclusion" is averaged, and is each term's chance or else lists of the terms drawn. The
        other arrays are kept, thinned to bound memory.
        """

    def learn(self, states: list[State], draws: Draws, stages_left: int) -> list[State]:
        """Tune from the draws so far. Give the states, or in warm-up perhaps new ones."""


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
        """Give the fields of a `Posterior` that come from the chains."""
        names = ("inclusion", "mcse", "chain_inclusion", "iterations", "converged")
        own = {name: getattr(self, name) for name in names}
        return {**own, "exclusion": 1 - self.inclusion, "method": "mcmc"}


def evenly(draws: int, most: int, chains: int = CHAINS) -> Array:
    """Choose at most so many of some interleaved draws, spread over both time and the chains."""
    if draws <= most:
        return np.arange(draws)
    times = ((np.arange(most) + 0.5) * (draws // chains) / most).astype(np.int64)
    return chains * times + np.arange(most) * _ACROSS % chains


def _add_to_blocks(values: Array, first: int, length: int, sums: Array) -> None:
    """Add rows in order of time, so that the sums do not depend on how the work was cut up."""
    for block in range(first // length, (first + len(values) - 1) // length + 1):
        own = values[max(block * length - first, 0) : (block + 1) * length - first]
        if own.dtype == MEMBER:  # Whose sums are exact.
            sums[block] += occurrences(own, sums.shape[1])
        else:
            sums[block] = np.add.accumulate(np.vstack([sums[block], own]))[-1]


class _Blocks(NamedTuple):
    """Means over blocks of draws. Of very many terms, most are never drawn."""

    terms: Array  # Those whose means are not all zero, in order.
    means: Array  # (chains, blocks, those terms)


def _together(parts: Sequence[_Blocks], axis: int) -> _Blocks:
    terms, shape = (
        np.unique(np.concatenate([part.terms for part in parts])),
        [*parts[0].means.shape],
    )
    ends = np.cumsum([part.means.shape[axis] for part in parts])
    shape[axis], shape[2] = ends[-1], len(terms)
    means = np.zeros(shape, parts[-1].means.dtype)
    for part, place in zip(parts, np.split(means, ends[:-1], axis), strict=True):
        place[..., np.searchsorted(terms, part.terms)] = part.means
    return _Blocks(terms, means)


def _run_chain(
    n_terms: int,
    blocks: int,
    length: int,
    done: int,
    stride: int,
    chain: tuple[Advance[State], State],
) -> tuple[State, _Blocks, Draws]:
    (advance, state), kept, at, step = chain, [], 0, 1
    sums = np.zeros((blocks, n_terms), np.float32 if n_terms > _VERY_MANY else float)
    while at < blocks * length:
        stop_if_cancelled()
        step, began = min(step, blocks * length - at), time.perf_counter()
        state, draws = advance(state, step)
        cells = draws["inclusion"].shape[1] + 1
        _add_to_blocks(draws.pop("inclusion"), at, length, sums)
        kept.append(
            {name: rows[-(done + at) % stride :: stride].copy() for name, rows in draws.items()}
        )
        at += step
        # Calls stay short enough to hear Ctrl-C, and their output small.
        pace = _CALL_SECONDS / max(time.perf_counter() - began, 1e-6)
        step = max(1, int(min(step * min(pace, 64), 2**20 / cells)))
    seen = np.flatnonzero(sums.any(axis=0))
    return state, _Blocks(seen, sums[None, :, seen] / length), _joined(kept)


def _joined(parts: Sequence[Draws]) -> Draws:
    return {name: stacked([part[name] for part in parts]) for name in parts[0]}


def _interleaved(chains: Sequence[Draws]) -> Draws:
    by_time = (np.stack(of_one_width([own[name] for own in chains]), 1) for name in chains[0])
    flat = (rows.reshape(len(rows) * len(chains), *rows.shape[2:]) for rows in by_time)
    return dict(zip(chains[0], flat, strict=True))


class _Chains(Generic[State]):
    def __init__(self, groups: Sequence[Sampler[State]], seed: int, schedule: Schedule) -> None:
        self.groups, self.schedule = groups, schedule
        rngs = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(CHAINS))
        self.states = [group.start(i, next(rngs)) for group in groups for i in range(PER_GROUP)]
        # Compiles here, where Ctrl-C is heard, and shows the size of a draw.
        _, empty = groups[0].advance(self.states[0], 0)
        self.indicators = empty.pop("inclusion").dtype == MEMBER
        size = sum(rows.itemsize * math.prod(rows.shape[1:]) for rows in empty.values())
        self.room = int(np.clip(_KEPT_BYTES / size, 512, _MAX_KEPT)) // CHAINS

    def run(
        self, blocks: int, length: int, done: int = 0, stride: int = 1
    ) -> tuple[_Blocks, list[Draws]]:
        task = partial(_run_chain, self.groups[0].n_terms, blocks, length, done, stride)
        # Workers get what `advance` is bound to, which need not be the whole sampler.
        chains = [(self.groups[i // PER_GROUP].advance, s) for i, s in enumerate(self.states)]
        results = []
        for result in self.schedule.map(task, chains):
            results.append(result)
            self.schedule.advance(blocks * length)
        self.states = [state for state, _, _ in results]
        return _together([r[1] for r in results], 0), [draws for _, _, draws in results]

    def learn(self, draws: list[Draws], stages_left: int) -> None:
        """Show each group its own chains alone."""
        for group, first in zip(self.groups, range(0, CHAINS, PER_GROUP), strict=True):
            own = slice(first, first + PER_GROUP)
            self.states[own] = group.learn(self.states[own], _interleaved(draws[own]), stages_left)

    def warm_up(self, least: int) -> int:
        """Give the iterations that each chain took."""
        lengths = [max(least // share, 2) for share in _WARM_UP]
        for stage, length in enumerate(lengths):
            _, draws = self.run(1, length, 0, math.ceil(length / self.room))
            late = [{name: rows[len(rows) // 2 :] for name, rows in own.items()} for own in draws]
            self.learn(late, len(lengths) - 1 - stage)
        return sum(lengths)


def run_chains(
    groups: Sequence[Sampler[State]], sampling: Sampling, schedule: Schedule
) -> Run[State]:
    """`groups` has a sampler for each of GROUPS."""
    compile_from_now()
    chains, n_terms = _Chains(groups, sampling.seed, schedule), groups[0].n_terms
    least = min(groups[0].least_draws, max((sampling.maxiter or 2**62) // CHAINS, 2))
    schedule.begin("draws", CHAINS * least * (1 + sum(1 / share for share in _WARM_UP)))
    warm_up = chains.warm_up(least)

    seconds = np.mean([group.seconds for group in groups])
    patient = np.clip(_PATIENCE / seconds, 8 * CHAINS * least, 2**25)
    most = max(int(sampling.maxiter or patient) // CHAINS, 2)
    length, stride, done = max(least // 32, 1), 1, 0
    kept: list[Draws] = []
    # A term past the last is never drawn, and so gives the error of all such.
    blocks, more = _Blocks(np.array([n_terms]), np.empty((CHAINS, 0, 1))), least // length
    while True:
        while done + more * length > stride * chains.room:
            stride, kept = 2 * stride, [{k: rows[::2] for k, rows in own.items()} for own in kept]
        new, draws = chains.run(more, length, done, stride)
        blocks = _together([blocks, new], 1)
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
        schedule.advance(0, CHAINS * (warm_up + expected), f"MC error {worst:.3g}")
        stuck = not sampling.maxiter and worst > _STUCK and done >= _STUCK_AFTER * least
        if converged or stuck or more == 0:
            break
        chains.learn(kept, 0)
    by_chain, mcse = np.zeros((CHAINS, n_terms)), np.full(n_terms, errors[-1])
    by_chain[:, blocks.terms[:-1]] = blocks.means[..., :-1].mean(axis=1, dtype=float)
    mcse[blocks.terms[:-1]], inclusion = errors[:-1], np.clip(by_chain.mean(axis=0), 0, 1)
    return Run(
        chains.states, _interleaved(kept), inclusion, mcse, by_chain, CHAINS * done, converged
    )
