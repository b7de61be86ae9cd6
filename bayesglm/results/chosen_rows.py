"""Make rows to predict from the fitted ones: a typical row, or all with some columns set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import did_you_mean, listing
from ..design.design import Design
from ..design.formula.syntax import columns_of

_MOST_VALUES = 5  # A numeric column with no more is treated as a few groups.


def fitted_frame(design: Design) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Give the columns that the model read, and any offset or exposure that has no column."""
    source = design.source
    if source.read_every_row:
        raise ValueError(
            f"{listing(source.read_every_row)} depends on other rows, so the fitted rows cannot be "
            "changed one by one. Make it a column of the data, and fit again."
        )
    named = {name: source.vectors[role] for role, name in source.named.items()}
    roles = {"offset", "exposure"} & source.vectors.keys() - source.named.keys()
    return pd.DataFrame(source.columns | named, source.index), {r: source.vectors[r] for r in roles}


def variables_of(design: Design) -> list[str]:
    """List the data's columns on which a prediction depends, apart from any groups."""
    read = [*design.predictors.values(), *design.offsets, *design.strata]
    sizes = (name for role, name in design.source.named.items() if not role.endswith("weights"))
    return list(dict.fromkeys([*columns_of(variable.factor for variable in read), *sizes]))


def check_variable(design: Design, name: Any, argument: str) -> str:
    if name not in (known := variables_of(design)):
        raise ValueError(
            f"{argument} names {name!r}, which is not a column of the data that the predictors use."
            f"{did_you_mean(str(name), known)} Those are {listing(known, 20)}."
        )
    return str(name)


def is_continuous(design: Design, name: str, values: pd.Series) -> bool:
    """Say whether the model can take a column between its observed values."""
    if values.dtype.kind not in "fiu":
        return False
    readers = [v for v in (*design.predictors.values(), *design.strata) if name in v.factor.columns]
    count = values.nunique()
    return not any(v.levels and (v in design.strata or v.size == count) for v in readers)


def quantiles(values: pd.Series | Array, weights: Array, shares: Any) -> Array:
    """Give observed values that have these shares of the weight at or below them."""
    order = np.argsort(values := np.asarray(values))
    return values[
        order[np.searchsorted(weights[order].cumsum(), np.multiply(shares, weights.sum()))]
    ]


def few_values(design: Design, name: str, values: pd.Series) -> list[Any]:
    """Give a column's distinct values, or if it has many its 10%, 50% and 90% points."""
    if is_continuous(design, name, values) and values.nunique() > _MOST_VALUES:
        return np.unique(quantiles(values, design.response.counts, [0.1, 0.5, 0.9])).tolist()
    return values.drop_duplicates().sort_values().tolist()


def typical_row(design: Design, at: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Give one row of medians and commonest levels, except as in `at`. See `fitted_frame`."""
    (frame, vectors), weights = fitted_frame(design), design.response.counts
    row = frame[variables_of(design)].iloc[:1].reset_index(drop=True)
    for name in row:
        if is_continuous(design, name, frame[name]):
            row[name] = quantiles(frame[name], weights, [0.5])
        else:
            codes, _ = pd.factorize(frame[name])
            row[name] = frame[name].array[
                [np.argmax(codes == np.bincount(codes, weights).argmax())]
            ]
    row = row.assign(**{check_variable(design, name, "at"): [value] for name, value in at.items()})
    return row, {role: float(quantiles(values, weights, 0.5)) for role, values in vectors.items()}
