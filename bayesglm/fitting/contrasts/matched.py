"""The conditional likelihood of matched sets, with any number of cases in each.

A choice of cases is a path through *states* (cases, controls), one member of the set at a time. The
sum over all choices follows by recursion over the states (Gail, Lubin and Rubinstein, "Likelihood
Calculations for Matched Case-Control Studies and Survival Studies with Tied Death Times"). Read
backwards, the path is a Markov chain. So each state has one contrast: the cases' expected total if
its last member is a case, minus that if it is a control.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box
from ..._compile.lanes import each, maximum, summed, where
from ...design.design import Design
from ...families.base import LEAST_WEIGHT
from ...families.conditional_logit import individuals, set_counts
from ...numerics.elementary import exp, log
from ..objective import ETA, INFORMATION, SCORE
from .comparisons import COMPARE, Comparisons

_START, _IMPOSSIBLE = range(2)  # Two states that all the sets share.
_MAX_STATES, _MAX_CELLS = 5e6, 1e8  # The second counts each column: 800 MB.


class _States(NamedTuple):
    """The states are in order of their number of members. Most arrays are (states,)."""

    layers: Array  # Where each number of members begins, and the end.
    before: Array  # (2, states) The state before, if the last member is a case, or a control.
    after: Array  # (2, states) The state after, if the next is.
    has_choice: Array  # 1 if both of those before are possible, and otherwise 0.
    is_observed: Array  # 1 if it also lies on the path of the data, which has the cases first.
    is_last: Array


@COMPARE.implementation(allocates=True)
def _compare(box: Box[_States], X: Array, columns: Array, work: Array, contrasts: Array) -> float:
    """Also replace ETA by the probability of reaching each state through a case."""
    layers, before, after, has_choice, is_observed, is_last = box[0]
    eta, weight, score, loglik = work[ETA], work[INFORMATION], work[SCORE], 0.0
    workspace = np.zeros((5, len(eta)))
    log_sum, case, control = workspace[0], workspace[1], workspace[2]
    reached, mean = workspace[3], workspace[4]
    log_sum[_IMPOSSIBLE] = -1e300
    for layer in range(len(layers) - 1):
        for s in each(layers[layer], layers[layer + 1]):
            as_case, as_control = log_sum[before[0, s]] + eta[s], log_sum[before[1, s]]
            odds = has_choice[s] * exp(-abs(as_case - as_control))
            large = 1.0 / (1.0 + odds)
            case[s] = where(as_case > as_control, large, odds * large)
            control[s] = where(as_case > as_control, odds * large, large)
            log_sum[s] = maximum(as_case, as_control) - log(large)
            loglik += summed(is_observed[s] * (log(large) - maximum(as_case - as_control, 0.0)))
    for layer in range(len(layers) - 2, -1, -1):
        for s in each(layers[layer], layers[layer + 1]):
            through_case = reached[after[0, s]] * case[after[0, s]]
            reached[s] = is_last[s] + through_case + reached[after[1, s]] * control[after[1, s]]
    for s in each(len(eta)):
        eta[s] = reached[s] * case[s]
        weight[s] = eta[s] * control[s] + has_choice[s] * LEAST_WEIGHT
        score[s] = -is_observed[s] * case[s]
    for c in range(len(columns)):
        x, gap = X[columns[c]], contrasts[c]
        gap[_START] = gap[_IMPOSSIBLE] = 0.0
        for layer in range(len(layers) - 1):
            for s in each(layers[layer], layers[layer + 1]):
                gap[s] = x[s] + mean[before[0, s]] - mean[before[1, s]]
                mean[s] = mean[before[1, s]] + case[s] * gap[s]
    return loglik


class MatchedSets(Comparisons):
    """Its places are the states, each of which holds its last member."""

    if_constant = (
        "No set has both a case and a control, so the conditional likelihood is constant. Check "
        "that strata() names the matched sets, and not the rows or the response."
    )

    def __init__(self, design: Design) -> None:
        super().__init__(design.cells[1], design.offset)
        counts = set_counts(design.response)
        cases, controls = counts[:, counts[0] > 0]
        sizes, self._weights = (cases + 1) * (controls + 1), design.response.weights
        _check_size(float(sizes.sum()), len(design.X), int((cases + controls).max(initial=0)))
        members, is_case = individuals(design.response)
        members = members[np.lexsort((~is_case, self._stratum[members]))]

        # Number each set's grid of states row by row, and then renumber them all by layer.
        owner, grid = np.arange(len(sizes)).repeat(sizes), np.arange(sizes.sum())
        width, full = controls[owner] + 1, cases[owner]
        j, c = np.divmod(grid - (sizes.cumsum() - sizes)[owner], width)
        order = np.argsort(j + c, kind="stable")[len(sizes) :]
        number = np.full(len(grid) + 1, _START)
        number[order], number[-1] = 2 + np.arange(len(order)), _IMPOSSIBLE
        before = number[np.where([j > 0, c > 0], [grid - width, grid - 1], -1)]
        after = number[np.where([j < full, c + 1 < width], [grid + width, grid + 1], -1)]
        marks = 1.0 * np.array(
            [(j > 0) & (c > 0), (j == full) & (c > 0), (j == full) & (c + 1 == width)]
        )
        before, after, marks = (
            np.ascontiguousarray(np.pad(part[:, order], [(0, 0), (2, 0)]))
            for part in (before, after, marks)
        )
        layers = 2 + np.append(0, np.bincount((j + c)[order] - 1).cumsum())
        self.compare = Bound(_compare, _States(layers, before, after, *marks))
        first = (cases + controls).cumsum() - cases - controls
        self.rows = np.append([-1, -1], members[(first[owner] + j + c - 1)[order]])
        self.is_contrast, self.rank = marks[0] > 0, len(np.unique(members)) - len(sizes)
        self._is_mixed, self._y = counts[0, self._stratum] > 0, design.response.y

    def probabilities(self, eta: Array) -> Array:
        """Give each row's chance of being a case, given the number of cases in its set."""
        work, _ = self.compared(np.empty((0, len(self.rows))), self.arranged(eta[None])[0])
        cases = np.bincount(self.rows[2:], work[ETA, 2:], len(eta))
        return np.where(self._is_mixed, cases / self._weights, self._y)


def _check_size(states: float, columns: int, largest: int) -> None:
    if states > _MAX_STATES or states * columns > _MAX_CELLS:
        raise ValueError(
            f"The sets have up to {largest:,} members, which is too many for the exact conditional "
            f"likelihood: it would need {states:,.0f} steps for each column. Sets with many cases "
            "and controls need no conditioning. Replace strata(set) by C(set), and put that in "
            "always=."
        )
