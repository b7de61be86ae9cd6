"""Divide an iteration between the screen and real fits. This affects speed, never the answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._compile import Array
from ...fitting.base import NANOSECOND
from ...fitting.statistics import RSS
from ...numerics.lists import NONE, indicators, occurrences
from ...numerics.ridge import products_of
from ...scoring.scorer import Scorer
from ..cost import columns_in
from .metropolis import RUNS_ACCEPTED, RUNS_MOVED, Plan
from .weights import RIDGE, Screen

_MAX_SCREEN_COLUMNS = 1000  # Its two factors then take 16 MB.
#: A log Bayes factor that rounding moves by more than about 1e-5 could bias a step.
_NOISY = 1e11
_MAX_OFFSETS = 100  # Terms that get an offset of their own. The rest share one.

#: An iteration puts each member up for removal a few times,
_STEPS_PER_MEMBER = 8
#: and has a further step for every so many terms, within limits, to find what was not foreseen.
#: With fewer, trips among the models outside the catalogue are so rare that errors come out low.
_TERMS_PER_STEP, _LEAST_EXPLORING, _MOST_EXPLORING = 16, 96, 128
_UNDER_HEREDITY = 2  # Times as many, as most steps then lead to no admissible model.
_OFFERED = 0.6  # The usual share of steps that offer anything. The rest take no time.
#: A run ends with a real fit and a chance to jump. There are as many as take this share of time.
_ENDS_SHARE, _MAX_RUNS = 0.2, 8
#: Shares of runs accepted. Below the first, runs are halved; below the second, quartered; and
#: below the third, once they are as short as can be, real fits do better without the screen.
_GOOD, _FAIR, _POOR = 0.6, 0.4, 0.25
_LEAST_LENGTH = 4  # A shorter run saves no fits.

_DIRECT_SHARE = 0.1  # The time for direct steps, over that for the screen.
_LEAST_DIRECT = 0.25  # Steps an iteration, so that no model depends on the screen alone.
_MOST_DIRECT = 24.0  # Longer iterations would leave the catalogue with few of the models fitted.


def screen_of(scorer: Scorer) -> Screen:
    squares, space = scorer.fitter.squares, scorer.space
    columns, y = squares.columns[:-1], squares.columns[-1]
    ridge, offsets = np.full(len(columns), RIDGE), np.zeros(0)
    capacity = min(space.max_columns, _MAX_SCREEN_COLUMNS)
    return Screen(products_of(columns), ridge, columns @ y, offsets, y @ y, squares.m, capacity)


def can_screen(scorer: Scorer, screen: Screen, best: Array) -> bool:
    """Say whether the screen follows the fits, given the best model so far, if there is one."""
    if not (scorer.fitter.is_exact or scorer.fitter.is_local):
        return False
    if screen.m == np.inf:
        return screen.tss <= _NOISY
    rss = scorer.fit(best, shapes=False).stats[:, RSS]  # Small near an exact fit.
    return not (screen.m * screen.tss > _NOISY * rss).any()


def offsets_for(models: Array, errors: Array, n_terms: int) -> Array:
    """Regress the screen's errors in some models on their terms, with a ridge of one model."""
    visits = occurrences(models, n_terms)
    terms = np.argsort(-visits, kind="stable")[: min(np.count_nonzero(visits), _MAX_OFFSETS)]
    X = np.column_stack([indicators(models, terms, n_terms), (models != NONE).sum(axis=1)])
    X = X - X.mean(axis=0)
    slopes = np.linalg.solve(X.T @ X + np.eye(X.shape[1]), X.T @ errors)
    offsets = np.full(n_terms, slopes[-1])
    offsets[terms] += slopes[:-1]
    return offsets


def step_seconds(scorer: Scorer, columns: float) -> float:
    """Predict the time to follow one flip on the screen, from a model of so many columns."""
    width = scorer.space.starts[-1] / scorer.n_terms
    return float(250 + width * columns * (30 + columns / 16)) * NANOSECOND


@dataclass
class RunLength:
    """The longest run on the screen that real fits accept often enough."""

    in_doubt: bool  # Whether they seldom did so, or it has yet to be seen.
    longest: float = np.inf  # Or 0, where the screen is no help.

    def adjust(self, plan: Plan, counts: Array) -> None:
        """Learn from a round's counts. Shorter runs change fewer terms, so the screen errs less."""
        moved, accepted = counts[[RUNS_MOVED, RUNS_ACCEPTED]]
        self.in_doubt = accepted < _FAIR * moved
        if plan.length <= _LEAST_LENGTH and accepted < _POOR * moved:
            self.longest = 0
        elif accepted < _GOOD * moved:
            self.longest = max(plan.length // (4 if self.in_doubt else 2), _LEAST_LENGTH)
        elif moved:
            self.longest *= 1.25

    def plan(
        self, scorer: Scorer, models: Array, screens: bool, greedy: bool
    ) -> tuple[Plan, float]:
        """Plan an iteration among such models, and predict its time."""
        size, columns = (models != NONE).sum(axis=1).mean(), columns_in(scorer, models)
        fit, step = scorer.fitter.seconds(columns), _OFFERED * step_seconds(scorer, columns)
        steps = _STEPS_PER_MEMBER * (size + 1)
        steps += np.clip(scorer.n_terms / _TERMS_PER_STEP, _LEAST_EXPLORING, _MOST_EXPLORING)
        steps *= _UNDER_HEREDITY if len(scorer.space.parents) else 1
        if not (screens and self.longest):
            direct = float(min(steps, _MOST_DIRECT))
            return Plan(0, 0, direct, greedy), direct * _OFFERED * fit
        runs = int(
            np.clip(max(_ENDS_SHARE * steps * step / fit, steps / self.longest), 1, _MAX_RUNS)
        )
        length = int(np.clip(steps / runs, _LEAST_LENGTH, self.longest))
        screening = runs * length * step
        least = min(steps, _MOST_DIRECT) / 2 if self.in_doubt else _LEAST_DIRECT
        direct = float(max(_DIRECT_SHARE * screening / (_OFFERED * fit), least))
        return Plan(runs, length, direct, greedy), screening + (runs + direct * _OFFERED) * fit
