"""All that other stages know of a prior. They never read its members, or test its class."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compile import Array
from ._base import ByTerm, GPrior, Prior, Setting, Traits
from ._table import Table


def traits_of(prior: Prior) -> Traits:
    return prior._traits


def hyperparameters(prior: Prior, setting: Setting) -> dict[str, Any]:
    """Give their values, with the defaults worked out for these data."""
    return prior._values(setting)


def term_values(prior: Prior, by_term: ByTerm, labels: Sequence[str], widths: Array) -> Array:
    """Check and give the hyperparameters that vary by term, as (values, terms)."""
    return prior._term_values(by_term, labels, widths)


class PriorOnG:
    """A g-prior or an information criterion, with the setting to which it is applied."""

    def __init__(self, prior: Prior, setting: Setting) -> None:
        assert isinstance(prior, GPrior)
        self._prior, self.setting, self.traits = prior, setting, prior._traits
        self.noise = prior._noise(setting)

    def __repr__(self) -> str:
        return repr(self._prior)

    def is_defined(self, rank: int) -> bool:
        return self._prior._defined(self.setting, rank)

    def new_table(self) -> Table:
        return Table(self._prior, self.setting)

    def nodes(self) -> list[Array]:
        """Give each rank's values of log g and their log weights. Any one g serves rank 0."""
        return [np.zeros((2, 1))] + [
            self._prior._nodes(self.setting, k) if self.is_defined(k) else np.zeros((2, 0))
            for k in range(1, self.setting.rank + 1)
        ]

    def posterior_of_u(self, rank: int, signal: float) -> tuple[Array, Array]:
        """Give a few points and weights that approximate one model's posterior of 1/(1+g)."""
        return self._prior._posterior_of_u(self.setting, rank, signal)

    def estimates(self, rank: int, signal: float) -> dict[str, float]:
        """Give the hyperparameters that it estimates within one model."""
        return self._prior._estimates(self.setting, rank, signal)
