"""Read what the imputation model needs from rows to predict."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._compile import Array
from ..data.frames import Column, read_column
from ..data.gaps import Rows
from ..formula.syntax import columns_of
from ..imputation.filling import Filler
from .conform import conformed, respelled


def covariates_in(
    frame: pd.DataFrame, columns: Mapping[str, Column], gaps: Mapping[str, Array], filler: Filler
) -> Rows | None:
    """Add the auxiliary columns to those already read. Give None if nothing is to be imputed."""
    design, source = filler.cells.design, filler.cells.design.source
    names = columns_of(variable.factor for variable in design.imputable)
    if not (source.imputes and any(gaps[name].any() for name in names)):
        return None
    columns, gaps = dict(columns), dict(gaps)
    for name in source.auxiliary:  # These are optional.
        absent = np.zeros(len(frame)), np.ones(len(frame), bool)
        values, gaps[name] = read_column(frame, name) if name in frame.columns else absent
        columns[name] = respelled(values, gaps[name], source.columns[name], name)
    known = filler.covariates.scores
    for name in known:  # A new level is kept, for `unseen` to deal with.
        fitted = source.columns[name]
        fitted = fitted.as_unordered() if isinstance(fitted, pd.Categorical) else fitted
        columns[name] = conformed(columns[name], fitted, name, False)
    return Rows(columns, {name: gaps[name] for name in known}, frame.index)
