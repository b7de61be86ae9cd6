"""Open format 1, which holds no design: only the formula, the data, and sums that check them.

The design is built again here, so a change to how formulas are read must leave these files' rows,
levels and columns as they were.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._messages import Notice
from ..._records import check_array
from ...design.build import build_design, check_names
from ...design.design import Design
from ...design.expressions.evaluate import Expression
from ...design.expressions.size_guard import refuse_huge
from ...design.formula.syntax import Formula
from ...design.functions import legacy
from ...design.source import Source
from ...families import Family
from .design_record import as_fitted, changed, check_column_names

_TOLERANCE = 1e-9  # Of the sum of a column's magnitudes.


def restore(saved: Mapping[str, Any], source: Source, family: Family, formula: Formula) -> Design:
    design, is_misread = as_fitted(partial(_rebuilt, saved, family, formula), source)
    notices = design.notices + [Notice(legacy.NOTE.format("its formula"))] * is_misread
    restored = replace(design.source, variables=source.variables)
    return replace(design, source=restored, notices=notices)


def _rebuilt(saved: Mapping[str, Any], family: Family, formula: Formula, source: Source) -> Design:
    for factor in formula.evaluated:
        Expression(factor, source.variables, source.fitted(factor), refuse_huge)
    design = build_design(source, family, formula)
    ramp, rows = np.linspace(1, 2, design.rows), [*design.X, design.response.y, design.offset]
    sums = np.array([[row @ ramp, np.abs(row) @ ramp] for row in rows])
    check_array("the design's sums", saved["sums"], (None, 2))
    stored = saved["sums"]
    if sums.shape != stored.shape or (np.abs(sums - stored) > _TOLERANCE * sums[:, 1:]).any():
        raise changed("its formula")
    # A level that was kept only as text would name its column differently now.
    check_column_names(saved["columns"], design.encoding, design.intercept)
    design.names = [tidy(name) for name in saved["columns"]]
    check_names(design)
    return design


def tidy(name: str) -> str:
    """Fix a name in which a level is printed as a NumPy scalar, such as np.int64(2)."""
    name = re.sub(r"np\.(?:u?int|float)\d+\(([^()]*)\)", r"\1", name)
    return re.sub(r"np\.(True|False)_", r"\1", name)
