"""Average marginal effects: how the mean response changes with each variable, over some rows.

Under the identity link an effect is linear in the coefficients, and its posterior follows from
theirs. Otherwise, or if it involves the fitted groups' random slopes, it is computed from posterior
draws, which are the same on every call.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._compile import Array, expect
from .._messages import Notice, listing, warn
from ..design.formula.syntax import columns_of
from ..design.newdata.estimable import Relations
from ..design.newdata.new_rows import Chunk, NewRows
from ..design.newdata.variations import Variation, Variations
from ..families.links import Link
from .analysis import Analysis
from .mixed.groups import GroupDraws
from .mixed.slopes import GroupedRowDraws
from .mixture.marginals import Marginal
from .prediction import split, tail_of

#: The number of draws is as large as these limits on evaluated means and stored values allow.
_MOST_MEANS, _MOST_CELLS, _LEAST_DRAWS, _MOST_DRAWS = 2e8, 2**24, 2000, 40_000
_LEAST_GROUPED_DRAWS = 400  # With so many random effects, their average is well determined.
#: A mean averaged over new groups costs so many plain ones, and each takes this long uncompiled.
_AVERAGING_COST, _MEAN_SECONDS = 20, 1e-8
_CELLS = 2**22  # Rows times draws at a time. Each piece builds every variable's columns anew.
_COMPLETIONS = 8  # Of an incomplete row. Few suffice, as the rows are averaged.
_CANCELLATION = 1e-8  # A variance below this share of its summands has lost too many digits.
_INVOLVED = 1e-6  # A smaller weight of a column in a linear relation is only rounding error.


class _Effect(NamedTuple):
    mean: float
    sd: float
    marginal: Marginal | None


_NO_EFFECT = _Effect(0.0, 0.0, Marginal.of_draws(np.zeros(0)))
_UNKNOWN = _Effect(np.nan, np.nan, None)


class _Draws(NamedTuple):
    columns: Array  # (live,) The coefficients that are not always zero.
    place: Array  # (coefficients,) Each one's row of `values`; the last for the others.
    values: Array  # (live + 1, draws) The last row is zeros.
    groups: GroupDraws | None


class _RowDraws:
    """Draws of some rows' linear predictors. Arrays are (rows, draws)."""

    def __init__(self, link: Link, eta: Array) -> None:
        self._link, self._eta, self.slope = link, eta, link.slope(eta)

    def mean(self, change: Array, Z: None, active: Array) -> Array:
        """Give the means in the `active` draws, after a change in the linear predictor."""
        return self._link.mean(self._eta[:, active] + change)


class _EffectSums:
    """One variable's effects, summed over rows. `linear` is the effect on the linear predictor."""

    def __init__(self, variation: Variation, draws: _Draws | None) -> None:
        self.variation, self._draws, count = variation, draws, len(variation.labels)
        self.rows_of_X = variation.design.columns_of(variation.terms)
        self.columns = variation.design.intercept + self.rows_of_X
        self.linear = np.zeros((count, len(self.columns)))  # By effect and coefficient.
        self.undetermined = np.zeros(count, bool)
        if draws is not None:
            beta = draws.values[draws.place[self.columns]]
            # In the other draws it has no effect.
            self._active = np.flatnonzero(beta.any(axis=0) | variation.in_random_slope)
            self._beta, self.drawn = beta[:, self._active], np.zeros((count, len(self._active)))

    def add(self, rows: NewRows, chunk: Chunk, shares: Array, drawn: Any) -> None:
        """`drawn` is `_RowDraws` or `GroupedRowDraws`, if this effect is found from draws."""
        variation, part, drawn = self.variation, chunk.positions, self._draws and drawn
        blocks = zip(
            variation.blocks(rows, part), variation.random_blocks(rows, part), strict=False
        )
        first, first_Z = next(blocks)
        if variation.is_slope:
            self.linear[0] += first @ shares
            if drawn:
                slopes = (first * shares) @ drawn.slope
                self.drawn[0] += np.einsum("jd,jd->d", slopes[:, self._active], self._beta)
                self.drawn[0] += 0 if first_Z is None else shares @ drawn.through_groups(first_Z)
            return
        if drawn:
            change = self._eta_change(first - chunk.X[self.columns])
            reference = drawn.mean(change, first_Z, self._active)
        for at, (block, Z) in enumerate(blocks):
            self.linear[at] += (block - first) @ shares
            if drawn:
                changed = drawn.mean(change + self._eta_change(block - first), Z, self._active)
                self.drawn[at] += shares @ (changed - reference)

    def _eta_change(self, change: Array) -> Array:
        changed = change.any(axis=1)  # One level has few of a factor's columns.
        return change[changed].T @ self._beta[changed]

    def check(self, rows: NewRows, chunk: Chunk, relations: Sequence[Relations]) -> None:
        """Mark the effects that need predictions at rows which the data cannot determine."""
        design = self.variation.design
        if not (involved := [relation for relation in relations if self._is_in(relation)]):
            return
        X, broken = chunk.X[design.intercept :].copy(), []
        for block in self.variation.blocks(rows, chunk.positions):
            if self.variation.is_slope:  # Take a step as large as the columns' ranges.
                ranges = np.ptp(design.X[self.rows_of_X], axis=1)
                far = (np.abs(block).max(axis=1) / np.where(ranges > 0, ranges, np.inf)).max()
                block = chunk.X[self.columns] + block / (far or 1)
            X[self.rows_of_X] = block
            broken.append(any(relation.broken_by(X).any() for relation in involved))
        self.undetermined |= np.array(broken[-len(self.undetermined) :]) | broken[0]

    def _is_in(self, relations: Relations) -> bool:
        sizes = np.abs(relations.weights) * relations.deviation
        return bool((sizes[:, np.isin(relations.columns, self.rows_of_X)] > _INVOLVED).any())

    def effects(self, analysis: Analysis) -> Iterator[_Effect]:
        for at, linear in enumerate(self.linear):
            if not np.isfinite(linear).all():
                yield _UNKNOWN
            elif self._draws is None:
                yield _linear_effect(analysis, self.columns[linear != 0], linear[linear != 0])
            else:
                values, control = np.zeros((2, self._draws.values.shape[1]))
                values[self._active], control[self._active] = self.drawn[at], linear @ self._beta
                expected = linear @ analysis.coefficients.for_means.mean[self.columns]
                yield _drawn_effect(values, control - expected)


def _linear_effect(analysis: Analysis, columns: Array, weights: Array) -> _Effect:
    if not len(columns):
        return _NO_EFFECT
    posterior, mixture = analysis.posterior, analysis.coefficients.mixture
    mean = float(weights @ posterior.mean[columns])
    if len(columns) == 1:
        sd = abs(weights[0]) * np.sqrt(posterior.variance[columns[0]])
        return _Effect(mean, sd, analysis.coefficients.marginal(columns[0]).times(weights[0]))
    contrast = np.zeros((len(analysis.coefficients.names), 1))
    contrast[columns, 0] = weights
    (loc,), (scale,) = mixture.project(contrast)
    marginal = Marginal.of(loc, scale, mixture.weights, mixture.dof)
    if posterior.covariance is not None:
        parts = np.outer(weights, weights) * posterior.covariance[np.ix_(columns, columns)]
        if parts.sum() > _CANCELLATION * np.abs(parts).sum():
            return _Effect(mean, np.sqrt(parts.sum()), marginal)
    return _Effect(mean, marginal.moments()[1], marginal)


def _drawn_effect(values: Array, control: Array) -> _Effect:
    """Summarise draws, using `control`, whose true mean is 0, as a control variate."""
    if not np.isfinite(values).all():
        return _UNKNOWN
    centred = control - control.mean()
    slope = float(centred @ values / (centred @ centred or 1))
    return _Effect(values.mean() - slope * control.mean(), values.std(), Marginal.of_draws(values))


def _draws(analysis: Analysis, live: Array, means: float) -> _Draws:
    size = min(_MOST_MEANS / means, _MOST_CELLS / max(len(live), 1))
    size, coefficients = int(np.clip(size, _LEAST_DRAWS, _MOST_DRAWS)), analysis.coefficients
    if random := analysis.design.random:
        effects = sum(random.groupings[owner].size for owner in random.owners)
        size = min(size, max(_MOST_CELLS // effects, _LEAST_GROUPED_DRAWS))
    place = np.full(len(coefficients.names), -1)
    place[live], values = np.arange(len(live)), np.zeros((len(live) + 1, size))
    drawn, groups = coefficients.for_means.draw(size, np.random.default_rng(0), live)
    values[:-1] = drawn.T
    return _Draws(live, place, values, groups)


def _pieces(chunk: Chunk, draws: _Draws | None, link: Link) -> Iterator[tuple[Chunk, Any]]:
    if draws is None:
        yield chunk, None
        return
    for piece in split([chunk], draws.values.shape[1], _CELLS):
        eta = piece.X[draws.columns].T @ draws.values[:-1] + piece.offset[:, None]
        groups = draws.groups
        yield piece, GroupedRowDraws(link, eta, piece, groups) if groups else _RowDraws(link, eta)


def _completed_chunks(rows: NewRows) -> Iterator[tuple[NewRows, Chunk, float]]:
    """Give each complete row once, and an imputed one several times, each with its share."""
    yield from ((rows, chunk, 1.0) for chunk in rows.chunks(~rows.is_imputed))
    for variant in rows.variants(_COMPLETIONS) if rows.is_imputed.any() else ():
        yield from ((variant, chunk, 1 / _COMPLETIONS) for chunk in variant.chunks(rows.is_imputed))


def marginal_effects(analysis: Analysis, rows: NewRows) -> MarginalEffects:
    design, is_live = analysis.design, analysis.posterior.variance > 0
    if not rows.complete.any():
        raise ValueError("exog has no complete row to average over. Fill in its missing values.")
    shares = rows.vectors.get("weights", design.response.counts if rows.fitted else 1.0)
    if not (shares := np.where(rows.complete, shares, 0)).any():
        raise ValueError("Every complete row has weight zero. Check weights=.")
    shares, variations, draws = shares / shares.sum(), Variations(design), None
    link = design.family.link
    moving = [
        v for v in variations.found if v.in_random_slope or is_live[design.places_of(v.terms)].any()
    ]
    notices = [*variations.notices, *_warnings(_about_averaging(rows))]
    by_draws = [not link.averages_linear or (v.in_random_slope and rows.has_groups) for v in moving]
    if any(by_draws):
        count = rows.complete.sum() + (_COMPLETIONS - 1) * rows.is_imputed.sum()
        means = count * sum(len(v.settings) for v in moving)
        means *= 1 if (rows.fitted and rows.has_groups) or not design.random else _AVERAGING_COST
        expect(means * _LEAST_DRAWS * _MEAN_SECONDS * bool(design.random))
        draws = _draws(analysis, np.flatnonzero(is_live), means)
        notices += analysis.coefficients.for_means.notices
    sums = [
        _EffectSums(v, draws if drawn else None) for v, drawn in zip(moving, by_draws, strict=True)
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        for variant, chunk, share in _completed_chunks(rows):
            for total in sums:
                total.check(variant, chunk, analysis.predictions.relations)
            for piece, drawn in _pieces(chunk, draws, link):
                for total in sums:
                    total.add(variant, piece, share * shares[piece.positions], drawn)
        found = {id(total.variation): list(total.effects(analysis)) for total in sums}
    labels = [label for v in variations.found for label in v.labels]
    effects = [e for v in variations.found for e in found.get(id(v), [_NO_EFFECT] * len(v.labels))]
    inestimable = set(analysis.terms.roles.inestimable)
    hidden = [label for v in variations.found if inestimable & {*v.terms} for label in v.labels]
    unknown = [label for label, e in zip(labels, effects, strict=True) if e is _UNKNOWN]
    undetermined = [s.variation.labels[at] for s in sums for at in s.undetermined.nonzero()[0]]
    warn([*notices, *rows.notices, *_warnings(_about_missing(rows, unknown, undetermined, hidden))])
    effects = [_UNKNOWN if name in hidden else e for name, e in zip(labels, effects, strict=True)]
    return MarginalEffects(labels, effects)


def _warnings(texts: Iterator[str]) -> list[Notice]:
    return [Notice(text, EstimationWarning) for text in texts]


def _about_averaging(rows: NewRows) -> Iterator[str]:
    design = rows.design
    if not (rows.fitted or "weights" in rows.vectors) and np.ptp(design.response.counts):
        yield (
            "The model was fitted to rows that stand for different numbers of observations, but "
            "these effects count each row of exog once. Pass weights= with each row's frequency or "
            "number of trials, or weights=1 to count the rows equally."
        )
    offsets = columns_of(variable.expression.factor for variable in design.offsets)
    offsets += [name for role, name in design.source.named.items() if not role.endswith("weights")]
    if both := [name for name in dict.fromkeys(offsets) if name in design.terms_by_column]:
        yield (
            f"{listing(both)} is also in the offset or exposure, which is held fixed here. For the "
            "total effect, compare predictions at chosen values."
        )


def _about_missing(
    rows: NewRows, unknown: list[str], undetermined: list[str], hidden: list[str]
) -> Iterator[str]:
    if dropped := np.count_nonzero(~rows.complete):
        yield f"The effects leave out {dropped:,} row(s) of exog that cannot be predicted."
    if unknown:
        yield (
            f"The effect of {listing(unknown)} is NaN: the derivative of the mean is not finite in "
            "some row. Compare predictions at chosen values instead."
        )
    if undetermined:
        yield (
            f"The data cannot determine the effect of {listing(undetermined)}: it involves "
            "combinations of levels that no fitted row has, or changes a column without its "
            "aliases. Its value depends on the order of levels and terms. Leave out the "
            "interaction or the aliased term."
        )
    if hidden:
        names = listing(hidden)
        yield f"The effect of {names} is NaN, as a term that involves it is not estimable."


class MarginalEffects:
    """Average marginal effects, as returned by ``get_margeff``."""

    def __init__(self, labels: list[str], effects: list[_Effect]) -> None:
        self._labels, self._effects = labels, effects

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``ci_lower`` and ``ci_upper``, averaged over models. There is a row
            for each numeric variable, and one such as ``f[T.b]`` for each non-reference level.
        """
        tail = tail_of(alpha)
        rows = [
            [mean, sd, *((np.nan, np.nan) if marginal is None else marginal.interval(tail))]
            for mean, sd, marginal in self._effects
        ]
        return pd.DataFrame(rows, self._labels, ["mean", "sd", "ci_lower", "ci_upper"], float)
