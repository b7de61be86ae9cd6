"""Size work by formula, never by the clock, so that choices are reproducible."""

from __future__ import annotations

import numpy as np

from .._compile import Array
from ..scoring import Scorer
from ..space.rules import Space

_BATCH_SECONDS = 0.05  # Short enough to hear Ctrl-C, and long enough to hide Python.
_BATCH_CELLS, _BATCH_MODELS = 2**21, 4096  # A few megabytes.


def typical_columns(space: Space) -> float:
    """Guess the free columns in a typical admissible model."""
    count = len(space.need)
    per_term = space.starts[-1] / max(count, 1)
    return float(min(min(count / 2, space.max_terms) * per_term, space.max_columns))


def batch_size(scorer: Scorer, columns: float) -> int:
    """Choose how many models of about so many columns to fit at a time."""
    cells = max(2 * columns + scorer.layout.n_base, 1) ** 2 + scorer.n_terms / 64
    most = min(_BATCH_SECONDS / scorer.fitter.seconds(columns), _BATCH_CELLS / cells)
    return int(np.clip(most, 1, _BATCH_MODELS))


def batches_of(scorer: Scorer, models: Array) -> list[slice]:
    return batches_for(scorer, len(models), float(scorer.fitter.widths(models).mean()))


def batches_for(scorer: Scorer, count: int, columns: float) -> list[slice]:
    """Cut up models that are about to be fitted, in enough pieces to share among threads."""
    scorer.fitter.expect(count, columns - scorer.layout.n_base)
    size = min(batch_size(scorer, columns), max(count // 4, 64))
    return [slice(at, at + size) for at in range(0, count, size)]
