"""Read the response and the weights as each family needs them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

from .._compile import Array
from .._messages import Notice, listing
from .text import spelled
from .variables import Variable

_MAX_EXPANDED_ROWS = 10_000_000  # 80 MB for each column that a transform learns from.
_SUCCESS_FOR = {"no": "yes", "false": "true", "0": "1"}


@dataclass(frozen=True)
class Response:
    """A response on the scale of its mean: binomial counts become proportions."""

    name: str
    y: Array
    counts: Array  # The observations that each row stands for; their sum is n.
    weights: Array  # What multiplies each row's log-likelihood.
    success: str | None
    notices: tuple[Notice, ...]

    @property
    def nobs(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def repeats(self) -> Array | None:
        """How often to repeat each row, to give it the means and knots of the expanded data."""
        counts = self.counts
        if (counts == 1).all() or (counts % 1).any() or counts.sum() > _MAX_EXPANDED_ROWS:
            return None
        return counts.astype(np.int64)


def read_response(family: str, parts: Sequence[Variable], vectors: Mapping[str, Array]) -> Response:
    """Combine the left of the formula with the weights. `family` ignores the link."""
    name = " + ".join(variable.label for variable in parts)
    ones = np.ones(len(parts[0].values))
    frequency, precision = vectors.get("freq_weights", ones), vectors.get("var_weights", ones)
    notices: list[Notice] = []
    success, trials = None, ones
    levels = parts[0].levels
    if family == "binomial" and len(parts) == 1 and levels is not None:
        code = _success(levels, name, parts[0].from_text, notices)
        values, success = (parts[0].values == code).astype(float)[:, None], str(levels[code])
    else:
        values = np.column_stack([_numeric(part, family) for part in parts])
    if values.shape[1] > 1 + (family == "binomial"):
        raise ValueError(
            f"The response {name!r} has {values.shape[1]} columns. Only family='binomial' takes "
            "two, as successes and failures. For a sum write I(a + b)."
        )
    y = values[:, 0]
    if family != "gaussian" and values.min() < 0:
        raise ValueError(
            f"The response {name!r} has negative values, such as {values.min():g}, which a "
            f"{family} model cannot have. Recode it, or use family='gaussian'."
        )
    counted = values
    if values.shape[1] == 2:
        trials = values.sum(axis=1)
        y = y / np.where(trials > 0, trials, 1)
    elif family == "binomial":
        if y.max() > 1:
            raise ValueError(
                f"The binomial response {name!r} must lie in [0, 1]; it reaches {y.max():g}. "
                f"Write I({spelled(name)} == ...) for a code, or 'successes + failures ~' for "
                "counts."
            )
        binary = bool(np.isin(y, (0, 1)).all())
        success = success or ("1" if binary else None)
        counted = np.zeros(1) if binary else y * precision
    elif "var_weights" in vectors and not _whole(y):
        counted = y * precision  # A rate, with its exposure as the weight.
    if family != "gaussian" and not _whole(counted):
        remedy = "Give the trials as var_weights" if family == "binomial" else "Model raw counts"
        text = (
            f"The response {name!r} has counts that are not whole numbers, so the {family} "
            f"likelihood may misstate the evidence. {remedy}."
        )
        notices.append(Notice(text, DomainWarning))
    weights = frequency * precision * trials
    counts = weights if family == "binomial" else frequency
    return Response(name, y, counts, weights, success, tuple(notices))


def constant_response(name: str) -> ValueError:
    return ValueError(
        f"The response {name!r} is constant in the rows used, so there is nothing to explain. "
        "Check the column, and which rows have missing values."
    )


def _whole(counts: Array) -> bool:
    return bool(np.allclose(counts, np.rint(counts), rtol=1e-6, atol=1e-6))


def _numeric(variable: Variable, family: str) -> Array:
    if variable.levels is None:
        return variable.values
    if all(isinstance(level, (bool, np.bool_)) for level in variable.levels):
        return np.array(variable.levels, dtype=float)[variable.values]
    raise ValueError(
        f"The response {variable.label!r} has the levels {listing(variable.levels)}, but a "
        f"{family} model needs numbers here. Convert it, or for two levels use family='binomial'."
    )


def _success(levels: Sequence[Any], name: str, from_text: bool, notices: list[Notice]) -> int:
    if len(levels) == 1:
        raise constant_response(name)
    words = [str(level).strip().casefold() for level in levels]
    if len(levels) > 2 or words[0] == words[1]:
        raise ValueError(
            f"A binomial response needs two distinct levels, but {name!r} has {listing(levels)}. "
            f"Merge them, or pick the success with I({spelled(name)} == {levels[-1]!r})."
        )
    for failure in (0, 1):
        if _SUCCESS_FOR.get(words[failure]) == words[1 - failure]:
            return 1 - failure
    if from_text:
        text = (
            f"{levels[1]!r} is taken as the success for {name!r}, being second in sorted order. "
            f'To choose, write I({spelled(name)} == "{levels[0]}") or the like.'
        )
        notices.append(Notice(text, SpecificationWarning))
    return 1
