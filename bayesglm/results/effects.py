"""Average marginal effects: how the mean response changes with each variable, over some rows.

Under the identity link an effect is linear in the coefficients, and its posterior follows from
theirs. Otherwise, or if it involves the fitted groups' random slopes, it is computed from posterior
draws, which are the same on every call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._compile import Array, expect
from .._messages import Notice, check_choice, listing, warn
from ..design.data.arrays import new_frame
from ..design.design import Design
from ..design.formula.syntax import columns_of
from ..design.newdata.new_rows import Chunk, NewRows
from ..design.newdata.variations import Variation, Variations
from ..families.links import Link
from .analysis import Analysis
from .chosen_rows import FittedRows, check_variable, median
from .classes.draws import ClassDraws
from .effect_sums import NO_EFFECT, UNKNOWN, ClassEffectSums, Draws, Effect, EffectSums, RowDraws
from .mixed.slopes import GroupedRowDraws
from .prediction import split, tail_of
from .report.tables import Report, ReportTable, number

#: The number of draws is as large as these limits on evaluated means and stored values allow.
_MOST_MEANS, _MOST_CELLS, _LEAST_DRAWS, _MOST_DRAWS = 2e8, 2**24, 2000, 40_000
_LEAST_GROUPED_DRAWS = 400  # With so many random effects, their average is well determined.
#: A mean averaged over new groups costs so many plain ones, and each takes this long uncompiled.
_AVERAGING_COST, _MEAN_SECONDS = 20, 1e-8
_CELLS = 2**22  # Rows times draws at a time. Each piece builds every variable's columns anew.
_COMPLETIONS = 8  # Of an incomplete row. Few suffice, as the rows are averaged.
_LEAST_CLASS_DRAWS = 512  # They are stratified over the models, so fewer are enough.

#: Splits some rows into pieces, each with its draws of the linear predictor if those are needed.
_Pieces = Callable[[Chunk], Iterator[tuple[Chunk, Any]]]


def _draws(analysis: Analysis, live: Array, means: float) -> Draws:
    size = min(_MOST_MEANS / means, _MOST_CELLS / max(len(live), 1))
    size, coefficients = int(np.clip(size, _LEAST_DRAWS, _MOST_DRAWS)), analysis.coefficients
    if random := analysis.design.random:
        effects = sum(random.groupings[owner].size for owner in random.owners)
        size = min(size, max(_MOST_CELLS // effects, _LEAST_GROUPED_DRAWS))
    place = np.full(len(coefficients.names), -1)
    place[live], values = np.arange(len(live)), np.zeros((len(live) + 1, size))
    drawn, groups = coefficients.for_means.draw(size, np.random.default_rng(0), live)
    values[:-1] = drawn.T
    return Draws(live, place, values, groups)


def _pieces(chunk: Chunk, draws: Draws | None, link: Link) -> Iterator[tuple[Chunk, Any]]:
    if draws is None:
        yield chunk, None
        return
    for piece in split([chunk], draws.values.shape[1], _CELLS):
        eta = piece.X[draws.columns].T @ draws.values[:-1] + piece.offset[:, None]
        groups = draws.groups
        yield piece, GroupedRowDraws(link, eta, piece, groups) if groups else RowDraws(link, eta)


def _completed_chunks(rows: NewRows) -> Iterator[tuple[NewRows, Chunk, float]]:
    """Give each complete row once, and an imputed one several times, each with its share."""
    yield from ((rows, chunk, 1.0) for chunk in rows.chunks(~rows.is_imputed))
    for variant in rows.variants(_COMPLETIONS) if rows.is_imputed.any() else ():
        yield from ((variant, chunk, 1 / _COMPLETIONS) for chunk in variant.chunks(rows.is_imputed))


def _sums_of_means(
    analysis: Analysis, rows: NewRows, moving: list[Variation], means: float
) -> tuple[list[EffectSums], _Pieces, list[Notice]]:
    design, link, draws, notices = analysis.design, analysis.family.link, None, []
    by_draws = [not link.averages_linear or (v.in_random_slope and rows.has_groups) for v in moving]
    if any(by_draws):
        draws = _draws(analysis, np.flatnonzero(analysis.posterior.variance > 0), means)
        expect(means * _LEAST_DRAWS * _MEAN_SECONDS * bool(design.random))
        notices = analysis.coefficients.for_means.notices
    sums = [
        EffectSums(v, draws if drawn else None) for v, drawn in zip(moving, by_draws, strict=True)
    ]
    return sums, partial(_pieces, draws=draws, link=link), notices


def _sums_of_classes(
    draws: ClassDraws, moving: list[Variation], means: float
) -> tuple[list[EffectSums], _Pieces, list[Notice]]:
    classes = len(draws.model.classes)
    draws = draws.take(slice(max(int(_MOST_MEANS / (2 * classes * means + 1)), _LEAST_CLASS_DRAWS)))
    expect(means * classes * len(draws.beta) * _MEAN_SECONDS * (draws.groups is not None))

    def pieces(chunk: Chunk) -> Iterator[tuple[Chunk, None]]:
        return ((piece, None) for piece in split([chunk], classes * len(draws.beta)))

    return [ClassEffectSums(variation, draws) for variation in moving], pieces, []


def marginal_effects(analysis: Analysis, rows: NewRows) -> MarginalEffects:
    design, is_live = analysis.design, analysis.posterior.variance > 0
    if not rows.complete.any():
        raise ValueError("exog has no complete row to average over. Fill in its missing values.")
    if not (shares := _shares(rows)).any():
        raise ValueError("Every complete row has weight zero. Check weights=.")
    shares, variations = shares / shares.sum(), Variations(design)
    moving = [
        v for v in variations.found if v.in_random_slope or is_live[design.places_of(v.terms)].any()
    ]
    means = rows.complete.sum() + (_COMPLETIONS - 1) * rows.is_imputed.sum()
    means *= sum(len(v.settings) for v in moving)
    means *= 1 if (rows.fitted and rows.has_groups) or not design.random else _AVERAGING_COST
    draws = analysis.predictions.class_draws
    sums, pieces, notices = (
        _sums_of_classes(draws, moving, means)
        if draws
        else _sums_of_means(analysis, rows, moving, means)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        for variant, chunk, share in _completed_chunks(rows):
            for total in sums:
                total.check(variant, chunk, analysis.predictions.relations)
            for piece, drawn in pieces(chunk):
                for total in sums:
                    total.add(variant, piece, share * shares[piece.positions], drawn)

    labels = [label for v in variations.found for label in v.labels]
    outcomes = range(len(draws.model.classes) if draws else 1)
    effects = dict.fromkeys(product(outcomes, labels), NO_EFFECT)
    for total in sums:
        effects.update(
            zip(product(outcomes, total.variation.labels), total.effects(analysis), strict=True)
        )
    inestimable = set(analysis.terms.roles.inestimable)
    hidden = [label for v in variations.found if inestimable & {*v.terms} for label in v.labels]
    unknown = [label for label in labels if effects[0, label] is UNKNOWN]
    undetermined = [s.variation.labels[at] for s in sums for at in s.undetermined.nonzero()[0]]
    about = chain(_about_averaging(rows), _about_missing(rows, unknown, undetermined, hidden))
    warn([*variations.notices, *notices, *rows.notices, *_warnings(about)])
    effects |= dict.fromkeys(product(outcomes, hidden), UNKNOWN)
    index = pd.MultiIndex.from_product([draws.model.classes, labels]) if draws else pd.Index(labels)
    return MarginalEffects(index, list(effects.values()))


def _settings(design: Design, at: Any, frame: pd.DataFrame, weights: Array) -> dict[str, Any]:
    """Give a value, or a list of them, for each column that `at` sets."""
    if isinstance(at, Mapping):
        return {check_variable(design, name, "at"): value for name, value in at.items()}
    summaries = {
        "mean": lambda x, w: np.average(x, weights=w),
        "median": median,
        "zero": lambda x, w: 0.0,
    }
    summary = summaries[check_choice("at", at, ["overall", *summaries])]
    slopes = [v.labels[0] for v in Variations(design).found if v.is_slope]
    known = {name: frame[name].notna().to_numpy() for name in slopes if name in frame}
    return {
        name: summary(frame[name][rows].astype(float), weights[rows])
        for name, rows in known.items()
    }


def effects_at(
    analysis: Analysis, exog: Any, at: Any, vectors: dict[str, Any], unseen: str, random: bool
) -> MarginalEffects:
    design, read = analysis.design, analysis.predictions.rows
    rows = read(exog, vectors, unseen, random=random)
    if isinstance(at, str) and at == "overall":
        return marginal_effects(analysis, rows)
    weights = np.nan_to_num(_shares(rows))
    if exog is None:
        _, frame, places = FittedRows.of(analysis)
        given, weights = {role for role, v in vectors.items() if v is not None}, weights[places]
        roles = {"offset", "exposure"} & rows.vectors.keys() - (design.source.named.keys() - given)
        vectors = vectors | {r: rows.vectors[r][places] for r in roles} | {"weights": weights}
    else:
        frame = new_frame(exog, design.source.array_columns)
    settings = _settings(design, at, frame, weights)
    several = {name: list(values) for name, values in settings.items() if np.ndim(values)}
    each = {}
    for values in product(*several.values()):
        changed = frame.assign(**settings | dict(zip(several, values, strict=True)))
        each[values] = marginal_effects(analysis, read(changed, vectors, unseen, random=random))
    if not each:
        raise ValueError("at has an empty list of values. Give one or more.")
    fixed = [f"{name} = {value}" for name, value in settings.items() if name not in several]
    held = [f"each number at {'its ' * (at != 'zero')}{at}"] if isinstance(at, str) else fixed
    return MarginalEffects._joined(each, list(several), held)


def _shares(rows: NewRows) -> Array:
    default = rows.design.response.counts if rows.fitted else 1.0
    return np.where(rows.complete, rows.vectors.get("weights", default), 0)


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

    def __init__(self, labels: pd.Index, effects: list[Effect], held: Sequence[str] = ()) -> None:
        self._labels, self._effects, self._held = labels, effects, held

    @classmethod
    def _joined(
        cls, each: Mapping[tuple[Any, ...], MarginalEffects], names: list[str], held: list[str]
    ) -> MarginalEffects:
        """Put effects at several values of some columns under an index that has those values."""
        labels = next(iter(each.values()))._labels
        if names:
            parts = {values: pd.Series(0, labels) for values in each}
            labels = pd.concat(parts, names=names).index
        return cls(labels, [effect for part in each.values() for effect in part._effects], held)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        table, tail, names = self.summary_frame(alpha), alpha / 2, list(self._labels.names)
        names[:-1] = [name or "class" for name in names[:-1]]
        labels = [
            ", ".join(f"{n} = {v}" if n else str(v) for n, v in zip(names, row, strict=True))
            for row in self._labels.to_frame().itertuples(index=False)
        ]
        rows = [
            [label, *map(number, row)] for label, row in zip(labels, table.to_numpy(), strict=True)
        ]
        header = ["", "effect", "std dev", f"[{tail:g}", f"{1 - tail:g}]"]
        note = (
            "An effect is the derivative for a number, and the change from the reference level for "
            "a factor. It is averaged over the rows and over all models, using 0 where the "
            "variable is absent."
        ) + f" Every row has {', '.join(self._held)}." * bool(self._held)
        return Report([ReportTable(rows, header, "lrrrr", 0, "Average Marginal Effects")], [note])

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
            For classes, the index has the class and then the variable.
        """
        tail = tail_of(alpha)
        rows = [
            [mean, sd, *((np.nan, np.nan) if marginal is None else marginal.interval(tail))]
            for mean, sd, marginal in self._effects
        ]
        return pd.DataFrame(rows, self._labels, ["mean", "sd", "ci_lower", "ci_upper"], float)
