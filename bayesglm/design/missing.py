"""Decide which rows a model can use, and say why the others were dropped."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from .._compile import Array
from .._messages import Notice, listing, spelled
from .data.gaps import Rows
from .data.text import looks_numeric, refuse_disguised
from .expressions.evaluate import Expression, Fitted
from .expressions.steps import Kind, reads_every_row, steps_of
from .formula.syntax import Formula, columns_of
from .formula.tokens import Factor

_MANY_DROPPED = 0.1  # Of the rows. Past it, the sample may no longer stand for the data.
_CAUSES_SHOWN = 8


def find_gaps(
    formula: Formula,
    rows: Rows,
    vectors: Mapping[str, Array],
    variables: Mapping[str, Any],
    missing: str,
) -> tuple[Array, list[Factor], list[Notice]]:
    """Mark the complete rows, and list the factors that must be evaluated on every row.

    Any other factor is missing just where one of its columns is, and needs no evaluating.
    """
    factors = list(dict.fromkeys(formula.evaluated))
    whole = [f for f in factors if _needs_every_row(f, rows, variables, f in formula.response)]
    plain = columns_of(factor for factor in factors if factor not in whole)
    causes = {name: rows.gaps[name] for name in plain if name in rows.gaps}
    causes |= {f"{role}=": np.isnan(vector) for role, vector in vectors.items()}
    for name in [*columns_of(factors), *causes]:
        if (gaps := causes.get(name, rows.gaps.get(name))) is not None and gaps.all():
            way = f", or leave it out ('y ~ . - {spelled(name)}')" * (name in formula.dot)
            raise ValueError(f"Column {name!r} is empty: every value is missing. Fill it{way}.")
    likely = _complete(causes, len(rows.labels))
    for role, vector in vectors.items():
        likely &= vector != 0 if role.endswith("weights") else True
    for factor in list(whole):
        if (gaps := _gaps_of(factor, rows, variables, likely)) is None:
            whole.remove(factor)
            causes |= {name: rows.gaps[name] for name in factor.columns if name in rows.gaps}
        elif not any(np.array_equal(gaps, causes.get(name, ())) for name in factor.columns):
            same = (
                name for name in factor.columns if np.array_equal(gaps, rows.gaps.get(name, ()))
            )
            causes[next(same, factor.label)] = gaps
    complete = _complete(causes, len(rows.labels))
    if complete.all():
        return complete, whole, []
    if missing == "raise":
        raise ValueError(
            f"{int((~complete).sum()):,} row(s) have missing values, in "
            f"{listing(name for name, _ in _worst_first(causes))}. Fill them, or use "
            "missing='drop'."
        )
    return complete, whole, [_about_dropped(causes, complete, rows)]


def _needs_every_row(
    factor: Factor, rows: Rows, variables: Mapping[str, Any], is_response: bool
) -> bool:
    columns = [rows.columns[name] for name in factor.columns]
    # What turned numbers into text, such as a row of units, may be in a row that is dropped.
    suspect = any(values.dtype == object and looks_numeric(values) for values in columns)
    if factor.is_column:
        if suspect:
            kept, role = ~rows.gaps_in(factor.label), "response" if is_response else "term"
            refuse_disguised(columns[0][kept], factor.label, rows.labels[kept], role)
        return False
    suspect = suspect and not any(map(factor.calls, ("C", "factor", "strata")))
    return bool(columns) and (suspect or reads_every_row(steps_of(factor, variables)))


def _gaps_of(
    factor: Factor, rows: Rows, variables: Mapping[str, Any], likely: Array
) -> Array | None:
    """Give None for a function that fails only on rows that are dropped anyway."""
    own = rows.only(factor.columns)
    try:
        fitted = Fitted(own, np.flatnonzero(likely) if likely.any() else None)
        return Expression(factor, variables, fitted).on_all_rows().gaps
    except ValueError:
        kinds = {step.kind for step in steps_of(factor, variables)}
        if kinds.isdisjoint([Kind.ORDERED, Kind.AWARE, Kind.CHOICE]):
            with suppress(ValueError):
                kept = np.flatnonzero(likely & _complete(own.gaps, len(likely)))
                Expression(factor, variables, Fitted(own.at(kept)))
                return None
        raise


def _complete(causes: Mapping[str, Array], count: int) -> Array:
    complete = np.ones(count, bool)
    for gaps in causes.values():
        complete &= ~gaps
    if not complete.any():
        raise ValueError(f"No row is complete. Leave out or fill some of {_counted(causes)}.")
    return complete


def _worst_first(causes: Mapping[str, Array]) -> list[tuple[str, int]]:
    counts = [(name, int(gaps.sum())) for name, gaps in causes.items() if gaps.any()]
    return sorted(counts, key=lambda pair: -pair[1])


def _counted(causes: Mapping[str, Array]) -> str:
    counts = _worst_first(causes)
    rest = f" and {len(counts) - _CAUSES_SHOWN:,} more" * (len(counts) > _CAUSES_SHOWN)
    return ", ".join(f"{name!r} ({count:,})" for name, count in counts[:_CAUSES_SHOWN]) + rest


def _about_dropped(causes: Mapping[str, Array], complete: Array, rows: Rows) -> Notice:
    dropped = int((~complete).sum())
    text = f"{dropped:,} of {len(complete):,} rows were dropped for missing values"
    text += f", in {_counted(causes)}."
    # A row that is blank in every column, as a spreadsheet leaves, held no data to lose.
    may_be_blank = 1 < len(rows.gaps) == len(rows.columns)
    blank = np.all(list(rows.gaps.values()), axis=0).sum() if may_be_blank else 0
    if dropped - blank <= _MANY_DROPPED * (len(complete) - blank):
        return Notice(text)
    text += " The rest may not stand for the whole. Leave out the worst columns if you can."
    worst = [name for name, _ in _worst_first(causes)[:_CAUSES_SHOWN] if name in rows.columns]
    if texts := [name for name in worst if rows.columns[name].dtype == object]:
        text += (
            f" If 'None' or 'NA' is a real level of {listing(texts[:1])}, pandas.read_csv took it "
            "for missing: pass keep_default_na=False, na_values=['']."
        )
    return Notice(text, ValueWarning)
