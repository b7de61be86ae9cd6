"""Draws of rows' means in a mixed model, and of how they change, for marginal effects."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..._compile import Array
from ...design.newdata.new_rows import Chunk
from ...families.links import Link
from ...fitting.mixed.joint import times_effects
from ...fitting.mixed.structure import rows_at
from .groups import GroupDraws

_DIFFERENCE = 0.01  # In the linear predictor. Derivatives then err by about 1e-5.


class GroupedRowDraws:
    """Arrays are (rows, draws). The mean of a row in a new group is averaged over the groups."""

    def __init__(self, link: Link, fixed: Array, chunk: Chunk, draws: GroupDraws) -> None:
        self._link, self._fixed, self._chunk, self._draws = link, fixed, chunk, draws
        self._is_new = (chunk.groups < 0)[draws.structure.owners]

    def _known(self, Z: Array, active: Any = slice(None)) -> Array:
        rows = rows_at(self._draws.structure, Z, self._chunk.groups)
        return times_effects(rows, self._draws.effects[active]).T

    def _covariance(self, Z: Array, other: Array, active: Any = slice(None)) -> Array:
        """Give the covariance over new groups of two random parts."""
        left, right = (self._draws.roots.swapaxes(1, 2) @ (z * self._is_new) for z in (Z, other))
        return np.einsum("cqn,cqn->nc", left, right)[:, self._draws.component[active]]

    def mean(self, change: Any, Z: Array | None, active: Any) -> Array:
        """Give the means in the `active` draws, after a change in the fixed part and in Z."""
        Z = self._chunk.Z if Z is None else Z
        eta = self._fixed[:, active] + change + self._known(Z, active)
        if not self._is_new.any():
            return self._link.mean(eta)
        return self._link.moments(eta, np.sqrt(self._covariance(Z, Z, active)), False)[0]

    @cached_property
    def _around(self) -> list[Array]:
        return [self.mean(step, None, slice(None)) for step in (-_DIFFERENCE, _DIFFERENCE)]

    @cached_property
    def slope(self) -> Array:
        """The derivative of the mean in the linear predictor."""
        if not self._is_new.any():
            return self._link.slope(self._fixed + self._known(self._chunk.Z))
        return (self._around[1] - self._around[0]) / (2 * _DIFFERENCE)

    def through_groups(self, dZ: Array) -> Array:
        """Give the derivative of the mean through the random slopes, given Z's derivative."""
        total = self.slope * self._known(dZ)
        if self._is_new.any():  # The mean's derivative in a variance is half its second derivative.
            bend = sum(self._around) - 2 * self.mean(0.0, None, slice(None))
            total += bend / _DIFFERENCE**2 * self._covariance(dZ, self._chunk.Z)
        return total
