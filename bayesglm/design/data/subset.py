"""Keep the rows that `subset=` selects, as statsmodels does."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import listing
from .frames import aligned


def rows_in(subset: Any, index: pd.Index) -> Array:
    """Give the positions of the rows that a mask, or a list of labels of the index, selects."""
    if isinstance(subset, str) or np.ndim(subset) != 1:
        raise TypeError(
            "subset must be True or False for each row, as in subset=data.age > 18, or a list of "
            f"labels of the index; got {subset!r:.60}."
        )
    values = subset if isinstance(subset, pd.Series) else pd.Series(subset)
    if pd.api.types.infer_dtype(values) == "boolean":
        mask = aligned(subset, index, "subset")
        rows = np.flatnonzero(mask.astype("boolean").fillna(False))
    elif len(values) == len(index) > 2 and values.isin([0, 1]).all():
        raise ValueError("subset has only zeros and ones. To use it as a mask, write subset == 1.")
    elif (is_absent := ~values.isin(index)).any():
        raise ValueError(
            f"subset has labels that the data's index lacks: {listing(values[is_absent])}."
        )
    else:
        rows = index.get_indexer_for(values)
    if not len(rows):
        raise ValueError("subset selects no rows. Check its condition.")
    return rows


def within(value: Any, rows: Array, index: pd.Index, role: str) -> Any:
    """Cut down an offset or weights that were given for every row. Give anything else as it is."""
    if np.ndim(value) == 0 or len(value) != len(index):
        return value
    return aligned(value, index, role).iloc[rows].set_axis(index[rows])
