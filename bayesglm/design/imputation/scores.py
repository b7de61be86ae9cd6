"""A column of the data on the scales on which it is imputed, and on which it predicts others."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..._compile import Array
from ..data.frames import Column
from ..variables import positions_among

#: A value with no more than this share of the rows stands for the middle of its interval.
NARROW = 0.05
_MOST_DUMMIES = 30  # A factor predicts through its commonest levels.
_DUMMY = 2.0  # About the gap between the normal scores of a flag, so that one prior suits both.


class Scores:
    """An ordered column becomes its normal scores, and an unordered one a dummy for each level."""

    def __init__(self, observed: Column, is_factor: bool) -> None:
        codes, self.values = pd.factorize(observed, sort=True)
        self.shares = np.bincount(codes) / len(codes)
        self._is_numeric = isinstance(observed, np.ndarray) and observed.dtype.kind in "fiumM"
        has_order = getattr(observed, "ordered", self._is_numeric and not is_factor)
        self.is_ordered = bool(has_order) or len(self.values) <= 2
        #: (features, values)
        self.table = special.ndtri(self.shares.cumsum() - self.shares / 2)[None]
        if not self.is_ordered:
            common = np.argsort(-self.shares, kind="stable")[1 : 1 + _MOST_DUMMIES, None]
            self.table = _DUMMY * ((common == np.arange(len(self.values))) - self.shares[common])

    def scales(self) -> list[Array]:
        """Give the normal scores and, if it is nearly continuous, its values and their logs."""
        if not (self._is_numeric and self.values.dtype == float and self.shares.max() <= NARROW):
            return [self.table[0]]
        raw = [self.values, *([np.log(self.values)] if self.values[0] > 0 else [])]
        centred = [(x - self.shares @ x) / np.ptp(x) for x in raw]
        return [self.table[0], *(x / np.sqrt(self.shares @ x**2) for x in centred)]

    def codes(self, column: Column) -> Array:
        """Give each value's position in `values`, the next one's if it is new, or else -1."""
        if self._is_numeric and getattr(column.dtype, "kind", "O") != "O":
            return np.searchsorted(self.values, column).clip(max=len(self.values) - 1)
        found = pd.Categorical(column)
        places = positions_among(found.categories, tuple(self.values))
        return np.array([-1 if at is None else at for at in places], np.int64)[found.codes]

    def features(self, column: Column) -> Array:
        """Give (features, rows). A level that was not observed counts as average."""
        codes = self.codes(column)
        return self.table[:, codes] * (codes >= 0)
