"""Decide which rows a model can use, and say why the others were dropped."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from .._compile import Array
from .._messages import Notice, backticked, listing
from .data.gaps import Rows, union
from .data.text import looks_numeric, refuse_misread_text
from .expressions.evaluate import Expression, Fitted
from .expressions.steps import Kind, reads_every_row, steps_of
from .formula.syntax import Formula, columns_of
from .formula.tokens import Factor
from .incomplete import is_recomputed

_MANY_DROPPED = 0.1  # Warn if more than this fraction is dropped: the rest may be unrepresentative.
_CAUSES_SHOWN = 8


class Usable(NamedTuple):
    complete: Array  # (rows,) Whether each can be used, if need be with imputed values.
    need_all_rows: list[Factor]  # The expressions that are evaluated before rows are dropped.
    imputed: dict[str, Array]  # The gaps that the terms need filled, by column.
    notices: list[Notice]


def find_complete_rows(
    formula: Formula,
    rows: Rows,
    vectors: Mapping[str, Array],
    variables: Mapping[str, Any],
    missing: str,
    imputable: Mapping[str, Array],
) -> Usable:
    """`imputable` has those of the gaps in `rows` that cost a term no row.

    An expression such as a lag must be evaluated before rows are dropped. Any other is missing
    exactly where one of its columns is, so it need not be evaluated here.
    """
    factors, response = list(dict.fromkeys(formula.evaluated)), formula.response
    # A group's label may be any text, so it is not checked for misread numbers.
    labels = [f for f in formula.groupings if f.is_column]
    need_all_rows = [
        f
        for f in factors
        if f not in labels and _needs_every_row(f, rows, variables, f in response)
    ]
    others = {*response, *formula.offsets, *formula.strata, *formula.groupings}
    touched = [f for f in formula.factors if f not in others and imputable.keys() & f.columns]
    recomputed = [f for f in touched if f not in need_all_rows]
    causes = _gaps_of((f for f in factors if f not in need_all_rows), rows, recomputed, imputable)
    causes |= {f"{role}=": np.isnan(vector) for role, vector in vectors.items()}
    for name in [*columns_of(factors), *causes]:
        if (gaps := rows.gaps.get(name, causes.get(name))) is not None and gaps.all():
            advice = f", or leave it out ('y ~ . - {backticked(name)}')" * (name in formula.dot)
            raise ValueError(f"Column {name!r} is empty: every value is missing. Fill it{advice}.")
    likely_kept = _complete(causes, len(rows.labels))
    for role, vector in vectors.items():
        likely_kept &= vector != 0 if role.endswith("weights") else True
    for factor in list(need_all_rows):
        if (expression := _on_all_rows(factor, rows, variables, likely_kept)) is None:
            need_all_rows.remove(factor)
            recomputed += [factor] * (factor in touched)
            causes |= _gaps_of([factor], rows, recomputed, imputable)
            continue
        gaps = expression.on_all_rows().gaps
        filled = union(imputable.get(name) for name in factor.columns)
        if factor in touched and filled is not None and is_recomputed(expression, gaps, filled):
            need_all_rows.remove(factor)
            recomputed.append(factor)
            causes |= _gaps_of([factor], rows, recomputed, imputable)
            gaps = gaps & ~filled
        if not any(np.array_equal(gaps, causes.get(name, ())) for name in factor.columns):
            same = (n for n in factor.columns if np.array_equal(gaps, rows.gaps.get(n, ())))
            causes[next(same, factor.label)] = gaps
    complete = _complete(causes, len(rows.labels))
    imputed = {name: imputable[name] for name in columns_of(recomputed) if name in imputable}
    if complete.all():
        return Usable(complete, need_all_rows, imputed, [])
    if missing == "raise":
        raise ValueError(
            f"{int((~complete).sum()):,} row(s) have missing values, in "
            f"{listing(_most_missing_first(causes))}. Fill them in, or pass "
            "missing='drop' to drop those rows, or missing='impute' to impute predictors."
        )
    notice = _about_dropped(
        causes, complete, rows, columns_of(formula.factors) * (missing == "drop" and not imputable)
    )
    if unlabelled := [name for name in columns_of(formula.groupings) if np.any(causes.get(name))]:
        text = f" A row with no {listing(unlabelled)} is in no group. To keep it, fill that in."
        notice = Notice(notice.text + text, ValueWarning)
    return Usable(complete, need_all_rows, imputed, [notice])


def _gaps_of(
    factors: Iterable[Factor], rows: Rows, recomputed: list[Factor], imputable: Mapping[str, Array]
) -> dict[str, Array]:
    """Give the gaps, in the columns of some expressions, that cannot be imputed."""
    found: dict[str, Array] = {}
    spares = set(recomputed)
    for factor in factors if rows.gaps else ():
        for name in (name for name in factor.columns if name in rows.gaps):
            spared = imputable.get(name, np.False_) if factor in spares else np.False_
            found[name] = found.get(name, False) | (rows.gaps[name] & ~spared)
    return found


def _needs_every_row(
    factor: Factor, rows: Rows, variables: Mapping[str, Any], is_response: bool
) -> bool:
    columns = [rows.columns[name] for name in factor.columns]
    # Numbers may have been read as text because of one row, such as a row of units. That row may be
    # about to be dropped, so look now, while the error can still quote it.
    may_be_misread = any(values.dtype == object and looks_numeric(values) for values in columns)
    if factor.is_column:
        if may_be_misread:
            kept, role = ~rows.gaps_in(factor.label), "response" if is_response else "term"
            refuse_misread_text(columns[0][kept], factor.label, rows.labels[kept], role)
        return False
    may_be_misread = may_be_misread and not any(map(factor.calls, ("C", "factor", "strata")))
    return bool(columns) and (may_be_misread or reads_every_row(steps_of(factor, variables)))


def _on_all_rows(
    factor: Factor, rows: Rows, variables: Mapping[str, Any], likely_kept: Array
) -> Expression | None:
    """Give None if it fails on the full data but works on the rows that will be kept."""
    inputs = rows.only(factor.columns)
    try:
        fitted = Fitted(inputs, np.flatnonzero(likely_kept) if likely_kept.any() else None)
        return Expression(factor, variables, fitted)
    except ValueError:
        kinds = {step.kind for step in steps_of(factor, variables)}
        if kinds.isdisjoint([Kind.ORDERED, Kind.HANDLES_MISSING, Kind.CHOICE]):
            with suppress(ValueError):
                kept = np.flatnonzero(likely_kept & _complete(inputs.gaps, len(likely_kept)))
                Expression(factor, variables, Fitted(inputs.at(kept)))
                return None
        raise


def _complete(causes: Mapping[str, Array], count: int) -> Array:
    complete = np.ones(count, bool)
    for gaps in causes.values():
        complete &= ~gaps
    if not complete.any():
        raise ValueError(
            "No row is complete: each has a missing value. Leave out or fill in some of these "
            f"columns (with their numbers of missing values): {_format_counts(causes)}. Predictors "
            "can be imputed, with missing='impute'."
        )
    return complete


def _most_missing_first(causes: Mapping[str, Array]) -> list[str]:
    return sorted((name for name in causes if causes[name].any()), key=lambda n: -causes[n].sum())


def _format_counts(causes: Mapping[str, Array]) -> str:
    names = _most_missing_first(causes)
    rest = f" and {len(names) - _CAUSES_SHOWN:,} more" * (len(names) > _CAUSES_SHOWN)
    return ", ".join(f"{name!r} ({causes[name].sum():,})" for name in names[:_CAUSES_SHOWN]) + rest


def _about_dropped(
    causes: Mapping[str, Array], complete: Array, rows: Rows, imputable: list[str]
) -> Notice:
    """`imputable` has the columns whose gaps missing="impute" would have filled."""
    dropped = int((~complete).sum())
    text = f"{dropped:,} of {len(complete):,} rows were dropped for missing values"
    text += f", in {_format_counts(causes)}."
    # A row that is blank in every column, as a spreadsheet leaves, held no data to lose.
    may_be_blank = 1 < len(rows.gaps) == len(rows.columns)
    blank = np.all(list(rows.gaps.values()), axis=0).sum() if may_be_blank else 0
    if dropped - blank <= _MANY_DROPPED * (len(complete) - blank):
        return Notice(text)
    text += " The remaining rows may not be representative."
    if causes.keys() & imputable:
        text += (
            " To keep the rows that lack only predictors, pass missing='impute'. Or leave out the "
            "columns with the most missing values."
        )
    worst = [name for name in _most_missing_first(causes)[:_CAUSES_SHOWN] if name in rows.columns]
    if texts := [name for name in worst if rows.columns[name].dtype == object]:
        text += (
            f" If 'None' or 'NA' is a real level of {listing(texts[:1])}, pandas.read_csv may "
            "have read it as missing: pass keep_default_na=False, na_values=['']."
        )
    return Notice(text, ValueWarning)
