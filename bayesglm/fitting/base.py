"""What a fitter must tell the searches."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._compile import Array, Bound, expect, is_compiling
from ..design.design import Design
from ..numerics.bits import bytes_for
from .batch import Fits, Layout, count_columns, empty_fits, fit_each, for_each_model
from .skew.correction import Correction
from .squares import Squares
from .statistics import Given

NANOSECOND = 1e-9
#: Gives a prior on g as (2, points) for each rank: rising values of log g, and their log weights.
NodesByRank = Callable[[], Sequence[Array]]


class Standardised(NamedTuple):
    """What a fitter is made from."""

    design: Design
    layout: Layout
    X: Array  # (columns, rows) The base's first. See `regression.standardise`. If
    # the fitter `is_exact`, it needs `squares` alone, and those may have overwritten X.
    weights: Array  # (rows,) The response's, over a known scale.
    squares: Squares  # Of the fitter's `geometry`, with unit variance.
    known_scale: bool

    def spare_rows(self) -> float:
        """Give n - p0, of which an unknown scale needs three."""
        n, n_base = self.design.response.nobs, self.layout.n_base
        if n - n_base <= 2:
            raise ValueError(
                f"There are {n:g} observations for the base model's {n_base} column(s), and the "
                "error variance needs three more than that. Add rows, shorten always=, give "
                "scale=, or if the weights are not counts pass them as var_weights."
            )
        return n - n_base


def nothing_left(response: str) -> ValueError:
    return ValueError(
        f"The base model leaves nothing of {response!r} to explain, beyond rounding error. "
        "Check the response, always= and the offset."
    )


class Fitter:
    """Turns a set of columns into statistics, and offers a quadratic screen. It can be pickled."""

    layout: Layout
    fit_one: Bound  # An implementation of FIT.
    given = Given()  # Its input.
    squares: Squares  # The screen: least squares that rank the models roughly as `fit` does.
    #: Whether the screen is the fit itself, so that a search may work on it alone.
    is_exact = False
    #: Whether the screen approximates the fit about a point, which `near` moves.
    is_local = False
    #: Whether some row is fitted best by an infinite linear predictor, as separation needs.
    has_extreme_rows = False
    #: Whether the base model's own likelihood has no finite maximum.
    base_is_separated = False
    #: Whether each fit integrates numerically over a dispersion, and so depends on the prior on g.
    integrates_dispersion = False
    #: n - p0 where the scale is unknown. A model must then leave two of them.
    spare_rows = math.inf

    def __init__(self, given: Standardised) -> None:
        raise NotImplementedError

    @staticmethod
    def geometry(design: Design, X: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Give columns, a response and weights whose least squares show what is aliased."""
        return X, design.response.y - design.offset, weights

    def fit(self, models: Array, shapes: bool = True) -> Fits:
        """Fit each model. Without `shapes`, only the statistics are filled."""
        return self.maximise(models, shapes)

    def maximise(self, models: Array, shapes: bool = True) -> Fits:
        """Like `fit`, but keep the likelihood's maximum even where it is no usable estimate."""
        widths = self.widths(models) if shapes else np.zeros(len(models), np.int64)
        fits = empty_fits(widths)
        inputs = for_each_model(self.given, len(models))
        fit_each(self.fit_one, self.layout, models, np.arange(len(models)), inputs, fits)
        return fits

    def fit_at(self, models: Array, quantiles: Array) -> Fits:
        """Give shapes that hold at some quantiles of each model's posterior of g.

        A shape that is still to be shrunk holds at every g.
        """
        return self.fit(models)

    @property
    def correction(self) -> Correction | None:
        """What corrects its posteriors for skew, unless they are exact."""
        return None

    def full_status(self) -> int:
        """Give the STATUS of the model that has every term, if it `has_extreme_rows`."""
        raise NotImplementedError

    def widths(self, models: Array) -> Array:
        """Count each model's columns, the base's among them."""
        return self.layout.n_base + count_columns(models, self.layout.starts)

    def with_priors(self, normal: bool, nodes: NodesByRank | None) -> Fitter:
        """Give the fitter for normal or flat priors on the base model, and for a prior on g.

        `nodes` is None under an information criterion.
        """
        return self

    def near(self, coefficients: Array) -> Fitter:
        """Give the fitter whose screen is best at some coefficients, on the user's scale."""
        return self

    def seconds(self, columns: float) -> float:
        """Predict the time to fit and sum one model of so many free columns, compiled."""
        raise NotImplementedError

    def interpreted_seconds(self, columns: float) -> float:
        """Likewise, interpreted."""
        raise NotImplementedError

    def expect(self, models: float, columns: float) -> None:
        """Declare fits that are about to start."""
        expect(models * self.interpreted_seconds(columns))
        if is_compiling() and models > 1:  # Here, as a worker thread would not hear Ctrl-C.
            self.maximise(np.zeros((0, bytes_for(len(self.layout.starts) - 1)), np.uint8), False)

    @property
    def is_compiled(self) -> bool:
        return fit_each.runs_compiled(self.fit_one)
