"""A design as plain values for a file, and back.

The record holds what was built: the response, each expression's values and levels, and each term's
contrasts, names and parents. So a saved result keeps its columns and numbers, however a later
version reads formulas. Only new rows need an expression's code. The state of its transforms, such
as a spline's knots, is recomputed from the stored data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import Notice
from ..._records import check_array, check_texts, require
from ...design.build import check_names
from ...design.design import Design, LostResponseCode, ResponseCode
from ...design.encoding import Encoding, Part
from ...design.expressions.allow_list import Untrusted
from ...design.expressions.evaluate import Expression
from ...design.expressions.size_guard import refuse_huge
from ...design.formula.tokens import Factor
from ...design.functions import legacy
from ...design.random_effects import Grouping, RandomColumn, RandomPart
from ...design.random_terms import check_columns
from ...design.source import Source, check_vector
from ...design.variables import Variable, learn
from ...families import Family
from ...families.response import Left, Response
from .schema import RESPONSE

T = TypeVar("T")

_TOLERANCE = 1e-9  # Of a column's largest value. Versions of NumPy round differently.


def record_of(design: Design) -> dict[str, Any]:
    variables = [*design.variables.values(), *design.offsets, *design.strata]
    return {
        "response": RESPONSE.write(design.response),
        "factors": [_factor_record(variable) for variable in variables],
        "left": [_code_of(variable) for variable in design.left.variables],
        "n_offsets": len(design.offsets),
        "n_strata": len(design.strata),
        "intercept": design.intercept,
        "products": _products_record(design.encoding, design.variables),
        "random": design.random and _random_record(design.random),
        "names": design.names,
        "labels": design.labels,
        "parents": [list(parents) for parents in design.parents],
        "left_out": design.left_out,
        "notices": [notice.text for notice in design.notices],
    }


def _products_record(encoding: Encoding, factors: Iterable[Factor]) -> list[Any]:
    number = {factor: i for i, factor in enumerate(factors)}
    return [
        [[[number[part.factor], part.contrasts] for part in parts] for parts in term]
        for term in encoding.products
    ]


def _random_record(random: RandomPart) -> dict[str, Any]:
    return {
        "factors": [_factor_record(variable) for variable in random.variables.values()],
        "groupings": [
            {"factors": list(map(_factor_record, each.variables))} for each in random.groupings
        ],
        "products": _products_record(random.encoding, random.variables),
        "columns": [list(column) for column in random.columns],
    }


def _code_of(variable: Variable) -> list[Any]:
    factor = variable.expression.factor
    return [factor.code, factor.columns, factor.label]


def _factor_record(variable: Variable) -> list[Any]:
    is_in_source = variable.expression.factor.is_column and variable.levels is None
    levels = variable.levels and np.fromiter(variable.levels, dtype=object)
    return [*_code_of(variable), None if is_in_source else variable.values, levels]


def left_of(record: Mapping[str, Any], source: Source) -> Sequence[Factor]:
    """Give the response's expressions. Before format 5 they must be parsed from the formula."""
    return factors_of(record, "left") if record.get("left") else source.response_factors()


def factors_of(record: Mapping[str, Any], key: str = "factors") -> list[Factor]:
    factors = [Factor(code, columns, label) for code, columns, label, *_ in record[key]]
    # patsy joins lines, and would then run something other than what was checked.
    require(all({"\n", "\r"}.isdisjoint(f.code) for f in factors), "its code has a line break")
    return factors


def every_factor(record: Mapping[str, Any]) -> list[Factor]:
    """Give the expressions on the right of the formula. Random terms came with format 7."""
    random = record.get("random")
    parts = [record, random, *random["groupings"]] if random else [record]
    return [factor for part in parts for factor in factors_of(part)]


def check_source(source: Source) -> None:
    """Check data from a file as `gather` checks fresh data."""
    require(isinstance(source.index, pd.Index) and len(source.index) > 0, "its index is empty")
    rows = len(source.index)
    for name, column in source.columns.items():
        is_column = isinstance(column, (np.ndarray, pd.Categorical)) and column.shape == (rows,)
        require(is_column and not pd.isna(column).any(), f"column {name!r} lacks some rows")
    roles = {"offset", "exposure", "freq_weights", "var_weights"}
    require(source.named.keys() <= source.vectors.keys() <= roles, "it has an unknown weight")
    for role, vector in source.vectors.items():
        check_array(role, vector, (rows,))
        check_vector(role, vector, source.index)
        require(not role.endswith("weights") or vector.all(), f"{role} has a zero")
    check_texts("the source's names", [*source.columns, *source.named.values(), *source.dot])
    check_texts("the source's formula", [source.formula, *source.array_columns])
    check_texts("the source's expressions", [*source.integers, *source.read_every_row])
    if source.full_columns:
        size = len(next(iter(source.full_columns.values())))
        check_array("the row positions", source.used, (rows,), kind="i", at_least=0, below=size)
        for name, column in source.full_columns.items():
            is_column = isinstance(column, (np.ndarray, pd.Categorical)) and column.shape == (size,)
            require(is_column, f"column {name!r} lacks some rows")
        for name, gaps in source.gaps.items():
            check_array(f"the gaps of {name!r}", gaps, (size,), kind="b")
    require({*source.auxiliary, *source.imputed} <= {*source.columns}, "it imputes no such column")
    for name, gaps in source.imputed.items():
        check_array(f"the imputed cells of {name!r}", gaps, (rows,), kind="b")
        require(gaps.any() and not gaps.all(), f"{name!r} has no imputed or no observed cell")
    if source.copies:
        counts = {len(source.copies[name]) / gaps.sum() for name, gaps in source.imputed.items()}
        require(len(counts) == 1 and counts.pop() % 1 == 0, "its copies lack some cells")
    for count in (source.n_missing, source.n_weightless):
        require(isinstance(count, int) and count >= 0, "its count of dropped rows is wrong")


def restore(record: Mapping[str, Any], source: Source, family: Family) -> Design:
    """Rebuild a design, except its `response_code`. The caller must have vetted its code."""
    rows = len(source.index)
    response = Response(**RESPONSE.read(record["response"]))
    check_array("the response", response.y, (rows,))
    for name in ("counts", "weights"):
        check_array(f"the response's {name}", getattr(response, name), (rows,), above=0)
    if family.reads_times or response.times is not None:
        check_array("the times", response.times, (rows,), at_least=0)
    if response.entries is not None:
        check_array("the start times", response.entries, (rows,))
        require(family.reads_times and (response.entries < response.times).all(), "a start is late")
    require((response.classes is None) != family.has_classes, "its response is another family's")
    if response.classes is not None:
        is_valid = np.array_equal(np.unique(response.y), range(len(set(response.classes))))
        require(is_valid and len(response.classes) > response.y.max() > 0, "its classes are wrong")
    notes = list(record["notices"])

    def variables_of(part: Mapping[str, Any]) -> list[Variable]:
        found = []
        for factor, stored in zip(factors_of(part), part["factors"], strict=True):
            variable, is_misread = as_fitted(
                partial(_variable, factor, response, *stored[3:]), source
            )
            found.append(variable)
            notes.extend([legacy.NOTE.format(repr(factor.label))] * is_misread)
        return found

    variables, random = variables_of(record), None
    if saved := record.get("random"):
        require(not family.without_random_effects, "its design is another family's")
        groupings = [Grouping(tuple(variables_of(each))) for each in saved["groupings"]]
        random = _random_part(saved, groupings, variables_of(saved), response)
    # Before format 4, every design had an intercept and no strata.
    intercept, end = record.get("intercept", True), len(variables) - record.get("n_strata", 0)
    count = end - record["n_offsets"]
    variables, offsets, strata = variables[:count], variables[count:end], variables[end:]
    require(isinstance(intercept, bool), "intercept is not a boolean")
    parameters = family.parameters
    require(not (intercept and parameters.replace_intercept), "its design is another family's")
    is_required = parameters.implies_intercept or parameters.needs_intercept
    require(intercept or not is_required, "its design is another family's")
    require(bool(strata) or not parameters.needs_strata, "its design is another family's")
    require(parameters.differ_by_stratum or not strata, "its design is another family's")
    require(all(v.levels for v in strata), "a stratum has no levels")
    require(all(v.levels is None for v in offsets), "an offset is not numeric")
    products = [[list(_parts(parts, variables)) for parts in term] for term in record["products"]]
    labels, parents = record["labels"], [tuple(terms) for terms in record["parents"]]
    check_texts("the terms", [response.name, *labels, *record["left_out"], *record["notices"]])
    require(len(labels) == len(parents) == len(products), "its terms do not match their columns")
    _check_parents(parents)
    encoding = Encoding(products, rows)
    check_column_names(record["names"], encoding, intercept)
    design = Design(
        source,
        family,
        response,
        {variable.expression.factor: variable for variable in variables},
        offsets,
        strata,
        intercept,
        encoding,
        record["names"],
        labels,
        parents,
        record["left_out"],
        [Notice(text) for text in dict.fromkeys(notes)],
        ResponseCode(),
        random,
    )
    check_names(design)
    return design


def _random_part(
    saved: Mapping[str, Any], groupings: list[Grouping], slopes: list[Variable], response: Response
) -> RandomPart:
    require(all(v.levels for each in groupings for v in each.variables), "a grouping has no levels")
    products = [[list(_parts(parts, slopes)) for parts in term] for term in saved["products"]]
    encoding = Encoding(products, len(response.y))
    columns = [RandomColumn(*c) for c in saved["columns"]]
    names = [column.slope for column in columns if column.slope is not None]
    check_texts("the random slopes", names)
    owners = [column.grouping for column in columns]
    is_valid = len(names) == sum(encoding.widths) and owners == sorted(owners)
    is_valid &= set(owners) == set(range(len(groupings))) and len(groupings) > 0
    for at, (_, owner, first) in enumerate(columns):
        is_valid &= first == at or (at > 0 and columns[at - 1][1:] == (owner, first))
    require(is_valid, "its random terms do not match their columns")
    variables = {variable.factor: variable for variable in slopes}
    check_columns(random := RandomPart(groupings, columns, variables, encoding, response.counts))
    return random


def response_code(factors: Sequence[Factor], design: Design) -> ResponseCode:
    """Rebuild the response's code. Only `log_score` needs it, so a failure is not raised here."""
    family, response = design.family, design.response

    def build(source: Source) -> list[Variable]:
        made = (Expression(f, source.variables, source.fitted(f), refuse_huge) for f in factors)
        left = [learn(expression, source.index, is_response=True)[0] for expression in made]
        parts = [variable.observed(variable.values) for variable in left]
        again = family.read(Left(parts, source.vectors, source.index)).y
        if np.abs(again - response.y).max() > _TOLERANCE * np.abs(response.y).max():
            raise changed("the response")
        return left

    try:
        return ResponseCode(as_fitted(build, design.source)[0])
    except (ValueError, TypeError, KeyError) as error:
        return LostResponseCode(reason=str(error))


def check_column_names(names: list[str], encoding: Encoding, intercept: bool) -> None:
    check_texts("the columns' names", names)
    is_valid = all(encoding.widths) and len(names) == intercept + sum(encoding.widths)
    require(is_valid, "its columns do not match their names")


def as_fitted(build: Callable[[Source], T], source: Source) -> tuple[T, bool]:
    """Run `build`, which checks stored values, and say if it needed the `legacy` functions."""
    try:
        return build(source), False
    except ValueError:
        with suppress(ValueError):
            return build(replace(source, variables=legacy.MEANINGS | source.variables)), True
        raise


def _variable(
    factor: Factor, response: Response, values: Array | None, levels: Array | None, source: Source
) -> Variable:
    rows = len(source.index)
    if values is None:
        values = source.columns[factor.columns[0]][:, None].astype(float, copy=False)
    if levels is None:
        check_array(repr(factor.label), values, (rows, None))
    else:
        check_array(repr(factor.label), values, (rows,), kind="i", at_least=0, below=len(levels))
        require(len(set(levels)) == len(levels), f"two levels of {factor.label!r} are the same")
    fitted = source.fitted(factor, response.repeats)
    expression = Expression(factor, source.variables, fitted, refuse_huge)
    variable = Variable(expression, values, None if levels is None else tuple(levels))
    if not factor.is_column:
        again = variable.encode(expression.on_used_rows().data, source.index)
        allowed = _TOLERANCE * np.abs(values).max(axis=0)
        if again.shape != values.shape or (np.abs(again - values) > allowed).any():
            raise changed(repr(factor.label))
    return variable


def changed(what: str) -> Untrusted:
    return Untrusted(
        f"{what} no longer gives the values that were fitted. Each function of your own must be "
        "the one that was used, and give the same values on every call."
    )


def _parts(stored: list[Any], variables: list[Variable]) -> Iterator[Part]:
    for number, contrasts in stored:
        variable = variables[number]
        if variable.levels is None:
            yield Part(variable.expression.factor, variable.size, None)
        else:
            check_array(f"the contrasts of {variable.label!r}", contrasts, (variable.size, None))
            yield Part(variable.expression.factor, contrasts.shape[1], contrasts)


def _check_parents(parents: list[tuple[int, ...]]) -> None:
    for terms in parents:
        is_valid = len(set(terms)) == len(terms) and all(p in range(len(parents)) for p in terms)
        require(is_valid, "a term has an unknown parent")
    TopologicalSorter(dict(enumerate(parents))).prepare()  # Raises on a cycle.
