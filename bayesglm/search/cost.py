"""Choose batch sizes from predicted times, never measured ones, so that results reproduce."""

from __future__ import annotations

import numpy as np

from .._compile import Array
from ..numerics.lists import sums_over
from ..numerics.slices import slices
from ..scoring.scorer import Scorer
from ..space.rules import Space

_BATCH_SECONDS = 0.05  # Short enough to respond to Ctrl-C, long enough to hide Python's overhead.
_BATCH_CELLS, _BATCH_MODELS = 2**21, 4096  # A few megabytes.
_BITS_PER_CELL = 64  # A model takes a bit for every term.
_LEAST_SHARED = 64  # Fewer models are not worth a thread.


def typical_columns(space: Space) -> float:
    """Guess the free columns in a typical admissible model."""
    count = len(space.parents_needed)
    per_term = space.starts[-1] / max(count, 1)
    return float(min(min(count / 2, space.max_terms) * per_term, space.max_columns))


def columns_in(scorer: Scorer, models: Array) -> float:
    """Return the mean number of free columns in some models, given as lists of terms."""
    return float(sums_over(models, np.diff(scorer.space.starts)).mean())


def batch_size(scorer: Scorer, columns: float) -> int:
    """Choose how many models to fit at a time, if each has about this many columns."""
    cells = max(2 * columns + scorer.layout.n_base, 1) ** 2 + scorer.n_terms / _BITS_PER_CELL
    most = min(_BATCH_SECONDS / scorer.fitter.seconds(columns), _BATCH_CELLS / cells)
    return int(np.clip(most, 1, _BATCH_MODELS))


def batches_of(scorer: Scorer, models: Array) -> list[slice]:
    return batches_for(scorer, len(models), float(scorer.fitter.widths(models).mean()))


def batches_for(scorer: Scorer, count: int, columns: float) -> list[slice]:
    """Split models that are about to be fitted into enough batches to share among threads."""
    scorer.fitter.expect(count, columns - scorer.layout.n_base)
    return slices(count, min(batch_size(scorer, columns), max(count // 4, _LEAST_SHARED)))
