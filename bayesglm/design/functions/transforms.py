"""The names that every formula may use."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy.builtins
from patsy import stateful_transform

from ..data.declared import declare
from . import r_functions, r_summaries, splines

#: Part of the formula language: a caller's variable of the same name never replaces these.
RESERVED: dict[str, Any] = {
    "C": declare,
    "I": patsy.builtins.I,
    "offset": patsy.builtins.I,
    "cbind": r_functions.cbind,
}

_FROM_PATSY = "center standardize Treatment Sum Helmert Diff Poly ContrastMatrix"
_FROM_NUMPY = "log2 log10 log1p exp expm1 sqrt abs sin cos tan floor"

#: A caller's function replaces these, unless it is math's, NumPy's or patsy's of the same name.
PREFERRED: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in _FROM_PATSY.split()},
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "log": r_functions.log,
    "factor": r_functions.factor,
    "scale": stateful_transform(r_functions.Scale),
    "poly": stateful_transform(splines.Polynomial),
    "bs": stateful_transform(splines.BSplines),
    "cr": stateful_transform(splines.with_size_check(patsy.builtins.cr)),
    "cc": stateful_transform(splines.with_size_check(patsy.builtins.cc)),
    "te": stateful_transform(splines.Tensor),
    "np": np,
    "TRUE": True,
    "FALSE": False,
}

BUILT_IN: dict[str, Any] = {
    **RESERVED,
    **PREFERRED,
    "ns": stateful_transform(splines.NaturalSplines),
    **r_summaries.SUMMARIES,
    **r_functions.ROW_BY_ROW,
    **r_functions.OTHERS,
}

#: R's dotted function names, such as is.na, and the Python identifiers that stand for them.
DOTTED = {name.replace("__", "."): name for name in BUILT_IN if "__" in name}
