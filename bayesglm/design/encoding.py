"""Build the design columns of each term.

patsy chooses the contrasts, but the columns are multiplied out here. That gives column-major
storage without a copy, and column names that keep the user's spelling.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._compile import Array
from .data.frames import as_one_matrix
from .formula.syntax import Term, label_of
from .formula.tokens import Factor
from .limits import MAX_LEVELS, check_size
from .variables import Variable


class Part(NamedTuple):
    """The columns that one expression contributes to a product, such as f's in f:x."""

    factor: Factor
    width: int
    contrasts: Array | None  # (levels, width), or None for a numeric expression.


class Encoding:
    """The map from the values of expressions to the design's columns, without the intercept.

    `products[term]` lists the term's blocks of columns (patsy's subterms). Each block is the
    row-wise Kronecker product of its parts.
    """

    def __init__(self, products: Sequence[Sequence[Sequence[Part]]], rows: int) -> None:
        self.products = products
        self.widths = [
            sum(math.prod(part.width for part in product) for product in term) for term in products
        ]
        check_size(rows, sum(self.widths))

    @property
    def factors(self) -> list[Factor]:
        products = itertools.chain.from_iterable(self.products)
        return list(dict.fromkeys(part.factor for product in products for part in product))

    def columns(self, values: Mapping[Factor, Array], rows: int) -> Array:
        """Build the transposed design matrix, as (columns, rows)."""
        products = list(itertools.chain.from_iterable(self.products))
        if all(len(product) == 1 and product[0].contrasts is None for product in products):
            # Wide data are mostly plain columns, and a second copy would double their memory.
            vectors = [values[product[0].factor] for product in products]
            is_narrow = all(column.shape[1] == 1 for column in vectors)
            if is_narrow and (matrix := as_one_matrix(vectors)) is not None:
                return matrix
        design, at = np.empty((sum(self.widths), rows)), 0
        for product in products:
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


def encode_terms(
    terms: Sequence[Term], variables: Mapping[Factor, Variable], rows: int, has_constant: bool
) -> tuple[Encoding, list[str]]:
    """Choose and name each term's columns, with contrasts that avoid redundant columns.

    `has_constant` says that the model has an intercept, or a baseline hazard in its place.
    """
    variables = {factor: variables[factor] for term in terms for factor in term}
    sizes = {factor: variable.size for factor, variable in variables.items()}
    categorical = {factor for factor in sizes if variables[factor].levels}
    for factor in categorical:
        if sizes[factor] > MAX_LEVELS:
            raise ValueError(
                f"{factor.label!r} has {sizes[factor]:,} levels, past the limit of "
                f"{MAX_LEVELS:,}. Merge levels, or leave it out."
            )
    fewest = (math.prod(sizes[f] - (f in categorical) for f in term) for term in terms)
    check_size(rows, sum(fewest))
    if not categorical and all(len(term) == 1 for term in terms):  # A fast path for wide data.
        parts = [Part(factor, size, None) for factor, size in sizes.items()]
        names = [name for part in parts for name in _names(part.factor, part.width, None)]
        return Encoding([((part,),) for part in parts], rows), names
    if categorical:
        codings = _codings(terms, variables, has_constant)
    else:
        codings = [[dict.fromkeys(term)] for term in terms]
    products = [
        [[_part(f, sizes[f], coding) for f, coding in product.items()] for product in term]
        for term in codings
    ]
    encoding, names = Encoding(products, rows), []
    for product in itertools.chain.from_iterable(codings):
        # The first factor's columns vary fastest.
        names_by_part = [_names(f, sizes[f], coding) for f, coding in reversed(product.items())]
        names += [":".join(reversed(parts)) for parts in itertools.product(*names_by_part)]
    return encoding, names


def _part(factor: Factor, size: int, coding: Any) -> Part:
    if coding is None:
        return Part(factor, size, None)
    return Part(factor, coding.matrix.shape[1], coding.matrix)


def _names(factor: Factor, size: int, coding: Any) -> list[str]:
    if coding is not None:
        return [factor.label + suffix for suffix in coding.column_suffixes]
    return [f"{factor.label}[{i}]" for i in range(size)] if size > 1 else [factor.label]


def _codings(
    terms: Sequence[Term], variables: Mapping[Factor, Variable], has_constant: bool
) -> list[list[dict[Factor, Any]]]:
    """Ask patsy for each term's contrasts. One dummy row is enough for it to choose them."""
    lookups, stand_in = {}, {}
    for number, (factor, variable) in enumerate(variables.items()):
        key = f"f{number}"
        lookups[factor] = patsy.LookupFactor(key)
        if variable.levels:
            levels = pd.Index(list(variable.levels), dtype=object, tupleize_cols=False)
            row = pd.Categorical.from_codes([0], categories=levels)
            stand_in[key] = patsy.builtins.C(row, variable.contrast)
        else:
            stand_in[key] = np.zeros((1, variable.size))
    factor_of = {lookup: factor for factor, lookup in lookups.items()}
    wanted = [patsy.Term([lookups[factor] for factor in term]) for term in terms]
    formulas, no_variables = [[patsy.INTERCEPT] * has_constant + wanted], patsy.EvalEnvironment([])
    try:
        (info,) = patsy.design_matrix_builders(formulas, lambda: iter([stand_in]), no_variables)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        suspects = [label_of((f,)) for f, v in variables.items() if v.contrast is not None]
        raise ValueError(
            f"The contrasts of {', '.join(suspects)} do not match the levels in the rows used "
            f"({error}). Check that the reference level occurs in those rows, and that a contrast "
            "matrix has one row for each level."
        ) from error
    return [
        [
            {factor_of[f]: product.contrast_matrices.get(f) for f in product.factors}
            for product in info.term_codings[term]
        ]
        for term in wanted
    ]
