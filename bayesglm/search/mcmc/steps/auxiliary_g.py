"""A surrogate for data that least squares approximates badly, as when they are nearly separable.

A full fit there finds a posterior mode at each of about twenty values of g. A run instead draws one
g, from a logistic distribution that approximates its posterior given the first model. Each step
changes either the model or g, so it needs one mode, which is near the last. The run's acceptance
ratio includes that distribution's density at its start and its end, so g is an auxiliary variable.
"""

from __future__ import annotations

import math

import numpy as np

from ...._compile import inline, routine
from ....fitting.statistics import FIT_AT_G
from ....space.rules import COLUMNS, log_prior
from ..proposals.moves import Walker
from .weights import Memory, Target, Workspace, list_columns, slot_of

call_fit_at_g = FIT_AT_G.call
_SCALE = math.sqrt(3) / math.pi  # Of a logistic distribution whose sd is 1.
#: The share of a run's steps that move g, and their longest step in log g. Most are accepted.
G_SHARE, G_STEP = 0.05, 2.5


@inline
def draw_log_g(
    target: Target, walker: Walker, memory: Memory, work: Workspace, rng: np.random.Generator
) -> float:
    slot, u = slot_of(target, walker, memory, work), rng.random()
    return memory.log_g[slot, 0] + _SCALE * memory.log_g[slot, 1] * math.log(u / (1.0 - u))


@routine
def log_density_of(
    log_g: float, target: Target, walker: Walker, memory: Memory, work: Workspace
) -> float:
    """Give that of `draw_log_g` at the walker's model."""
    slot = slot_of(target, walker, memory, work)
    scale = _SCALE * memory.log_g[slot, 1]
    z = abs(log_g - memory.log_g[slot, 0]) / scale
    return -z - 2.0 * math.log(1.0 + math.exp(-z)) - math.log(scale)


@routine
def log_weight_at(
    log_g: float, target: Target, walker: Walker, work: Workspace, side: int
) -> float:
    """Give the joint log weight of the model and log g. It is NaN if the fit fails.

    It starts from the coefficients in `work.modes[side]`, and leaves its own on the other side.
    """
    prior, columns = log_prior(target.space, walker.cursor), work.fit[0]
    if prior == -math.inf or walker.cursor.totals[COLUMNS] > len(work.chol.theta):
        return -math.inf
    used = columns[: list_columns(target.space.starts, walker, columns)]
    start, found = work.modes[side], work.modes[1 - side]
    arguments = used, target.given, log_g, start, found
    return prior + call_fit_at_g(target.fit_at_g, arguments)
