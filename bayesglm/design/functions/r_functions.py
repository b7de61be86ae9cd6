"""Functions of R that formulas use, with R's meanings."""

from __future__ import annotations

import numbers
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ..._compile import Array
from ..._messages import ArgumentError, check_count, listing
from ..data.declared import DeclaredFactor, declare, unwrap
from ..data.frames import as_text
from .calls import booleans_as_numbers, check_logical

#: The words that an event indicator may hold, for a censored row and for an event.
_CENSORED_WORDS = "no false alive living survived censored".split()
_EVENT_WORDS = "yes true dead deceased died death event".split()


def factor(
    x: Any = None,
    levels: Any = None,
    labels: Any = None,
    ordered: Any = False,
    *,
    exclude: Any = np.nan,
    data: Any = None,
) -> DeclaredFactor:
    """R's factor(). R's fourth argument is `exclude`, so only a boolean is accepted there."""
    x = data if x is None else x
    if not _is_boolean(ordered) or exclude is None or not np.all(pd.isna(exclude)):
        raise ArgumentError(
            "factor() takes no exclude, and ordered must be TRUE or FALSE. To drop some levels "
            "write f.mask(f.isin(c(...))), and to keep missing rows f.fillna('missing')"
        )
    contrast = patsy.builtins.Poly if ordered else None
    if labels is None:
        return declare(x, contrast, levels)
    if levels is None or np.ndim(labels) == 0 or len(levels) != len(labels):
        raise ArgumentError("labels= needs levels= too, with one level for each label")
    names, values = dict(zip(levels, labels, strict=True)), pd.Series(unwrap(x))
    # A value outside `levels` must not be mistaken for a label that happens to equal it.
    unlisted = [f"{text} (not in levels=)" for text in as_text(values)]
    named = list(map(names.get, values, unlisted))
    return declare(pd.Series(named, dtype="category"), contrast, labels)


def relevel(x: Any = None, ref: Any = None, *, data: Any = None) -> DeclaredFactor:
    if ref is None or np.ndim(ref):
        raise ArgumentError("relevel() needs one level as ref, as in relevel(f, ref='a')")
    return replace(declare(data if x is None else x), reference=ref)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    if any(isinstance(value, str) for value in np.ravel(test)[:1]):
        raise ArgumentError("The test of ifelse() is text. Compare it with a level, as in f == 'a'")
    sides = [np.asarray(side) for side in (yes, no)]
    if all(side.dtype.kind in "biuf" for side in sides):
        return np.where(test, *sides)
    return np.where(test, *(side.astype(object) for side in sides))


def pmax(first: Any, *others: Any, na__rm: Any = False) -> Any:
    return reduce(np.fmax if check_logical("na.rm", na__rm) else np.maximum, others, first)


def pmin(first: Any, *others: Any, na__rm: Any = False) -> Any:
    return reduce(np.fmin if check_logical("na.rm", na__rm) else np.minimum, others, first)


def log(x: Any, base: Any = None) -> Any:
    logs = np.log(booleans_as_numbers(x))
    return logs if base is None else logs / np.log(base)


def is_na(x: Any) -> Any:
    return pd.isna(x)


def cbind(*columns: Any, **named: Any) -> Array:
    if columns and named:  # Python would have put the named ones last.
        raise ArgumentError("Name every column of cbind(), or none")
    return np.column_stack(columns or list(named.values()))


def combine(*values: Any) -> Array:
    parts = [np.ravel(value) for value in values]
    return np.concatenate(parts, dtype=object if any(p.dtype.kind in "OU" for p in parts) else None)


def as_numeric(x: Any) -> Any:
    """R's as.numeric(). A categorical column gives the positions of its levels, from 1."""
    if isinstance(x, DeclaredFactor):
        raise ValueError(
            "as.numeric(factor(x)) would depend on which levels occur in the rows. Use the column "
            "itself"
        )
    x = pd.Series(x)
    return x.cat.codes + 1.0 if isinstance(x.dtype, pd.CategoricalDtype) else x.astype(float)


def survival(
    time: Any, time2: Any = None, event: Any = None, type: Any = "right", origin: Any = 0
) -> Array:
    """R's Surv(), for right-censored times, with or without a start time."""
    has_start = time2 is not None and event is not None
    if type not in ("right", "counting"):
        raise ArgumentError(f"Only times that are censored on the right are supported; got {type=}")
    if type == "counting" and not has_start:
        raise ArgumentError("type='counting' needs three arguments: Surv(start, stop, event)")
    event = next((given for given in (event, time2) if given is not None), True)
    *times, event = np.broadcast_arrays(*map(np.asarray, [time, *[time2] * has_start, event]))
    if any(each.dtype.kind not in "fiu" for each in times):
        raise ValueError("The survival times must be numbers")
    if event.dtype.kind not in "fiub":
        event = _events_from_words(event)
    return np.column_stack([*(each - np.asarray(origin) for each in times), event]).astype(float)


def _events_from_words(event: Array) -> Array:
    words = pd.Series(event).astype(str).str.strip().str.casefold()
    if words.isin(_CENSORED_WORDS + _EVENT_WORDS).all():
        return words.isin(_EVENT_WORDS).to_numpy()
    # The example names no value, as we might pick the one that marks the censored rows.
    raise ArgumentError(
        f"The event indicator holds {listing(pd.unique(event))}. Say which is the event, by "
        "writing status == <the value for an event> in its place"
    )


def strata(first: Any, *others: Any) -> DeclaredFactor:
    if not others:
        return declare(first)
    texts = (as_text(pd.Series(unwrap(column))) for column in (first, *others))
    return declare(pd.Series([repr(row) for row in zip(*texts, strict=True)], dtype=object))


class Scale:
    """R's scale(), except that the variance about the mean divides by n, as in patsy, not n - 1.

    `rescale` and `ddof` are patsy's arguments. With either, the standard deviation is taken about
    the mean even if the column is not centred there.
    """

    def memorize_chunk(
        self,
        x: Any,
        center: Any = True,
        scale: Any = True,
        ddof: Any = None,
        *,
        rescale: Any = None,
    ) -> None:
        x, scale = np.asarray(x, dtype=float), scale if rescale is None else bool(rescale)
        for name, value in (("center", center), ("scale", scale)):
            if np.ndim(value) > 1 or np.size(value) not in (1, x[0].size):
                raise ArgumentError(f"{name} must be TRUE, FALSE or one number for each column")
        is_centred, is_scaled = (_is_boolean(value) and bool(value) for value in (center, scale))
        self.shift = x.mean(axis=0) if is_centred else np.asarray(center, dtype=float)
        if not is_scaled:
            self.unit = 1.0 if _is_boolean(scale) else np.asarray(scale, dtype=float)
        elif is_centred or rescale is not None or ddof is not None:
            self.unit = x.std(axis=0, ddof=ddof or 0)
        else:
            self.unit = np.sqrt(((x - self.shift) ** 2).sum(axis=0) / (len(x) - 1))

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *arguments: Any, **options: Any) -> Any:
        values = (np.asarray(x, dtype=float) - self.shift) / self.unit
        return pd.Series(values, x.index) if isinstance(x, pd.Series) else values


def _is_boolean(value: Any) -> bool:
    return isinstance(value, (bool, np.bool_))


class TreatmentByPosition:
    """R's contr.treatment(), whose `base` counts from 1 and is never a level."""

    def __init__(self, n: Any = None, base: int = 1) -> None:
        self.base = check_count("the base of contr.treatment()", base, 1)

    def code_with_intercept(self, levels: list[Any]) -> Any:
        return patsy.builtins.Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: list[Any]) -> Any:
        return patsy.builtins.Treatment(levels[self.base - 1]).code_without_intercept(levels)


class Cut:
    """R's cut(). A value outside the breaks is missing."""

    def memorize_chunk(
        self,
        x: Any,
        breaks: Any,
        labels: Any = None,
        include__lowest: bool = False,
        right: bool = True,
        dig__lab: int = 3,
        ordered_result: bool = False,
    ) -> None:
        self.ordered = ordered_result
        if isinstance(breaks, numbers.Real):
            low, high = np.min(x), np.max(x)
            breaks = np.linspace(low, high, check_count("the breaks of cut()", breaks, 2) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        self.breaks = np.sort(np.asarray(breaks, dtype=float))
        if len(self.breaks) < 2 or not np.diff(self.breaks).all():
            raise ValueError(f"cut() needs two or more distinct breaks; got {listing(self.breaks)}")
        self.right, self.closed = right, include__lowest
        self.labels = self._names(min(dig__lab, 17)) if labels is None else labels
        if labels is not False and len(self.labels) != len(self.breaks) - 1:
            raise ValueError(f"cut() needs {len(self.breaks) - 1} labels, one for each interval")

    def _names(self, least_digits: int) -> list[str]:
        for digits in range(least_digits, 18):
            ends = [f"{end:.{digits}g}".replace("inf", "Inf") for end in self.breaks]
            if len(set(ends)) == len(ends):
                break
        brackets = [list("(]" if self.right else "[)") for _ in ends[1:]]
        if self.closed:
            brackets[0 if self.right else -1] = list("[]")
        return [f"{a}{ends[i]},{ends[i + 1]}{b}" for i, (a, b) in enumerate(brackets)]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *arguments: Any, **options: Any) -> Any:
        x, count = np.asarray(x, dtype=float), len(self.breaks) - 1
        codes = np.searchsorted(self.breaks, x, "left" if self.right else "right") - 1
        if self.closed:
            codes[x == self.breaks[0]], codes[x == self.breaks[-1]] = 0, count - 1
        codes[codes == count] = -1
        if self.labels is False:
            return np.where(codes < 0, np.nan, codes + 1.0)
        intervals = pd.Series(pd.Categorical.from_codes(codes, list(self.labels)))
        return declare(intervals, patsy.builtins.Poly) if self.ordered else intervals


#: Functions that work row by row. A dot in R's name is two underscores here.
ROW_BY_ROW: dict[str, Any] = {
    "as__character": lambda x: as_text(pd.Series(x)),
    "as__factor": factor,
    "as__integer": lambda x: np.trunc(as_numeric(x)),
    "as__numeric": as_numeric,
    "acos": np.arccos,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "ceiling": np.ceil,
    "pmax": pmax,
    "pmin": pmin,
    "relevel": relevel,
    "sign": np.sign,
    "strata": strata,
    "Surv": survival,
}

OTHERS: dict[str, Any] = {
    "c": combine,
    "cut": patsy.stateful_transform(Cut),
    "ifelse": ifelse,
    "is__na": is_na,
    # R's contrasts take the number of levels first, which patsy's would mistake for a level.
    "contr__helmert": lambda n=None: patsy.builtins.Helmert(),
    "contr__poly": lambda n=None, scores=None: patsy.builtins.Poly(scores),
    "contr__sum": lambda n=None: patsy.builtins.Sum(),
    "contr__treatment": lambda n=None, base=1: TreatmentByPosition(n, base),
    "pi": np.pi,
    "Inf": np.inf,
    "NA": np.nan,
    "NULL": None,
    "T": True,
    "F": False,
}
