"""Maximum likelihood, as the posterior mode under a prior with g at its ceiling."""

from __future__ import annotations

import math

from ..._compile import Bound, helper
from ...numerics.vector import add_multiple, dot
from ..newton.solver import Basis
from .integrate import Average, include, set_node
from .mode import Mode, expand, find_mode

#: If that prior supplies this share of the precision in some direction, the likelihood has no
#: finite maximum.
_SEPARATED_SHARE = 0.01


@helper
def maximise(
    objective: Bound,
    basis: Basis,
    mode: Mode,
    unit: float,
    g: float,
    g_if_separated: float,
    average: Average,
) -> tuple[float, bool]:
    """Give the greatest log-likelihood, and say if it needs infinite coefficients.

    `average` receives the estimates, or in that case the posterior at `g_if_separated`.
    """
    point, size = mode.at.point, len(mode.step)
    if math.isnan(find_mode(objective, basis, mode, unit / g, -math.inf)):
        return math.nan, False
    add_multiple(point, 1.0, mode.step, size)  # A criterion needs more digits than an integral.
    expand(objective, basis, mode.at, False)
    found = find_mode(objective, basis, mode, unit / g, -math.inf)
    loglik = point[-1] + 0.5 * dot(mode.at.H[-1], mode.step, size) + 0.0 * found
    set_node(average, mode, True)
    share = 0.0
    for a in range(size):
        prior = mode.base[a, a] if a < len(mode.base) else unit / g
        share += prior * dot(average.root[a], average.root[a], size)
    if share > _SEPARATED_SHARE:
        loglik += 0.0 * find_mode(objective, basis, mode, unit / g_if_separated, -math.inf)
        set_node(average, mode, True)
    include(average, 1.0)
    return loglik, share > _SEPARATED_SHARE
