"""Wording shared by errors and warnings, and the search for the caller's frame."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
import re
import warnings
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

#: Packages whose frames are skipped in looking for the user's code. functools runs cached
#: properties, and sklearn and joblib run the estimators.
_NOT_THE_USER = ("bayesglm", "functools", "sklearn", "joblib")
_NEAR_SPELLING = 0.8  # The share of letters in common. For tobit and probit it is 0.73.
_warnings_enabled = ContextVar("warnings_enabled", default=True)


class Unavailable(ValueError, AttributeError):
    """A member that this kind of model lacks. As an AttributeError, it lets `hasattr` work."""


class Notice(NamedTuple):
    """A line for the summary's notes; also a warning, if it has a category."""

    text: str
    category: type[Warning] | None = None


def caller() -> tuple[FrameType, int]:
    """Find the user's nearest stack frame, and its `stacklevel` as seen from our caller."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in _NOT_THE_USER:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def calling_modules() -> Iterator[str]:
    """Name the module of each frame on the stack, from the nearest outwards."""
    frame = inspect.currentframe()
    while frame is not None:
        yield str(frame.f_globals.get("__name__"))
        frame = frame.f_back


def callers_variables() -> Mapping[str, Any]:
    """Give the variables visible to the user's code, even if it calls from a comprehension."""
    frame, _ = caller()
    scopes = [frame.f_locals]
    while frame.f_back and frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>"):
        frame = frame.f_back
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


@contextmanager
def silenced() -> Iterator[None]:
    """Suppress `warn` in this thread only. The filters of `warnings` would affect all threads."""
    token = _warnings_enabled.set(False)
    try:
        yield
    finally:
        _warnings_enabled.reset(token)


def warn(notices: Iterable[Notice]) -> None:
    """Issue the notices that have a category as warnings, attributed to the user's line."""
    for text, category in notices:
        if category is not None and _warnings_enabled.get():
            warnings.warn(text, category, stacklevel=caller()[1])


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    names = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def backticked(label: str) -> str:
    """Put a column's name in backticks, if a formula would need them."""
    return label if re.fullmatch(r"[^\W\d][\w.]*|\w+\(.*\)", label) else f"`{label}`"


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """Give " Did you mean ...?" if `name` looks like a misspelt choice, and otherwise ""."""
    folded = {choice.strip().casefold(): choice for choice in choices}
    name = name.strip().casefold()
    close = difflib.get_close_matches(name, folded, n=1, cutoff=_NEAR_SPELLING)
    close += [choice for choice in folded if choice == name[:-1]]
    close += [choice for choice in folded if len(name) > 2 and sorted(choice) == sorted(name)]
    close += [choice for choice in folded if len(name) > 2 and choice.startswith(name)]
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def by_each_name(advice: Mapping[str, str]) -> dict[str, str]:
    """Expand a dict whose keys are several names, separated by spaces."""
    return {name: text for names, text in advice.items() for name in names.split()}


def check_choice(
    argument: str, value: Any, choices: Sequence[str], hints: Mapping[str, str] | None = None
) -> str:
    """Return `value` if it is one of `choices`. `hints` has advice for some that are not."""
    if isinstance(value, str) and value in choices:
        return value
    hint = did_you_mean(value, choices) if isinstance(value, str) else ""
    if hints and isinstance(value, str) and value in hints:
        hint = f" {hints[value]}"
    raise ValueError(
        f"{argument}={value!r} is not known.{hint} The choices are {listing(choices, 30)}."
    )


def check_boolean(argument: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{argument} must be True or False; got {value!r}.")
    return bool(value)


def check_number(
    argument: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
) -> float:
    """Return `value` as a float if it is a finite number in the given range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{argument} must be a number; got {value!r}.")
    number = float(value)
    requirements = {
        "finite": math.isfinite(number),
        f"above {above}": above is None or number > above,
        f"at least {at_least}": at_least is None or number >= at_least,
        f"below {below}": below is None or number < below,
    }
    for requirement, met in requirements.items():
        if not met:
            raise ValueError(f"{argument} must be {requirement}; got {value!r}.")
    return number


def check_count(argument: str, value: Any, at_least: int) -> int:
    """Return `value` as an int if it is a whole number that is large enough."""
    if not check_number(argument, value, at_least=at_least).is_integer():
        raise ValueError(f"{argument} must be a whole number; got {value!r}.")
    return int(value)


class ArgumentError(ValueError):
    """A function in a formula refused an argument. The message is shown with no added advice."""
