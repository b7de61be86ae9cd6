"""Weigh the neighbours of a model, and from them find each term's chance given all the rest.

The mean of that chance over the draws is the term's inclusion probability (Rao and Blackwell). A
few dozen draws give it for terms that a chain would need millions of draws to visit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np
from scipy.special import expit

from ..._compile import Array
from ...fitting.statistics import FAILED, STATUS
from ...numerics.lists import MEMBER, NONE, as_bits, indicators, occurrences
from ...numerics.ridge import storing
from ...numerics.slices import slices
from ...space.rules import Space, log_priors
from ..cost import columns_in
from ..schedule import Schedule
from . import tuning
from .metropolis import N_COUNTS
from .moves import walker_at
from .stepper import Stepper
from .weights import EVALUATED, FAILURES, Screen, room_for, scan_screen

_CALL_SECONDS = 0.05  # Predicted. Short enough to hear Ctrl-C.
_SHARED_SECONDS = 0.001  # Shorter work is not worth handing to a thread.
#: Models are taken together, as their columns' products then need one pass over the design: at
#: least so many, and otherwise so many times their neighbours.
_TOGETHER, _CELLS = 8, 2**17
_NO_TERMS = np.zeros(0, np.int64)

_Weigh = Callable[[Array, Array], tuple[Array, Array]]


@dataclass
class Scanner:
    """`counts` are as a chain's, for the work that is done outside the chains."""

    stepper: Stepper
    threads: Schedule
    counts: Array = field(default_factory=partial(np.zeros, N_COUNTS, np.int64))

    def seconds(self, models: Array, real: bool) -> float:
        """Predict the time to weigh one neighbour of such models."""
        scorer = self.stepper.scorer
        columns = columns_in(scorer, models)
        return scorer.fitter.seconds(columns) if real else tuning.step_seconds(scorer, columns) / 2

    def chances(self, models: Array, terms: Array, real: bool) -> Array:
        """Give the terms' mean chances of being in and of being out, as (2, terms)."""
        sums, count, flips = np.zeros((2, len(terms))), 0, np.append(NONE, terms).astype(MEMBER)
        together = int(np.clip(_CELLS // len(flips), _TOGETHER, None))
        for batch in (models[own] for own in slices(len(models), together)):
            values = self.fits(batch, flips[:, None])[1] if real else self.screened(batch, flips)
            weighed = values[:, 0] > -np.inf
            gains, count = values[weighed, 1:] - values[weighed, :1], count + int(weighed.sum())
            gains[indicators(batch[weighed], terms, self.stepper.scorer.n_terms)] *= -1
            sums += [expit(gains).sum(axis=0), expit(-gains).sum(axis=0)]
        return sums / max(count, 1)

    def fits(self, models: Array, flips: Array) -> Array:
        """Give log Bayes factors and log weights after each row of flips: (2, models, flips)."""
        return self._in_pieces(self._fit, models, flips, 2, self.seconds(models, True))

    def screened(self, models: Array, terms: Array) -> Array:
        """Give log weights on the screen after flipping each term: (models, terms)."""
        space, screen = self.stepper.scorer.space, self.stepper.screen
        if len(terms) > 1:
            screen = screen._replace(products=storing(screen.products, busiest(space, models)))
        weigh = partial(self._screen, screen)
        return self._in_pieces(weigh, models, terms, 1, self.seconds(models, False))[0]

    def _in_pieces(
        self, weigh: _Weigh, models: Array, flips: Array, kinds: int, seconds: float
    ) -> Array:
        """A piece is several models whole, or some flips of one."""
        values, total = np.empty((kinds, len(models), len(flips))), len(models) * len(flips)
        size = 1 + int(np.clip(total / 4, _SHARED_SECONDS / seconds, _CALL_SECONDS / seconds))
        together = max(size // len(flips), 1)
        pieces = list(product(slices(len(models), together), slices(len(flips), size)))
        if len(pieces) > 1:  # Compile where Ctrl-C is heard.
            weigh(models[:0], flips)
        found = self.threads.map(lambda piece: weigh(models[piece[0]], flips[piece[1]]), pieces)
        for (rows, columns), (own, counts) in zip(pieces, found, strict=True):
            values[:, rows, columns], self.counts = own, self.counts + counts
        return values

    def _fit(self, models: Array, flips: Array) -> tuple[Array, Array]:
        scorer, counts = self.stepper.scorer, np.zeros(N_COUNTS, np.int64)
        sets = as_bits(models, scorer.n_terms)[:, None] ^ as_bits(flips, scorer.n_terms)
        sets = sets.reshape(-1, sets.shape[2])
        log_bf, log_prior = np.full(len(sets), -np.inf), log_priors(scorer.space, sets)
        stats = scorer.fit(sets[log_prior > -np.inf], shapes=False).stats
        log_bf[log_prior > -np.inf] = scorer.log_bf(stats)
        counts[[EVALUATED, FAILURES]] = len(stats), np.count_nonzero(stats[:, STATUS] == FAILED)
        return np.reshape([log_bf, log_bf + log_prior], (2, len(models), len(flips))), counts

    def _screen(self, screen: Screen, models: Array, terms: Array) -> tuple[Array, Array]:
        space, moves = self.stepper.scorer.space, self.stepper.moves
        walker, room = walker_at(space, moves, _NO_TERMS, 0), room_for(space, screen)
        values, counts = np.full((len(models), len(terms)), -np.inf), np.zeros(N_COUNTS, np.int64)
        self.stepper.with_target(
            lambda target: scan_screen(
                target, screen, space, moves, walker, room, models, terms, values
            )
        )
        counts[EVALUATED] = values.size
        return values, counts


def busiest(space: Space, models: Array, least: float = 0.0) -> Array:
    """List the columns that more than a share of some models have, the most common first."""
    visits = np.repeat(occurrences(models, len(space.need)), np.diff(space.starts))
    common = np.flatnonzero(visits > least * len(models))
    return common[np.argsort(-visits[common], kind="stable")]
