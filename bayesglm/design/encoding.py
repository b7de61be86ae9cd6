"""Lay out the columns of each term. patsy chooses the contrasts; the products are formed here.

Forming them here gives column-major storage with no copy, and names that keep their spelling.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._compile import Array
from .syntax import Term, label_of
from .tokens import Factor
from .variables import Variable

MAX_CELLS = 500_000_000
MAX_COLUMNS = 100_000
MAX_LEVELS = 5_000


@dataclass(frozen=True)
class _Part:
    """One factor's share of a product: the names of its columns, and its contrasts."""

    factor: Factor
    names: list[str]
    contrasts: Array | None


class Encoding:
    """The map from the values of factors to the columns of the design, intercept left out."""

    def __init__(
        self,
        terms: Sequence[Term],
        variables: Mapping[Factor, Variable],
        values: Mapping[Factor, Array],
        rows: int,
    ) -> None:
        sizes = {
            factor: len(variable.levels) if variable.levels else values[factor].shape[1]
            for factor, variable in variables.items()
        }
        categorical = {factor for factor in sizes if variables[factor].levels}
        for factor in categorical:
            if sizes[factor] > MAX_LEVELS:
                raise ValueError(
                    f"{factor.label!r} has {sizes[factor]:,} levels, past the limit of "
                    f"{MAX_LEVELS:,}. Merge levels, or leave it out."
                )
        fewest = (math.prod(sizes[f] - (f in categorical) for f in term) for term in terms)
        check_size(rows, sum(fewest))
        if categorical:
            codings = _codings(terms, variables, sizes)
        else:
            codings = [[dict.fromkeys(term)] for term in terms]
        self._products = [
            [[_part(f, sizes[f], coding) for f, coding in product.items()] for product in term]
            for term in codings
        ]
        self.widths = [
            sum(math.prod(len(part.names) for part in product) for product in term)
            for term in self._products
        ]
        check_size(rows, sum(self.widths))
        self.names = [
            ":".join(reversed(names))
            for term in self._products
            for product in term
            for names in itertools.product(*(part.names for part in reversed(product)))
        ]

    def columns(self, values: Mapping[Factor, Array], rows: int) -> Array:
        """Build the design, with one row of the result for each of its columns."""
        design, at = np.empty((len(self.names), rows)), 0
        for product in itertools.chain.from_iterable(self._products):
            blocks = [
                values[p.factor].T if p.contrasts is None else p.contrasts.T[:, values[p.factor]]
                for p in product
            ]
            block = blocks[0]
            with np.errstate(over="ignore", invalid="ignore"):
                for other in blocks[1:]:
                    block = (other[:, None] * block).reshape(-1, rows)
            design[at : at + len(block)] = block
            at += len(block)
        return design


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"The design would have {rows:,} rows and at least {columns:,} columns, past the "
            f"limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. Use fewer terms or "
            "levels, or merge repeated rows with freq_weights."
        )


def _part(factor: Factor, size: int, coding: Any) -> _Part:
    if coding is not None:
        return _Part(factor, [factor.label + s for s in coding.column_suffixes], coding.matrix)
    names = [f"{factor.label}[{i}]" for i in range(size)] if size > 1 else [factor.label]
    return _Part(factor, names, None)


def _codings(
    terms: Sequence[Term], variables: Mapping[Factor, Variable], sizes: Mapping[Factor, int]
) -> list[list[dict[Factor, Any]]]:
    """Ask patsy, on one stand-in row, how to code each term without redundancy."""
    lookups, stand_in = {}, {}
    for number, (factor, variable) in enumerate(variables.items()):
        key = f"f{number}"
        lookups[factor] = patsy.LookupFactor(key)
        if variable.levels:
            levels = pd.Index(list(variable.levels), dtype=object, tupleize_cols=False)
            row = pd.Categorical.from_codes([0], categories=levels)
            stand_in[key] = patsy.builtins.C(row, variable.contrast)
        else:
            stand_in[key] = np.zeros((1, sizes[factor]))
    factor_of = {lookup: factor for factor, lookup in lookups.items()}
    wanted = [patsy.Term([lookups[factor] for factor in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *wanted]], lambda: iter([stand_in]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        suspects = [label_of((f,)) for f, v in variables.items() if v.contrast is not None]
        raise ValueError(
            f"The contrasts of {', '.join(suspects)} do not suit the levels in the rows used "
            f"({error}). Check the reference level and the size of the matrix."
        ) from error
    return [
        [
            {factor_of[f]: product.contrast_matrices.get(f) for f in product.factors}
            for product in info.term_codings[term]
        ]
        for term in wanted
    ]
