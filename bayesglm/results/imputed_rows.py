"""Carry the uncertainty of a row's imputed predictors into its prediction."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._compile import Array
from ..design.newdata.new_rows import Chunk, NewRows
from ..families.base import Predictive
from ..numerics.mixtures import systematic
from ..posterior import Posterior

_COMPLETIONS = 64  # Of each row.
_COMPONENTS = 2048  # Each pairs one of those with a component of the coefficients' posterior.


class ImputedRows:
    """An incomplete row is predicted at the mean of its completed designs.

    Each completion then shifts the linear predictor by the mean coefficients times its departure
    from that design. The coefficients' uncertainty along those departures adds to the variance.
    """

    def __init__(self, rows: NewRows, posterior: Posterior) -> None:
        self._rows, self._posterior = rows, posterior
        self._chunks: list[Chunk] = []
        if rows.is_imputed.any():
            self._shifts = np.zeros((len(rows.index), _COMPLETIONS))
            self._variance = np.zeros(len(rows.index))
            self._average()

    def _average(self) -> None:
        rows, sums = self._rows, list[Array]()
        for at, variant in enumerate(rows.variants(_COMPLETIONS)):
            chunks = list(variant.chunks(rows.is_imputed))
            if not at:
                self._chunks, sums = chunks, [np.zeros_like(chunk.X) for chunk in chunks]
            for first, chunk, total in zip(self._chunks, chunks, sums, strict=True):
                total += (gap := chunk.X - first.X) / _COMPLETIONS
                self._shifts[chunk.positions, at] = self._posterior.mean @ gap
                self._variance[chunk.positions] += self._variance_along(gap) / _COMPLETIONS
        self._shifts -= self._shifts.mean(axis=1, keepdims=True)
        for at, (first, gap) in enumerate(zip(self._chunks, sums, strict=True)):
            self._variance[first.positions] -= self._variance_along(gap)
            self._chunks[at] = first._replace(X=first.X + gap)

    def _variance_along(self, X: Array) -> Array:
        if (covariance := self._posterior.covariance) is None:
            return self._posterior.variance @ X**2
        return np.einsum("ji,ji->i", covariance @ X, X)

    def chunks(self) -> Iterator[Chunk]:
        """Give the rows that are complete, and then those that are imputed."""
        yield from self._rows.chunks(~self._rows.is_imputed)
        yield from self._chunks

    def size(self, components: int) -> int:
        """Give the most components that `widened` returns, from a mixture with so many."""
        return max(components, _COMPONENTS * bool(self._chunks))

    def widened(self, eta: Predictive, chunk: Chunk) -> Predictive:
        if not self._rows.is_imputed[chunk.positions[0]]:
            return eta
        chosen, rows = systematic(eta.weights, _COMPONENTS), chunk.positions
        loc = eta.loc[:, chosen]
        loc += (eta.loc @ eta.weights - loc.mean(axis=1))[:, None]
        loc += self._shifts[rows][:, np.arange(_COMPONENTS) % _COMPLETIONS]
        sd = np.sqrt(eta.sd[:, chosen] ** 2 + np.maximum(self._variance[rows, None], 0))
        noise = eta.dof[chosen], eta.dispersion[chosen], eta.dispersion_variance[chosen]
        skew, between = (None if x is None else x[:, chosen] for x in (eta.skew, eta.between))
        loc, sd = np.ascontiguousarray([loc, sd])
        return Predictive(loc, sd, np.full(_COMPONENTS, 1 / _COMPONENTS), *noise, skew, between)
