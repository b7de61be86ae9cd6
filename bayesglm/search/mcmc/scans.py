"""Score a model's neighbours, to find each term's inclusion probability given the other terms.

Its mean over the draws is the Rao-Blackwellised estimate of the inclusion probability. A few dozen
draws suffice for terms that a chain would need millions of draws to visit.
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
from .proposals.moves import walker_at
from .stepper import Stepper
from .steps.metropolis import N_COUNTS
from .steps.weights import EVALUATED, FAILURES, Surrogate, new_workspace, scan_surrogate

_CALL_SECONDS = 0.05  # Predicted. Short enough to respond to Ctrl-C.
_SHARED_SECONDS = 0.001  # Shorter work is not worth handing to a thread.
#: Models are batched, so that their cross-products need one pass over the design. A batch has at
#: least this many models, and otherwise about this many neighbours in all.
_MIN_BATCH, _CELLS = 8, 2**17
_NO_TERMS = np.zeros(0, np.int64)

_Weigh = Callable[[Array, Array], tuple[Array, Array]]


@dataclass
class Scanner:
    """Scores neighbours outside the chains. `counts` has the same counters as a chain's."""

    stepper: Stepper
    threads: Schedule
    counts: Array = field(default_factory=partial(np.zeros, N_COUNTS, np.int64))

    def seconds(self, models: Array, full: bool) -> float:
        """Predict the time to score one neighbour, by a `full` fit or on the surrogate."""
        scorer = self.stepper.scorer
        columns = columns_in(scorer, models)
        return scorer.fitter.seconds(columns) if full else tuning.step_seconds(scorer, columns) / 2

    def conditionals(self, models: Array, terms: Array, full: bool) -> Array:
        """Return mean conditional probabilities of inclusion and of exclusion, as (2, terms)."""
        sums, count, flips = np.zeros((2, len(terms))), 0, np.append(NONE, terms).astype(MEMBER)
        n_models = max(_CELLS // len(flips), _MIN_BATCH)
        for batch in (models[rows] for rows in slices(len(models), n_models)):
            values = self.fits(batch, flips[:, None])[1] if full else self.approximate(batch, flips)
            weighed = values[:, 0] > -np.inf
            gains, count = values[weighed, 1:] - values[weighed, :1], count + int(weighed.sum())
            gains[indicators(batch[weighed], terms, self.stepper.scorer.n_terms)] *= -1
            sums += [expit(gains).sum(axis=0), expit(-gains).sum(axis=0)]
        return sums / max(count, 1)

    def fits(self, models: Array, flips: Array) -> Array:
        """Return log Bayes factors and log weights after each row of flips: (2, models, flips)."""
        return self._in_pieces(self._fit, models, flips, 2, self.seconds(models, True))

    def approximate(self, models: Array, terms: Array) -> Array:
        """Return the surrogate's log weights after flipping each term: (models, terms)."""
        space, surrogate = self.stepper.scorer.space, self.stepper.surrogate
        if len(terms) > 1:
            products = storing(surrogate.products, common_columns(space, models))
            surrogate = surrogate._replace(products=products)
        weigh = partial(self._approx, surrogate)
        return self._in_pieces(weigh, models, terms, 1, self.seconds(models, False))[0]

    def _in_pieces(
        self, weigh: _Weigh, models: Array, flips: Array, kinds: int, seconds: float
    ) -> Array:
        """Share the work among threads. A piece is several models, or some flips of one model."""
        values, total = np.empty((kinds, len(models), len(flips))), len(models) * len(flips)
        size = 1 + int(np.clip(total / 4, _SHARED_SECONDS / seconds, _CALL_SECONDS / seconds))
        n_models = max(size // len(flips), 1)
        pieces = list(product(slices(len(models), n_models), slices(len(flips), size)))
        if len(pieces) > 1:  # Compile in the main thread, where Ctrl-C works.
            weigh(models[:0], flips)
        found = self.threads.map(lambda piece: weigh(models[piece[0]], flips[piece[1]]), pieces)
        for (rows, columns), (part, counts) in zip(pieces, found, strict=True):
            values[:, rows, columns], self.counts = part, self.counts + counts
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

    def _approx(self, surrogate: Surrogate, models: Array, terms: Array) -> tuple[Array, Array]:
        scorer, moves = self.stepper.scorer, self.stepper.moves
        walker = walker_at(scorer.space, moves, _NO_TERMS, 0)
        workspace = new_workspace(scorer, surrogate)
        values, counts = np.full((len(models), len(terms)), -np.inf), np.zeros(N_COUNTS, np.int64)
        arguments = surrogate, moves, walker, workspace, models, terms, values
        self.stepper.with_target(lambda target: scan_surrogate(target, *arguments))
        counts[EVALUATED] = values.size
        return values, counts


def common_columns(space: Space, models: Array, least: float = 0.0) -> Array:
    """List the columns in more than a share `least` of the models, the most common first."""
    visits = np.repeat(occurrences(models, len(space.parents_needed)), np.diff(space.starts))
    common = np.flatnonzero(visits > least * len(models))
    return common[np.argsort(-visits[common], kind="stable")]
