"""The best models that any chain has met."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...numerics.bits import bytes_for, distinct
from ...space.rules import Space, log_priors
from ..tally import highest_first, normalised
from .metropolis import Catalogue

#: The catalogue travels to every worker, so it is held to 8 MB, within these counts of models.
_MAX_BYTES, _LEAST, _MOST = 2**23, 1000, 2**16


class Known(NamedTuple):
    """Distinct models, the most probable first."""

    models: Array  # (models, bytes)
    log_bf: Array  # (models,)
    log_weights: Array  # (models,) With the prior.

    @classmethod
    def none(cls, space: Space) -> Known:
        return cls(np.zeros((0, bytes_for(len(space.need))), np.uint8), np.zeros(0), np.zeros(0))

    def best(self, count: int) -> Known:
        order = highest_first(self.log_weights, count)
        return Known(*(part[order] for part in self))

    def with_more(self, space: Space, models: Array, log_bf: Array) -> Known:
        models, first, _ = distinct(np.concatenate([self.models, models]))
        log_bf = np.concatenate([self.log_bf, log_bf])[first]
        room = max(min(_MAX_BYTES // models.shape[1], _MOST), _LEAST)
        return Known(models, log_bf, log_bf + log_priors(space, models)).best(room)

    def unknown_among(self, models: Array) -> Array:
        count = len(self.models)
        _, first, _ = distinct(np.concatenate([self.models, models]))
        return models[first[first >= count] - count]

    def catalogue(self, hashes: Array) -> Catalogue:
        models, keys = self.models, np.zeros(len(self.models), np.int64)
        for byte in np.flatnonzero(models.any(axis=0)):
            for bit, value in enumerate(hashes[8 * byte : 8 * byte + 8]):
                keys[models[:, byte] >> bit & 1 == 1] ^= value
        order = np.argsort(keys)
        cumulative = np.cumsum(normalised(self.log_weights[order])[1])
        return Catalogue(keys[order], models[order], self.log_bf[order], cumulative)
