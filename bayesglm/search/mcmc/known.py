"""The most probable models that the chains have visited."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...numerics.lists import MEMBER, sorted_and_trimmed, stacked
from ..tally import highest_first, normalised
from .chains import Draws
from .steps.weights import KnownFits

#: These models are sent to every worker, so they are limited to 8 MB, within these counts.
_MAX_BYTES, _LEAST, _MOST = 2**23, 1000, 2**16


class BestModels(NamedTuple):
    """Distinct models, the most probable first."""

    models: Array  # (models, any) Padded lists of terms.
    keys: Array  # (models,), as are the rest.
    log_bf: Array
    log_weights: Array  # Log Bayes factor plus log prior.

    @classmethod
    def none(cls) -> BestModels:
        return cls(np.zeros((0, 0), MEMBER), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    def best(self, count: int) -> BestModels:
        order = highest_first(self.log_weights, count)
        return BestModels(
            sorted_and_trimmed(self.models[order]), *(part[order] for part in self[1:])
        )

    def with_more(self, more: Draws) -> BestModels:
        joined = BestModels(*(stacked([old, more[name]]) for name, old in self._asdict().items()))
        first = np.unique(joined.keys, return_index=True)[1]
        capacity = np.clip(_MAX_BYTES // max(joined.models[:1].nbytes, 1), _LEAST, _MOST)
        return BestModels(*(part[first] for part in joined)).best(capacity)

    def as_known_fits(self) -> KnownFits:
        order = np.argsort(self.keys)
        cumulative = np.cumsum(normalised(self.log_weights[order])[1])
        return KnownFits(self.keys[order], self.models[order], self.log_bf[order], cumulative)
