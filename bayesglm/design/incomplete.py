"""Decide which expressions are evaluated again as gaps are imputed, and give the gaps a start."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._compile import Array
from .._messages import Notice, listing
from .data.declared import unwrap
from .data.frames import Column
from .data.gaps import Rows, null_rows
from .expressions.evaluate import Expression
from .expressions.row_dependence import is_row_by_row
from .expressions.steps import Kind
from .formula.syntax import Formula, columns_of
from .formula.tokens import Factor
from .source import Source

_REDRAWS = 200  # Enough to find a usable value if one observed value in twenty is.
_LEAST_OBSERVED = 5  # Fewer values say nothing of a column's distribution.
_COPY = (
    0.95  # A rank correlation with the response that no real auxiliary column is likely to have.
)
_MOSTLY_MISSING = 0.8  # Beyond this share, the results rest on the imputation model.


def is_recomputed(expression: Expression, gaps: Array, imputable: Array) -> bool:
    """Say whether an expression with these `gaps` takes the imputed values of its columns.

    It does not if it handles missing values itself, as fillna() does.
    """
    if Kind.HANDLES_MISSING in expression.kinds and (imputable & ~gaps).any():
        return False
    if not is_row_by_row(expression):
        raise ValueError(
            f"{expression.factor.label!r} reads other rows of a column with missing values, as a "
            "lag does, so it cannot be imputed row by row. Compute it as a column of the data, "
            "which is then imputed as a variable in itself."
        )
    return True


def check_slopes(formula: Formula, imputable: Mapping[str, Array]) -> None:
    if names := [name for name in columns_of(formula.slopes) if name in imputable]:
        raise ValueError(
            f"{listing(names)} has missing values and a random slope, and such a variable cannot "
            "be imputed. Drop the rows that lack it first, or remove its random slope."
        )


def undefined_rows(expression: Expression, rows: Rows) -> tuple[Any, Array]:
    """Evaluate an expression without raising, and mark the rows where it has no usable value."""
    data, gaps, _ = expression(rows, np.arange(0))
    values, count = np.asarray(unwrap(data)), len(rows.labels)
    if values.dtype.kind == "f":
        return data, gaps | ~np.isfinite(values).reshape(count, -1).all(axis=1)
    return data, gaps | null_rows(data, count)


def redraw_undefined(
    expressions: Iterable[Expression], rows: Rows, donors: Mapping[str, Column]
) -> None:
    """Draw the values in `rows.gaps` again, in place, until expressions like log(x - z) work."""
    several, rng = [e for e in expressions if len(e.factor.columns) > 1], np.random.default_rng(0)
    for _ in range(_REDRAWS):
        is_usable = True
        for expression in several:
            _, undefined = undefined_rows(expression, rows._replace(gaps={}))
            for name in (name for name in expression.factor.columns if name in rows.gaps):
                again = np.flatnonzero(undefined & rows.gaps[name])
                rows.columns[name][again] = np.asarray(_drawn(donors[name], len(again), rng))
                is_usable &= not len(again)
        if is_usable:
            return


def _drawn(values: Column, count: int, rng: np.random.Generator) -> Column:
    return values[rng.integers(len(values), size=count)]


def _with_starting_values(source: Source, factors: Sequence[Factor]) -> Source:
    """Fill each gap with an observed value of its column, so that a design can be built."""
    donors = {name: source.columns[name][~gaps] for name, gaps in source.imputed.items()}
    columns, rng = dict(source.columns), np.random.default_rng(0)
    for name, gaps in source.imputed.items():
        if len(donors[name]) < _LEAST_OBSERVED:
            raise ValueError(
                f"{name!r} has only {len(donors[name])} observed value(s) in the rows used, which "
                "is too few to impute the others. Leave it out."
            )
        columns[name] = columns[name].copy()
        columns[name][gaps] = _drawn(donors[name], int(gaps.sum()), rng)
    source = replace(source, columns=columns)
    # These learn from the observed values alone, so a start that is unusable does no harm.
    fitted = {f: source.fitted(f) for f in factors if len(f.columns) > 1}
    expressions = [
        Expression(f, source.variables, each._replace(imputed={}, rows=each.observed))
        for f, each in fitted.items()
        if each.imputed
    ]
    redraw_undefined(expressions, Rows(columns, source.imputed, source.index), donors)
    return source


def _about_imputed(source: Source, copies: int) -> list[Notice]:
    """`copies` counts the completed data sets that the user gave, if any."""
    counts = {name: int(gaps.sum()) for name, gaps in source.imputed.items()}
    names = sorted(counts, key=lambda name: -counts[name])
    rows, total = np.any([*source.imputed.values()], axis=0).sum(), len(source.index)
    shown = ", ".join(f"{name} ({counts[name]:,})" for name in names[:8]) + ", ..." * (
        len(names) > 8
    )
    what = f"{sum(counts.values()):,} values in {rows:,} of {total:,} rows"
    if copies:
        text = (
            f"The {copies} completed data sets differ in {what}: {shown}. They are assumed to have "
            "been imputed from the response and every term, with values missing at random."
        )
    else:
        helped = f", and {listing(source.auxiliary)}" * bool(source.auxiliary)
        text = (
            f"Imputed {what}: {shown}. They are assumed to be missing at random, given the "
            f"response and the observed predictors{helped}. The results include their uncertainty."
        )
    sparse = [name for name in names if counts[name] > _MOSTLY_MISSING * total]
    warning = (
        f"Over {_MOSTLY_MISSING:.0%} of the values of {listing(sparse)} are imputed, so its "
        "results rest heavily on the imputation model. Compare them with a fit to the complete "
        "rows."
    )
    return [Notice(text), *[Notice(warning, ValueWarning)] * bool(sparse)]


def checked_auxiliary(auxiliary: Any, missing: str, is_list: bool) -> list[str]:
    if is_list and missing == "impute":
        raise ValueError(
            "data is a list of completed frames, so missing='impute' cannot apply. Remove it, or "
            "pass the one frame that has the missing values."
        )
    names = [] if auxiliary is None else [auxiliary] if isinstance(auxiliary, str) else auxiliary
    if not np.iterable(names) or isinstance(names, (pd.DataFrame, pd.Series)):
        raise TypeError(f"auxiliary must be a list of column names; got {type(names).__name__}.")
    if (names := list(dict.fromkeys(map(str, names)))) and missing != "impute":
        raise ValueError("auxiliary columns help to impute, so they need missing='impute'. Add it.")
    return names


def completed(source: Source, formula: Formula, copies: int) -> tuple[Source, list[Notice]]:
    """Give the gaps a first completion, and say what is imputed."""
    if not any(map(source.recomputes, formula.factors)):
        text = (
            "The frames in data= do not differ in any predictor, in the rows used. So the results "
            "are those of one complete data set, with no allowance for imputation."
        )
        if source.auxiliary:  # They may still help with new rows.
            columns = {n: v for n, v in source.columns.items() if n not in source.imputed}
            complete = tuple(name for name in source.auxiliary if name in columns)
            source = replace(source, columns=columns, auxiliary=complete)
        return replace(source, imputed={}, copies={}), [Notice(text, ValueWarning)] * bool(copies)
    if not copies and (source.vectors.get("freq_weights", np.ones(1)) != 1).any():
        raise ValueError(
            "missing='impute' cannot apply with freq_weights, as the observations that a row "
            "stands for need not share a missing value. Repeat the rows instead, as in "
            "data.loc[data.index.repeat(counts)]."
        )
    source = source if copies else _with_starting_values(source, formula.factors)
    return source, [*_about_imputed(source, copies), *_about_auxiliary(source, formula)]


def _about_auxiliary(source: Source, formula: Formula) -> Iterator[Notice]:
    for name, response in product(source.auxiliary, columns_of(formula.response)):
        seen = ~source.imputed.get(name, np.zeros(len(source.index), bool))
        codes = (pd.factorize(source.columns[n][seen], sort=True)[0] for n in (name, response))
        ranks = [x - x.mean() for x in (pd.Series(each).rank() for each in codes)]
        if (ranks[0] @ ranks[1]) ** 2 > _COPY**2 * (ranks[0] @ ranks[0]) * (ranks[1] @ ranks[1]):
            yield Notice(
                f"The auxiliary column {name!r} is nearly a copy of the response {response!r}, "
                "which then counts twice in the imputation. Remove it from auxiliary.",
                ValueWarning,
            )
