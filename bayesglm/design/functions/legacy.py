"""What formula functions meant in file formats up to 5, where that differs from today.

Those versions misread some arguments of R's functions. A result that they saved was fitted to the
misread values, so its new rows must be misread in the same way. Never correct anything here.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ..data.declared import DeclaredFactor, declare, unwrap

NOTE = (
    "An earlier version misread {0}, and this saved result keeps that interpretation, also for "
    "predictions. Fit again from the data to get R's interpretation."
)


def _factor(
    data: Any, levels: Any = None, labels: Any = None, ordered: bool = False
) -> DeclaredFactor:
    contrast = patsy.builtins.Poly if ordered else None
    if labels is None:
        return declare(data, contrast, levels)
    names = dict(zip(levels, labels, strict=True))
    named = pd.Series(unwrap(data)).astype(object).map(lambda level: names.get(level, level))
    return declare(named, contrast, labels)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    sides = [np.asarray(side) for side in (yes, no)]
    is_numeric = all(side.dtype.kind in "biuf" for side in sides)
    return np.where(test, *(side if is_numeric else side.astype(object) for side in sides))


def _call(function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        # NumPy took the further arguments for outputs, but is ceasing to.
        return function(*arguments[: function.nin], out=(*arguments[function.nin :],), **keywords)
    return function(*arguments, **keywords)


class _Scale(patsy.builtins.scale.__patsy_stateful_transform__):
    def memorize_chunk(self, x: Any, *arguments: Any, scale: Any = True, **options: Any) -> None:
        super().memorize_chunk(x, *arguments, **options)

    def transform(
        self, x: Any, center: Any = True, rescale: Any = True, ddof: int = 0, *, scale: Any = None
    ) -> Any:
        if scale is None:
            return super().transform(x, center, rescale, ddof)
        shift, unit = (v if type(v) is not bool else None for v in (center, scale))
        centred = super().transform(x, center is True, scale is True, ddof)
        return (centred - (shift or 0)) / (unit or 1)


SUMMARIES: dict[str, Any] = {
    "mean": lambda x, na__rm=True: np.mean(x),
    "median": lambda x, na__rm=True: np.median(x),
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), na__rm=True: np.quantile(x, probs),
    "sd": lambda x, na__rm=True: np.std(x, ddof=1),
    "var": lambda x, na__rm=True: np.var(x, ddof=1),
}

#: Added to an old file's variables, these override the current built-in functions.
MEANINGS: dict[str, Any] = {
    **SUMMARIES,
    "as__factor": _factor,
    "factor": _factor,
    "ifelse": _ifelse,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "scale": patsy.stateful_transform(_Scale),
    "_call_": _call,
    "_negative_": operator.neg,
}
