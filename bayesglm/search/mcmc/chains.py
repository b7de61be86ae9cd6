"""Run any sampler in several chains, in rounds, until its Monte Carlo error is small enough.

A chain's draws depend only on its seed and on what was learnt between rounds, never on which
worker ran it or on how its work was cut up.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..._compile import Array, compile_from_now
from ..schedule import Schedule, stop_if_cancelled
from .errors import standard_errors

CHAINS = 8  # Enough to show chains that disagree, and to fill a laptop's cores.
_WARM_UP = (16, 16, 16, 16, 8, 4)  # Stages, as divisors of the least number of draws.
_MAX_BLOCKS = 64  # Of each chain's block means. Past that, neighbours are merged.
_KEPT_BYTES, _MAX_KEPT = 2**27, 2**18  # Of the stored draws, which are thinned to fit.
_CALL_SECONDS = 0.05  # Short enough to hear Ctrl-C.
_PATIENCE = 300.0  # Predicted seconds of one core, from which the default maxiter follows.

Draws = dict[str, Array]


State = TypeVar("State")
Advance = Callable[[State, int], tuple[State, Draws]]


class Sampler(Protocol[State]):
    """A chain's whole state travels with it, so any worker can advance any chain."""

    n_terms: int
    least_draws: int  # For each chain.
    seconds: float  # Predicted, for one iteration.

    def start(self, chain: int, rng: np.random.Generator) -> State: ...

    def advance(self, state: State, iterations: int) -> tuple[State, Draws]:
        """Give the new state, and a row for each iteration in every array.

        "inclusion" is averaged; the other arrays are kept, thinned to bound memory.
        """

    def learn(self, states: list[State], draws: Draws, stages_left: int) -> None:
        """Tune from the draws so far. With warm-up stages left, `states` may be replaced."""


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


def _add_to_blocks(values: Array, first: int, length: int, sums: Array) -> None:
    """Add rows in order of time, so that the sums do not depend on how the work was cut up."""
    for block in range(first // length, (first + len(values) - 1) // length + 1):
        own = values[max(block * length - first, 0) : (block + 1) * length - first]
        if own.dtype == bool:  # Whose sums are exact.
            sums[block] += own.sum(axis=0)
        else:
            sums[block] = np.add.accumulate(np.vstack([sums[block], own]))[-1]


def _run_chain(
    advance: Advance[State],
    n_terms: int,
    blocks: int,
    length: int,
    done: int,
    stride: int,
    state: State,
) -> tuple[State, Array, Draws]:
    sums, kept, at, step = np.zeros((blocks, n_terms)), [], 0, 1
    while at < blocks * length:
        stop_if_cancelled()
        step, began = min(step, blocks * length - at), time.perf_counter()
        state, draws = advance(state, step)
        _add_to_blocks(draws.pop("inclusion"), at, length, sums)
        kept.append(
            {name: rows[-(done + at) % stride :: stride].copy() for name, rows in draws.items()}
        )
        at += step
        # Calls stay short enough to hear Ctrl-C, and their output small.
        pace = _CALL_SECONDS / max(time.perf_counter() - began, 1e-6)
        step = max(1, int(min(step * min(pace, 16), 2**20 / (n_terms + 1))))
    return state, sums / length, _joined(kept)


def _joined(parts: list[Draws]) -> Draws:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class _Chains(Generic[State]):
    def __init__(self, sampler: Sampler[State], seed: int, schedule: Schedule) -> None:
        self.sampler, self.schedule = sampler, schedule
        seeds = np.random.SeedSequence(seed).spawn(CHAINS)
        self.states = [sampler.start(i, np.random.default_rng(s)) for i, s in enumerate(seeds)]
        # Compiles here, where Ctrl-C is heard, and shows the size of a draw.
        _, empty = sampler.advance(self.states[0], 0)
        self.indicators = empty.pop("inclusion").dtype == bool
        size = sum(rows.itemsize * math.prod(rows.shape[1:]) for rows in empty.values())
        self.room = int(np.clip(_KEPT_BYTES / size, 512, _MAX_KEPT)) // CHAINS

    def run(self, blocks: int, length: int, done: int = 0, stride: int = 1) -> tuple[Array, Draws]:
        # Workers get what `advance` is bound to, which need not be the whole sampler.
        task = partial(
            _run_chain, self.sampler.advance, self.sampler.n_terms, blocks, length, done, stride
        )
        results = []
        for result in self.schedule.map(task, self.states):
            results.append(result)
            self.schedule.advance(blocks * length)
        self.states = [state for state, _, _ in results]
        draws = {name: np.stack([r[2][name] for r in results], axis=1) for name in results[0][2]}
        return np.array([means for _, means, _ in results]), draws


def _flat(draws: Draws) -> Draws:
    return {name: rows.reshape(len(rows) * CHAINS, *rows.shape[2:]) for name, rows in draws.items()}


def run_chains(sampler: Sampler[State], sampling: Sampling, schedule: Schedule) -> Run[State]:
    compile_from_now()
    chains = _Chains(sampler, sampling.seed, schedule)
    least = min(sampler.least_draws, max((sampling.maxiter or 2**62) // CHAINS, 2))
    schedule.begin("draws", CHAINS * least * (1 + sum(1 / share for share in _WARM_UP)))
    warm_up = 0
    for stage, share in enumerate(_WARM_UP):
        length = max(least // share, 2)
        _, draws = chains.run(1, length, 0, math.ceil(length / chains.room))
        late = {name: rows[len(rows) // 2 :] for name, rows in draws.items()}
        sampler.learn(chains.states, _flat(late), len(_WARM_UP) - 1 - stage)
        warm_up += length

    patient = np.clip(_PATIENCE / sampler.seconds, 8 * CHAINS * least, 2**25)
    most = max(int(sampling.maxiter or patient) // CHAINS, 2)
    length, stride = max(least // 32, 1), 1
    kept: Draws = {}
    blocks, more = np.empty((CHAINS, 0, sampler.n_terms)), least // length
    while True:
        done = blocks.shape[1] * length
        while done + more * length > stride * chains.room:
            stride, kept = 2 * stride, {name: rows[::2] for name, rows in kept.items()}
        means, draws = chains.run(more, length, done, stride)
        blocks, kept = (
            np.concatenate([blocks, means], 1),
            _joined([kept, draws] if kept else [draws]),
        )
        done += more * length
        mcse = standard_errors(blocks, length, chains.indicators)
        worst = float(mcse.max(initial=0))
        converged = worst < sampling.mcse_tol and done >= 32
        if blocks.shape[1] == _MAX_BLOCKS:
            blocks, length = (blocks[:, ::2] + blocks[:, 1::2]) / 2, 2 * length
        wanted = min(done * 1.1 * min(worst / sampling.mcse_tol, 1e6) ** 2, most)
        more = max(8 * math.ceil((wanted - done) / (8 * length)), 8)
        more = min(more, _MAX_BLOCKS - blocks.shape[1], (most - done) // length)
        expected = done if converged else max(wanted, done + more * length)
        schedule.advance(0, CHAINS * (warm_up + expected), f"MC error {worst:.3g}")
        if converged or more == 0:
            break
        sampler.learn(chains.states, _flat(kept), 0)
    by_chain = blocks.mean(axis=1)
    inclusion = np.clip(by_chain.mean(axis=0), 0, 1)
    return Run(chains.states, _flat(kept), inclusion, mcse, by_chain, CHAINS * done, converged)
