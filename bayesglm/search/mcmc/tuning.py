"""Divide an iteration between the screen and real fits. This affects speed, never the answer."""

from __future__ import annotations

import numpy as np

from ..._compile import Array
from ...fitting.base import NANOSECOND
from ...fitting.squares import Squares
from ...fitting.statistics import RSS
from ...numerics.ridge import products_of
from ...scoring import Scorer
from .metropolis import Plan, Screen

_MAX_SCREEN_COLUMNS = 1000  # Its two factors then take 16 MB.
_RIDGE = 1e-9  # Far above the rounding of cross-products, and far below any real pivot.
#: A log Bayes factor that rounding moves by more than about 1e-5 could bias a step.
_NOISY = 1e11

#: A first run offers each term a few times, within these numbers of steps.
_STEPS_PER_TERM, _SHORTEST, _LONGEST = 4, 24, 3000
#: Shares of runs accepted. Below the first, runs are halved; below the second, quartered; and
#: below the third the screen is in doubt.
_GOOD, _FAIR, _POOR = 0.7, 0.55, 0.4
_MAX_RUNS, _LEAST_LENGTH = 32, 4  # Past these, a run costs no less than its real fit.

_DIRECT_SHARE = 0.5  # The time for real fits, over that for the screen.
_LEAST_DIRECT = 0.25  # Steps an iteration, so that no model depends on the screen alone.
#: The most direct steps that make up for a doubtful screen, and for none at all.
_DIRECT_IN_DOUBT, _DIRECT_ALONE = 24.0, 200.0


def screen_of(squares: Squares, max_columns: int, busiest: Array | None = None) -> Screen:
    """`busiest` are the columns whose products to store first, if not all of them fit."""
    columns, y = squares.columns[:-1], squares.columns[-1]
    ridge, capacity = np.full(len(columns), _RIDGE), min(max_columns, _MAX_SCREEN_COLUMNS)
    return Screen(products_of(columns, busiest), ridge, columns @ y, y @ y, squares.m, capacity)


def can_screen(scorer: Scorer, screen: Screen, best: Array) -> bool:
    """Say whether the screen follows the fits, given the best model so far, if there is one."""
    if not (scorer.fitter.is_exact or scorer.fitter.is_local):
        return False
    if screen.m == np.inf:
        return screen.tss <= _NOISY
    rss = scorer.fit(best, shapes=False).stats[:, RSS]  # Small near an exact fit.
    return not (screen.m * screen.tss > _NOISY * rss).any()


def first_plan(n_terms: int) -> Plan:
    return Plan(1, int(np.clip(_STEPS_PER_TERM * n_terms, _SHORTEST, _LONGEST)), 0.0, True)


def shortened(plan: Plan, moved: int, accepted: int) -> tuple[Plan, bool]:
    """Cut up runs that the real fit often rejects. Also say whether the screen is trusted.

    Shorter runs change fewer terms, so the screen errs less over each.
    """
    cut = 2 if accepted >= _FAIR * moved else 4
    may_cut = 0 < plan.runs * cut <= _MAX_RUNS and plan.length >= _LEAST_LENGTH * cut
    if accepted < _GOOD * moved and may_cut:
        plan = plan._replace(runs=plan.runs * cut, length=plan.length // cut)
    return plan, accepted >= _POOR * moved


def balanced(plan: Plan, scorer: Scorer, columns: float, trusted: bool) -> tuple[Plan, float]:
    """Choose the direct steps for models of so many columns, and predict an iteration's time."""
    fit, n_terms = scorer.fitter.seconds(columns), scorer.n_terms
    screening = plan.runs * plan.length * (100 + columns * (10 + columns / 2)) * NANOSECOND
    direct = float(np.clip(_DIRECT_SHARE * screening / fit, _LEAST_DIRECT, n_terms + 2))
    if not (plan.runs and trusted):
        direct = max(
            direct, min(2.0 * n_terms + 4, _DIRECT_IN_DOUBT if plan.runs else _DIRECT_ALONE)
        )
    return plan._replace(direct=direct), screening + (plan.runs + direct) * fit
