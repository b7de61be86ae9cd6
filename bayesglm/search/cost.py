"""Predict the time that work takes on one core, by formula, so that choices are reproducible."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..fitting.families import PROBIT
from ..fitting.irls import Likelihood
from ..fitting.least_squares import LeastSquares
from ..scoring import Scorer
from ..space import Space, count_models, subsets
from . import tree

_NANOSECOND = 1e-9


def typical_columns(space: Space) -> float:
    """Guess the free columns in a typical admissible model."""
    count = len(space.need)
    per_term = space.starts[-1] / max(count, 1)
    return float(min(min(count / 2, space.max_terms) * per_term, space.max_columns))


def fit_seconds(data: Any, columns: float) -> float:
    """Predict the time to fit and sum one model with so many free columns."""
    if isinstance(data, Likelihood):
        k, per_row = columns + len(data.cold), 250 if data.rows.link == PROBIT else 10
        rows = len(data.rows.y) * (per_row + 1.5 * k + 0.15 * k * k)
        return fit_seconds(data.quadratic, columns) + (rows + k**3) * _NANOSECOND
    squares, effort = (data, 1) if isinstance(data, LeastSquares) else (data.squares, 12)
    k, size = columns + len(squares.base), squares.columns.shape[1]
    return effort * (1000 + 3 * len(squares.columns) + k * k * (10 + (size + k) / 4)) * _NANOSECOND


def batch_size(scorer: Scorer, columns: float) -> int:
    """Size a batch to a twentieth of a second and a few megabytes."""
    cells = (2 * columns + scorer.layout.n_base) ** 2
    return int(np.clip(min(0.05 / fit_seconds(scorer.data, columns), 2**21 / cells), 1, 4096))


def enumeration_seconds(scorer: Scorer, count: float) -> tuple[float, bool]:
    """Predict the time to enumerate, and say whether the tree is the faster way."""
    space, width = scorer.space, int(scorer.space.starts[-1])
    one_by_one = count * fit_seconds(scorer.data, typical_columns(space))
    if not isinstance(scorer.data, LeastSquares):
        return one_by_one, False
    if scorer.n_terms > tree.MAX_TERMS or max(width, scorer.n_columns - 1) > tree.MAX_COLUMNS:
        return one_by_one, False
    depth = tree.split_depth(space)
    prefixes = min(float(subsets(depth, space.max_terms)), count)
    if len(space.parents) and prefixes > 1000:
        head = space._replace(need=np.where(np.arange(scorer.n_terms) < depth, space.need, 2**30))
        prefixes = min(count_models(head, prefixes)[0], prefixes)
    # Under constraints, a model ends with a run of terms that can only be left out.
    run = (scorer.n_terms - depth) / max(np.log2(count / max(prefixes, 1) + 1), 1)
    per_model = (15 + tree.work_per_model(space)) * max(run, 1) ** 2
    seconds = (count * per_model + max(prefixes, 10 * tree.LANES) * width**3 / 4) * _NANOSECOND
    return (seconds, True) if seconds <= max(one_by_one, 0.01) else (one_by_one, False)
