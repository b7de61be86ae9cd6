"""Prepare a design for the kernels: standardise it, compress it, and find what is aliased."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import CollinearityWarning

from .._compile import Array
from .._messages import Notice, listing
from ..design.design import Design
from .batch import Fits, Layout, fit_models, model_of
from .families import IDENTITY, Family, likelihood_rows
from .irls import Likelihood, Rows
from .least_squares import LeastSquares, reduce
from .linalg import ALIAS_TOLERANCE, lower_factor, orthogonalise
from .statistics import CONVERGED, FAILED, LOGLIK, STATUS

_MAX_NEWTON_STEPS = 300
_VECTOR_ROWS = 32


class Regression:
    """A design in the kernels' form. `data` is a `LeastSquares` or a `Likelihood`."""

    def __init__(
        self,
        design: Design,
        family: Family,
        always: Sequence[int],
        free: Sequence[int],
        scale: float | None,
    ) -> None:
        self.family, self.n, self.n_columns = family, design.response.nobs, len(design.names)
        weights = design.response.weights / (scale or 1.0)
        fixed, candidates = design.columns_of(always), design.columns_of(free)
        X, _, _ = standardise(design, fixed, weights)
        lost = _aliased(X * np.sqrt(weights), design.rows)
        lost |= np.cumsum(~lost) > design.rows  # The base can be no more than saturated.
        aliased, fixed = list(fixed[lost[1:]]), fixed[~lost[1:]]
        self.n_base = 1 + len(fixed)
        columns = np.concatenate([fixed, candidates])
        X, centre, length = standardise(design, columns, weights)
        starts = np.cumsum([0, *np.diff(design.starts)[list(free)]], dtype=np.int64)
        self.layout = Layout(self.n_base, starts, np.append(0, columns + 1), centre, length)

        self.data: Any
        if family.link == IDENTITY:
            m = math.inf if scale else self.n - self.n_base
            y = design.response.y - design.offset
            squares = reduce(X, y, weights, self.n_base, m)
            self.data = self._with_floor(squares, design, weights)
        else:
            squares = reduce(X, design.response.y, weights, self.n_base, math.inf)
            self.data = self._likelihood(X, design)
        self.columns = squares.columns[:-1]
        lost = _aliased(self.columns, squares.max_rank)
        self.rank = min(int((~lost).sum()), squares.max_rank)
        self.aliased = [design.names[1 + column] for column in [*aliased, *candidates[lost]]]

    @property
    def notices(self) -> list[Notice]:
        text = (
            f"Aliased with earlier columns: {listing(self.aliased)}. Models are scored by rank, "
            "and a column's coefficient is 0 in those where it adds nothing."
        )
        return [Notice(text, CollinearityWarning)] if self.aliased else []

    @property
    def squares(self) -> LeastSquares:
        """The problem itself if it is Gaussian, and otherwise its quadratic approximation."""
        return self.data.quadratic if isinstance(self.data, Likelihood) else self.data

    def _with_floor(self, squares: LeastSquares, design: Design, weights: Array) -> LeastSquares:
        if squares.m == math.inf:
            return squares
        if squares.m <= 2:
            raise ValueError(
                f"There are {self.n:g} observations for the base model's {self.n_base} "
                "column(s), and the error variance needs three more than that. Add rows, shorten "
                "always=, give scale=, or if the weights are not counts pass them as var_weights."
            )
        tss = float(squares.columns[-1] @ squares.columns[-1])
        # Rounding is relative to the values as stored, before they were centred.
        stored = float(weights @ (design.response.y**2 + design.offset**2))
        if not math.isfinite(stored) or tss <= 1e-28 * stored:
            raise ValueError(
                f"The base model leaves nothing of {design.response.name!r} to explain, beyond "
                "rounding error. Check the response, always= and the offset."
            )
        shift = float(np.max((self.layout.centre / self.layout.length) ** 2)) * weights.sum()
        floor = max(1e-23 * tss, 1e-29 * stored, min(1e-29 * shift, 1e-16) * tss)
        return squares._replace(floor=floor)

    def _likelihood(self, X: Array, design: Design) -> Likelihood:
        response, n_base, c = design.response, self.n_base, self.family.intercept_c
        always = X[1:n_base] - np.average(X[1:n_base], axis=1, weights=response.counts)[:, None]
        spread = lower_factor(always * np.sqrt(response.counts))
        X, y, w, offset = _merge_repeats(X, response.y, response.weights, design.offset)
        self._n_rows = len(y)

        vectors = (y, np.log(np.where(y > 0, y, 1)), w, offset)
        rows = Rows(self.family.link, *_padded(np.array(vectors)))
        X = _padded(X)
        mean = np.average(y, weights=w)
        guess = self.family.linear((w * y + mean) / (w + 1))
        quadratic, gain = self._approximate(X, rows, _padded(guess[None])[0])
        cold = np.zeros(n_base)
        cold[0] = self.family.linear(mean) - np.average(offset, weights=w)
        data = Likelihood(
            rows,
            X,
            np.maximum(X.max(axis=1), -X.min(axis=1)),
            quadratic,
            gain,
            cold,
            -math.inf,
            self.n * c,
            np.ascontiguousarray(spread / (self.n * math.sqrt(c))),
            False,
            _MAX_NEWTON_STEPS,
        )
        n_terms = len(self.layout.starts) - 1
        base = fit_models(data, self.layout, model_of([], n_terms))
        if base.stats[0, STATUS] == FAILED:
            raise ValueError(
                "The base model could not be fitted. Check for extreme values in the offset, "
                "the weights and the terms in always=."
            )
        cold = self._standardised(self.estimates(base))[:n_base]
        data = data._replace(cold=cold, cold_loglik=float(base.stats[0, LOGLIK]))
        if len(X) > min(self._n_rows / 5, 100):
            return data
        # Most models are nearer the full one than the first guess, which saves a Newton step.
        full = fit_models(data, self.layout, model_of(range(n_terms), n_terms), firth=False)
        if full.stats[0, STATUS] != CONVERGED:
            return data
        return self.approximated_at(data, self.estimates(full))

    def estimates(self, fit: Fits) -> Array:
        """Give one model's unshrunk coefficients, for every column of the design."""
        coefficients = np.zeros(self.n_columns)
        coefficients[fit.position] = fit.factor.reshape(len(fit.theta), -1) @ fit.theta
        return coefficients

    def _standardised(self, coefficients: Array) -> Array:
        own = coefficients[self.layout.position]
        scaled = own * self.layout.length
        scaled[0] += own @ self.layout.centre
        return scaled

    def _approximate(self, X: Array, rows: Rows, eta: Array) -> tuple[LeastSquares, float]:
        """Expand the log-likelihood to second order about the linear predictor `eta`."""
        weight, score, n = np.empty_like(eta), np.empty_like(eta), self._n_rows
        likelihood_rows(rows.link, eta, rows.y, rows.log_y, rows.w, True, weight, score)
        typical = weight.sum() / rows.w.sum()
        weight = np.maximum(weight, 1e-6 * typical * rows.w)[:n]
        working = (eta - rows.offset)[:n] + score[:n] / weight
        gain = 1 / math.sqrt(typical)
        return reduce(X[:, :n], working / gain, weight / typical, self.n_base, math.inf), gain

    def approximated_at(self, data: Likelihood, coefficients: Array) -> Likelihood:
        """Move the quadratic approximation to some coefficients, given on the user's scale."""
        eta = self._standardised(coefficients) @ data.X + data.rows.offset
        quadratic, gain = self._approximate(data.X, data.rows, np.clip(eta, -100, 100))
        return data._replace(quadratic=quadratic, gain=gain)


def _padded(rows: Array) -> Array:
    """Pad each row with zeros to whole vectors, and start it on a cache line."""
    count, length = len(rows), rows.shape[1] + -rows.shape[1] % _VECTOR_ROWS
    memory = np.zeros(count * length + 8)
    start = -memory.ctypes.data % 64 // 8
    padded = memory[start : start + count * length].reshape(count, length)
    padded[:, : rows.shape[1]] = rows
    return padded


def standardise(design: Design, columns: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Put the intercept before some columns, centred and scaled to length 1."""
    X = np.ones((1 + len(columns), design.rows))
    centre, length = np.zeros(len(X)), np.ones(len(X))
    step = max(1, 2**18 // design.rows)
    for start in range(0, len(columns), step):
        own, chosen = slice(1 + start, 1 + start + step), columns[start : start + step]
        block = X[own]
        np.take(design.X, chosen, axis=0, out=block, mode="clip")
        centre[own] = block @ (weights / weights.sum())
        block -= centre[own, None]
        block[design.constant[chosen]] = 0
        # Scale first by a power of two, so that squares neither overflow nor underflow.
        size = 2.0 ** np.frexp(np.maximum(block.max(axis=1), -block.min(axis=1)))[1]
        block /= size[:, None]
        norm = np.sqrt(np.einsum("ij,ij,j->i", block, block, weights))
        norm[norm == 0] = 1
        block /= norm[:, None]
        length[own] = size * norm
    return X, centre, length


def _aliased(columns: Array, max_rank: int) -> Array:
    """Mark the columns that earlier ones explain, other than by filling all the dimensions."""
    lost, head = np.zeros(len(columns), dtype=bool), min(len(columns), max_rank)
    if head and np.abs(np.diag(lower_factor(columns[:head]))).min() < 1e-6:
        L, kept = np.empty((head + 1, head + 1)), np.empty(head + 1, np.int64)
        rank = orthogonalise(columns.copy(), len(columns), ALIAS_TOLERANCE, max_rank, L, kept)
        lost[: kept[rank - 1] if rank == max_rank else len(columns)] = True
        lost[kept[:rank]] = False
    if len(columns) > max_rank > 2:
        # Copies have the same projection on any direction, up to sign.
        probes = np.abs(columns @ np.random.default_rng(0).normal(size=(columns.shape[1], 3)))
        lost |= pd.DataFrame(probes.round(8)).duplicated().to_numpy() | (probes.max(axis=1) < 1e-9)
    return lost


def _merge_repeats(X: Array, y: Array, w: Array, offset: Array) -> tuple[Array, ...]:
    """Pool rows with the same predictors and offset, which changes no likelihood ratio."""
    key = offset.copy()
    for column, multiplier in zip(X, np.random.default_rng(0).uniform(1, 2, len(X)), strict=True):
        key += multiplier * column
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > 0.8 * len(y) or any((v != v[first][group]).any() for v in (*X, offset)):
        return X, y, w, offset
    total = np.bincount(group, w)
    return (
        np.ascontiguousarray(X[:, first]),
        np.bincount(group, w * y) / total,
        total,
        offset[first],
    )
