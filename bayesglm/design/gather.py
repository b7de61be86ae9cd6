"""Extract from the user's data the columns that a formula needs, and the rows that are usable."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import Notice, check_choice, listing
from .data.arrays import is_labelled
from .data.copies import about_differing, about_stacking, as_copies, differences, in_copies
from .data.frames import (
    Column,
    aligned,
    as_frame,
    is_integer,
    missing_column,
    plain,
    read_column,
    read_numbers,
    series_of,
)
from .data.gaps import Rows, fill_missing
from .data.spelling import as_among, merged, renamed, unpadded
from .data.subset import rows_in, within
from .expressions.allow_list import TYPES
from .expressions.evaluate import Expression, Fitted
from .expressions.scope import capture, free_names
from .formula.syntax import Formula, columns_of, parse
from .formula.tokens import Factor, pieces, scan
from .functions.transforms import BUILT_IN
from .incomplete import check_slopes, checked_auxiliary, completed
from .limits import check_size
from .missing import find_complete_rows
from .source import Source, check_vector, read_vector


def gather(
    formula: str,
    data: Any,
    given: Mapping[str, Any],
    missing: str,
    auxiliary: Any,
    subset: Any,
    scope: Mapping[str, Any],
    array_columns: tuple[str, ...],
) -> tuple[Source, Formula, pd.DataFrame]:
    """Parse `formula` and read its columns from `data`. Also give the columns that it leaves.

    `given` has the offset, exposure and weights, by argument name. `scope` has the caller's
    variables.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string like 'y ~ a + b'; got {type(formula).__name__}.")
    check_choice("missing", missing, ("drop", "raise", "impute"))
    is_list = isinstance(data, (list, tuple)) and all(map(is_labelled, data))
    frames = as_copies(data) if is_list else [unpadded(as_frame(data))]
    if subset is not None:
        kept = rows_in(subset, index := frames[0].index)
        given = {role: within(value, kept, index, role) for role, value in given.items()}
        frames = [each.iloc[kept] for each in frames]
    frame, auxiliary = frames[0], checked_auxiliary(auxiliary, missing, is_list)
    given = {role: value for role, value in given.items() if value is not None}
    for role, value in given.items():
        if np.ndim(value) == 0 and not isinstance(value, str) and str(value) in frame.columns:
            given[role] = str(value)
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    caller_arrays = _row_variables(formula, frame, scope)
    wanted = {*_column_names_in(formula, frame, scope), *named.values(), *auxiliary}
    frames = [renamed(each, wanted.difference(caller_arrays)) for each in frames]
    frame = frames[0]
    vectors = {role: read_vector(role, value, frame) for role, value in given.items()}
    known = {*frame.columns, *caller_arrays}

    @cache
    def read(name: str) -> tuple[Column, Array, list[Notice], bool]:
        if name not in known:
            raise missing_column(name, frame.columns)
        if name in caller_arrays:
            series = aligned(caller_arrays[name], frame.index, name)
        else:
            series = series_of(frame, name)
        values, gaps = plain(series, name)
        values, notices = merged(fill_missing(values, gaps), name)
        return values, gaps, notices, values.dtype == float and is_integer(series)

    def respell(names: Collection[str], text: str) -> str:
        return as_among((read(name)[0] for name in names), text)

    def is_logical(factor: Factor) -> bool:
        """Evaluate it, which raises a ValueError if a | is not between two booleans."""
        rows = Rows({name: read(name)[0] for name in factor.columns}, {}, frame.index)
        return bool(Expression(factor, capture([factor], scope, frame.columns), Fitted(rows)))

    dot = [name for name in _dot_columns(frame, given, vectors) if name not in auxiliary]
    parsed = parse(formula, known, dot, respell, callable(scope.get("strata")), is_logical)
    for name in columns_of(parsed.mentioned):
        if name not in known:
            raise missing_column(name, frame.columns)
    factors = parsed.evaluated
    variables = capture(factors, scope, frame.columns)
    check_size(len(frame), len(parsed.terms))
    if not len(frame):
        raise ValueError("The data has no rows. Check how it was read or filtered.")

    used = columns_of(factors)
    if both := [name for name in auxiliary if name in used or name in named.values()]:
        raise ValueError(f"auxiliary has {listing(both)}, which the model uses. Remove it there.")
    used += auxiliary
    numbers = read_numbers(frame, used)
    found = {name: read(name) for name in used if name not in numbers}
    columns = {name: (numbers.get(name) or found[name])[0] for name in used}
    gaps = {name: mask for name, (_, mask, _, _) in found.items() if mask.any()}
    computed = columns_of(factor for factor in factors if not factor.is_column)
    integers = tuple(name for name in computed if (numbers.get(name) or found[name])[-1])
    imputable = gaps if missing == "impute" else {}
    if is_list:
        imputable = differences(frames, [n for n in [*used, *named.values()] if n in frame.columns])
        for role in (role for role, name in named.items() if name in imputable):
            vectors[role][imputable[named[role]]] = np.nan
        imputable = {name: mask for name, mask in imputable.items() if name in columns}
        gaps = gaps | {name: gaps.get(name, False) | mask for name, mask in imputable.items()}
    check_slopes(parsed, imputable)
    rows = Rows(columns, gaps, frame.index.copy())
    usable = find_complete_rows(parsed, rows, vectors, variables, missing, imputable)
    complete, need_all_rows, imputed, notices = usable
    imputed |= {name: gaps[name] for name in auxiliary if name in gaps}
    if missing == "impute" or is_list:  # Completed frames are to have the user's order of columns.
        columns = {name: columns[name] for name in [*frame.columns, *columns] if name in columns}
    source = Source(
        formula,
        tuple(name for name in parsed.dot if name in columns),
        columns,
        vectors,
        named,
        variables,
        rows.labels,
        n_missing=int((~complete).sum()),
        array_columns=array_columns,
        integers=integers,
        read_every_row=tuple(factor.label for factor in need_all_rows),
        full_columns={name: columns[name] for name in columns_of(need_all_rows)},
        gaps={name: gaps[name] for name in columns_of(need_all_rows) if name in gaps},
        used=np.arange(len(frame)) if need_all_rows else None,
        positions=np.arange(len(frame)),
        imputes=missing == "impute",
        auxiliary=tuple(auxiliary),
        imputed=imputed,
        copies={
            name: in_copies(frames, name, imputed[name], columns[name])
            for name in imputed
            if is_list
        },
    )
    if not complete.all():
        source = source.rows(complete)
    has_weight = np.ones(len(source.index), dtype=bool)
    for role, vector in source.vectors.items():
        check_vector(role, vector, source.index)
        if role.endswith("weights"):
            has_weight &= vector > 0
    source, about = completed(source.without_weightless(has_weight), parsed, len(frames) * is_list)
    notices += [*about, *about_stacking(frame)]
    notices += about_differing(imputable, columns_of(parsed.response)) * is_list
    notices += [notice for _, _, column_notices, _ in found.values() for notice in column_notices]
    parsed = replace(parsed, notices=(*parsed.notices, *notices))
    spare = frame.loc[:, ~frame.columns.isin([*columns, *named.values()])]
    return source, parsed, spare


def _column_names_in(formula: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> set[str]:
    """List the names in a formula that can only be meant as columns."""
    factors = [p.value for p in pieces(formula, set(frame.columns)) if isinstance(p.value, Factor)]
    free = {name for factor in factors for name in free_names(factor)}
    names = {n for n in free if not any(n in known for known in (scope, BUILT_IN, TYPES))}
    # An expression with no column would be constant, so its names must be meant as columns, even if
    # the caller has variables with the same names.
    names |= {n for f in factors if not f.columns for n in free_names(f) if n not in BUILT_IN}
    accessed = (re.match(r"(.+?)\.(cat|dt|str)\.", name) for name in columns_of(factors))
    return names | set(columns_of(factors)) | {match[1] for match in accessed if match}


def _dot_columns(
    frame: pd.DataFrame, given: Mapping[str, Any], vectors: Mapping[str, Array]
) -> list[str]:
    """List the columns that "." may stand for: those not used as weights, offset or exposure."""
    taken = {value for value in given.values() if isinstance(value, str)}
    for role, value in given.items():
        if isinstance(value, pd.Series) and (name := str(value.name)) in frame.columns:
            if pd.Series(read_column(frame, name)[0]).equals(pd.Series(vectors[role])):
                taken.add(name)
    return [name for name in frame.columns if name not in taken and not _is_stray(frame, name)]


def _is_stray(frame: pd.DataFrame, name: str) -> bool:
    """Say whether a column is empty and unnamed, as a trailing comma on each line produces."""
    if not re.fullmatch(r"Unnamed: \d+|\s*(\.\d+)?", name):
        return False
    return bool(frame[name].isna().all(axis=None))


def _row_variables(formula: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """Find the caller's arrays that the formula uses as columns. They then count as data."""
    tokens, found = scan(formula), {}
    for before, token in zip([None, *tokens], tokens, strict=False):
        if token.kind != "name" or token.text in frame.columns:
            continue
        value = scope.get(token.text)
        is_argument = before is not None and before.text == "="
        if isinstance(value, (pd.Series, np.ndarray, pd.Categorical, list)) and not is_argument:
            if getattr(value, "ndim", 1) == 1 and len(value) == len(frame):
                found[token.text] = value
    return found
