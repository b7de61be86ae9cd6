"""Make rows to predict from the fitted ones: a typical row, or all with some columns set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import did_you_mean, listing
from ..design.design import Design
from ..design.formula.syntax import columns_of
from ..numerics.mixtures import systematic
from .analysis import Analysis

_MOST_VALUES = 5  # A numeric column with no more is treated as a few groups.
_COMPLETIONS = 8  # Copies of imputed data. Their mean varies far less than a coefficient does.


class FittedRows(NamedTuple):
    """The columns that the model read. If some were imputed, several completions are stacked."""

    design: Design
    frame: pd.DataFrame
    places: Array  # Of its rows, among the design's.

    @classmethod
    def of(cls, analysis: Analysis) -> FittedRows:
        design, source, posterior = analysis.design, analysis.design.source, analysis.posterior
        tables = [source.columns]
        if posterior.completions:
            chosen = systematic(posterior.completion_weights, _COMPLETIONS)
            tables = list(map(analysis.problem.cells.data, posterior.completions.cells[chosen]))
        named = {name: source.vectors[role] for role, name in source.named.items()}
        frames = [pd.DataFrame(columns | named, source.index) for columns in tables]
        for name, gaps in source.gaps.items():  # As in is.na(x), a fitted row may have a gap.
            for frame in frames:
                frame[name] = frame[name].mask(gaps[source.used])
        return cls(design, pd.concat(frames), np.tile(np.arange(design.rows), len(frames)))

    def observed(self, name: str) -> tuple[pd.Series, Array]:
        """Give a column without its gaps, and the weights of those rows."""
        is_present = self.frame[name].notna().to_numpy()
        return self.frame[name][is_present], self.design.response.counts[self.places][is_present]

    def is_continuous(self, name: str) -> bool:
        """Say whether the model can take a column between its observed values."""
        design, values = self.design, self.frame[name]
        if values.dtype.kind not in "fiu" or (count := values.nunique()) <= 2:
            return False
        readers = [v for v in design.predictors.values() if name in v.factor.columns]
        is_stratum = any(name in v.factor.columns and v.size == count for v in design.strata)
        return not (is_stratum or any(v.levels and v.size == count for v in readers))

    def distinct(self, name: str) -> list[Any]:
        return self.observed(name)[0].drop_duplicates().sort_values().tolist()

    def few_values(self, name: str) -> list[Any]:
        """Give a column's distinct values, or if it has many its 10%, 50% and 90% points."""
        if self.is_continuous(name) and self.frame[name].nunique() > _MOST_VALUES:
            return np.unique(quantiles(*self.observed(name), [0.1, 0.5, 0.9])).tolist()
        return self.distinct(name)

    def typical(self, at: Mapping[str, Any], count: int) -> pd.DataFrame:
        """Give `count` copies of a row of medians and commonest levels, except as in `at`."""
        row: dict[str, Any] = {}
        for name in variables_of(self.design):
            values, weights = self.observed(name)
            if self.is_continuous(name):
                row[name] = np.full(count, median(values, weights))
            else:
                codes, _ = pd.factorize(values)
                commonest = np.argmax(codes == np.bincount(codes, weights).argmax())
                row[name] = values.array[[commonest] * count]
        for name, value in at.items():
            if np.ndim(value):
                raise ValueError(f"at needs one value for {name!r}. For several curves use by=.")
            row[check_variable(self.design, name, "at")] = [value] * count
        return pd.DataFrame(row, range(count))

    def typical_vectors(self, count: int) -> dict[str, Array | None]:
        """Give the median of an offset or exposure that has no column, and otherwise None."""
        source, weights = self.design.source, self.design.response.counts
        unnamed = source.vectors.keys() - source.named.keys()
        return {
            role: np.full(count, median(source.vectors[role], weights)) if role in unnamed else None
            for role in ("offset", "exposure")
        }

    def typical_by_stratum(self) -> pd.DataFrame:
        """Give a typical row for each stratum, with the stratum's name as its label."""
        design, (levels, stratum) = self.design, self.design.cells
        rows = self.typical({}, len(levels))
        if not (names := columns_of(v.factor for v in design.strata)):
            return rows.set_axis(["A typical row"])
        # Columns that define the strata come from each one's middle row, which surely lies in it.
        columns = self.frame[names].iloc[: design.rows].reset_index(drop=True)
        groups = (columns[stratum == at].sort_values(names) for at in range(len(levels)))
        middle = [group.index[len(group) // 2] for group in groups]
        labels = [
            ", ".join(
                f"{v.factor.label.removeprefix('strata(')[:-1]} = {(v.levels or ())[code]}"
                for v, code in zip(design.strata, codes, strict=True)
            )
            for codes in levels
        ]
        return rows.assign(**{name: columns[name].array[middle] for name in names}).set_axis(labels)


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
    others = columns_of(v.factor for v in (*design.predictors.values(), *design.offsets))
    if name not in others and name in columns_of(v.factor for v in design.strata):
        raise ValueError(
            f"{argument} names {name!r}, which only defines the strata, so the model has no "
            "estimate of its effect. For survival times, compare the strata with plot_survival()."
        )
    return str(name)


def quantiles(values: pd.Series | Array, weights: Array, shares: Any) -> Array:
    """Give observed values that have these shares of the weight at or below them."""
    order = np.argsort(values := np.asarray(values, float))
    below = weights[order].cumsum()
    return values[order[np.searchsorted(below, np.multiply(shares, below[-1]))]]


def median(values: pd.Series | Array, weights: Array) -> float:
    return float(quantiles(values, weights, [0.5 - 1e-12, 0.5 + 1e-12]).mean())
