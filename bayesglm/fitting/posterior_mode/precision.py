"""The precision of the coefficients' prior, in the form that the posterior-mode fitter reads."""

from __future__ import annotations

from typing import NamedTuple

from ..._compile import Array, Bound, Box, Interface
from ..._compile.lanes import each, summed
from ...numerics.vector import copy, fill
from ..newton.fitter import NewtonFitter
from ..objective import INFORMATION, PLAIN, Nuisance, evaluate

#: (X, columns, beta, nuisance, work, H) -> `unit`. It leaves row weights W in the INFORMATION of
#: `work`, such that the free coefficients have the prior precision unit * X'WX / g once the base
#: model's columns are projected out. The arrays are as in OBJECTIVE, and `beta` is workspace.
PRIOR_WEIGHTS = Interface(
    "float64[:, ::1], int64[::1], float64[::1], Nuisance, float64[:, ::1], float64[:, ::1]", PLAIN
)
call_prior_weights = PRIOR_WEIGHTS.call

#: Newton's tolerance and step limit for the null model's intercept. Usually it needs no step.
_LAST_STEP, _MAX_STEPS = 1e-7, 50


class PriorPrecision(NamedTuple):
    base_roots: Array  # (base columns, base columns) See `NewtonFitter.base_roots`.
    weights: Bound  # An implementation of PRIOR_WEIGHTS.


class _NullModel(NamedTuple):
    objective: Bound
    intercept: float  # Or a start for it, where it moves with the dispersion.
    lead: int  # 1 if there is an intercept, and otherwise 0.
    contrasts: bool  # As in `Kind`.
    total_weight: float


class _Known(NamedTuple):
    weights: Array  # (rows,)
    unit: float


def null_information(newton: NewtonFitter, null: Array) -> PriorPrecision:
    """Give the precision that comes from the information at the `null` model's estimates."""
    data = newton.data
    if (known := newton.null_weights(null)) is not None:
        return PriorPrecision(newton.base_roots, Bound(_known_information, _Known(*known)))
    about = data.base_prior.lead, data.kind.contrasts, float(data.weights.sum())
    model = _NullModel(data.objective, float(null.sum()), *about)
    return PriorPrecision(newton.base_roots, Bound(_information_at_null, model))


@PRIOR_WEIGHTS.implementation()
def _known_information(
    box: Box[_Known],
    X: Array,
    columns: Array,
    beta: Array,
    nuisance: Nuisance,
    work: Array,
    H: Array,
) -> float:
    copy(work[INFORMATION], box[0].weights, work.shape[1])
    return box[0].unit


@PRIOR_WEIGHTS.implementation()
def _information_at_null(
    box: Box[_NullModel],
    X: Array,
    columns: Array,
    beta: Array,
    nuisance: Nuisance,
    work: Array,
    H: Array,
) -> float:
    objective, intercept, lead, contrasts, total_weight = box[0]
    used, weight = columns[: len(columns) if contrasts else lead], work[INFORMATION]
    fill(beta, intercept)
    for _ in range(_MAX_STEPS):
        evaluate(objective, (X, used, beta, True, nuisance, work, H))
        if not lead or abs(H[-1, 0]) < _LAST_STEP * H[0, 0]:
            break
        beta[0] += max(-1.0, min(H[-1, 0] / H[0, 0], 1.0))
    information = 0.0
    for i in each(len(weight)):
        information += summed(weight[i])
    for i in each(len(weight)):
        weight[i] *= total_weight / information
    return information / total_weight
