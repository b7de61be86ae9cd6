"""Divide an iteration between the surrogate and full fits. This affects only the speed."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..._compile import Array
from ...fitting.base import NANOSECOND
from ...fitting.statistics import RSS
from ...numerics.lists import NONE, indicators, occurrences
from ...numerics.ridge import products_of
from ...scoring.scorer import Scorer
from ..cost import columns_in
from .steps.metropolis import RUNS_ACCEPTED, RUNS_MOVED, Plan
from .steps.weights import RIDGE, Surrogate

_MAX_COLUMNS = 1000  # Its two Cholesky factors then take 16 MB.
#: Beyond this, rounding moves a log Bayes factor by over about 1e-5, which could bias a step.
_NOISY = 1e11
_MAX_OFFSETS = 100  # Terms that get a separate correction. The rest share one.

#: Steps in an iteration for each term in the model, so that its removal is proposed a few times.
_STEPS_PER_MEMBER = 8
#: One more step for this many candidate terms, within bounds, explores new models. With fewer,
#: excursions from the known models are so rare that the Monte Carlo errors are underestimated.
_TERMS_PER_STEP, _LEAST_EXPLORING, _MOST_EXPLORING = 16, 96, 128
_UNDER_HEREDITY = 2  # A multiplier of the steps, as most then propose an inadmissible model.
_PROPOSING = 0.6  # The usual share of steps that propose a change. The rest take no time.
#: Each run costs a full fit. The number of runs gives those fits about this share of the time.
_FIT_SHARE, _MAX_RUNS = 0.2, 8
#: Acceptance rates of runs. Below the first, their length is halved; below the second, quartered;
#: and below the third, once they are as short as possible, the surrogate is abandoned.
_GOOD, _FAIR, _POOR = 0.6, 0.4, 0.25
_LEAST_LENGTH = 4  # A shorter run saves no fits.
#: Runs on least squares that must be shorter than this give way to runs that sample g, if possible.
#: With more than so many rows, even the shortest are as efficient, so they give way only if they
#: fail.
_SHORT, _FEW_ROWS = 12, 200
#: On such data a full fit needs many more values of g, and takes this multiple of its usual time,
#: which is that of so many steps at one g.
_SEPARABLE_COST, _STEPS_PER_FIT = 6, 24

_DIRECT_SHARE = 0.1  # The time for direct steps, relative to that on the surrogate.
_LEAST_DIRECT = 0.25  # Steps per iteration, so that no model depends on the surrogate alone.
_MOST_DIRECT = 24.0  # With more, few of the fitted models would be recorded and become known.


def surrogate_of(scorer: Scorer) -> Surrogate:
    squares, space = scorer.fitter.squares, scorer.space
    columns, y = squares.columns[:-1], squares.columns[-1]
    ridge, offsets = np.full(len(columns), RIDGE), np.zeros(0)
    capacity = min(space.max_columns, _MAX_COLUMNS)
    return Surrogate(products_of(columns), ridge, columns @ y, offsets, y @ y, squares.m, capacity)


def is_accurate(scorer: Scorer, surrogate: Surrogate, best: Array) -> bool:
    """Return whether the surrogate is accurate enough, given the best model so far, if any."""
    if not (scorer.fitter.is_exact or scorer.fitter.is_local):
        return False
    if surrogate.m == np.inf:
        return surrogate.tss <= _NOISY
    rss = scorer.fit(best, shapes=False).stats[:, RSS]  # Small near an exact fit.
    return not (surrogate.m * surrogate.tss > _NOISY * rss).any()


def offsets_for(models: Array, errors: Array, n_terms: int) -> Array:
    """Estimate a correction for each term, by ridge regression of the surrogate's errors."""
    visits = occurrences(models, n_terms)
    terms = np.argsort(-visits, kind="stable")[: min(np.count_nonzero(visits), _MAX_OFFSETS)]
    X = np.column_stack([indicators(models, terms, n_terms), (models != NONE).sum(axis=1)])
    X = X - X.mean(axis=0)
    slopes = np.linalg.solve(X.T @ X + np.eye(X.shape[1]), X.T @ errors)
    offsets = np.full(n_terms, slopes[-1])
    offsets[terms] += slopes[:-1]
    return offsets


def step_seconds(scorer: Scorer, columns: float) -> float:
    """Predict the time of one flip on the surrogate, for a model with this many columns."""
    width = scorer.space.starts[-1] / scorer.n_terms
    return float(250 + width * columns * (30 + columns / 16)) * NANOSECOND


class _OnLeastSquares:
    """Runs whose steps update a Cholesky factor."""

    samples_g, most_steps = False, np.inf

    def seconds(self, scorer: Scorer, columns: float) -> tuple[float, float]:
        """Predict the times of a full fit and of a step that proposes a change."""
        return scorer.fitter.seconds(columns), step_seconds(scorer, columns)


class _WithAuxiliaryG:
    """Runs whose steps find a posterior mode."""

    samples_g, most_steps = True, 96  # A run's full fit then takes about a fifth of its time.

    def seconds(self, scorer: Scorer, columns: float) -> tuple[float, float]:
        fit = _SEPARABLE_COST * scorer.fitter.seconds(columns)
        return fit, fit / _STEPS_PER_FIT


@dataclass
class RunLength:
    """Adapts the length of runs on the surrogate, so that enough of them are accepted."""

    unreliable: bool  # Whether the acceptance rate is low, or not yet known.
    longest: float = np.inf  # 0 if the surrogate does not help.
    kind: _OnLeastSquares | _WithAuxiliaryG = field(default_factory=_OnLeastSquares)

    def adjust(self, scorer: Scorer, plan: Plan, counts: Array) -> None:
        """Adapt to a round's counts. Shorter runs change fewer terms, so are accepted more."""
        moved, accepted = counts[[RUNS_MOVED, RUNS_ACCEPTED]]
        self.unreliable = accepted < _FAIR * moved
        if plan.length <= _LEAST_LENGTH and accepted < _POOR * moved:
            self.longest = 0
        elif accepted < _GOOD * moved:
            self.longest = max(plan.length // (4 if self.unreliable else 2), _LEAST_LENGTH)
        elif moved:
            self.longest *= 1.25
        shortest = _SHORT if scorer.setting.n <= _FEW_ROWS else _LEAST_LENGTH
        if self.longest < shortest and scorer.fitter.fit_at_g and not self.kind.samples_g:
            self.unreliable, self.longest, self.kind = False, np.inf, _WithAuxiliaryG()
        self.longest = min(self.longest, self.kind.most_steps)

    def plan(
        self, scorer: Scorer, models: Array, screening: bool, greedy: bool
    ) -> tuple[Plan, float]:
        """Plan an iteration for models like these, and predict its time."""
        size, columns = (models != NONE).sum(axis=1).mean(), columns_in(scorer, models)
        fit, step = self.kind.seconds(scorer, columns)
        step *= _PROPOSING
        steps = _STEPS_PER_MEMBER * (size + 1)
        steps += np.clip(scorer.n_terms / _TERMS_PER_STEP, _LEAST_EXPLORING, _MOST_EXPLORING)
        steps *= _UNDER_HEREDITY if len(scorer.space.parents) else 1
        if not (screening and self.longest):
            direct = float(min(steps, _MOST_DIRECT))
            return Plan(0, 0, direct, greedy), direct * _PROPOSING * fit
        wanted = max(_FIT_SHARE * steps * step / fit, steps / self.longest)
        runs = int(np.clip(wanted, 1, _MAX_RUNS))
        length = int(np.clip(steps / runs, _LEAST_LENGTH, self.longest))
        run_time = runs * length * step
        least = min(steps, _MOST_DIRECT) / 2 if self.unreliable else _LEAST_DIRECT
        direct = float(max(_DIRECT_SHARE * run_time / (_PROPOSING * fit), least))
        fit_time = (runs + direct * _PROPOSING) * fit
        return Plan(runs, length, direct, greedy, self.kind.samples_g), run_time + fit_time
