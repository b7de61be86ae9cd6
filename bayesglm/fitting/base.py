"""The base class of the fitters: what a search may ask of one."""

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
    #: (columns, rows) The base model's come first. See `regression.standardise`. A fitter that
    #: `is_exact` must read only `squares`, which may have overwritten X.
    X: Array
    weights: Array  # (rows,) The response's weights, divided by the scale if that is known.
    squares: Squares  # Of the fitter's `geometry`, with unit variance.
    known_scale: bool

    def base_dof(self) -> float:
        """Give the base model's residual degrees of freedom. An unknown scale needs three."""
        n, n_base = self.design.response.nobs, self.layout.n_base
        if n - n_base <= 2:
            raise ValueError(
                f"There are {n:g} observations for the base model's {n_base} column(s), and the "
                "error variance needs three more observations than columns. Add rows, put fewer "
                "terms in always=, give scale=, or pass weights that are not counts as var_weights."
            )
        return n - n_base


def nothing_left(response: str) -> ValueError:
    return ValueError(
        f"The base model leaves nothing of {response!r} to explain, beyond rounding error. "
        "Check the response, always= and the offset."
    )


class Fitter:
    """Computes the statistics of a model from its columns. It can be pickled."""

    layout: Layout
    fit_one: Bound  # An implementation of FIT.
    fit_at_g: Bound | None = None  # One of FIT_AT_G, if that is much cheaper.
    given = Given()  # The conditions passed to `fit_one`.
    squares: Squares  # The *surrogate*: cheap least squares that rank models roughly as `fit` does.
    #: Whether the surrogate is the fit itself, so that a search may work on it alone.
    is_exact = False
    #: Whether the surrogate approximates the fit about a point, which `near` moves.
    is_local = False
    #: Whether some row is fitted best by an infinite linear predictor, as separation needs.
    has_extreme_rows = False
    under_separation = "Firth's bias-reduced fit"  # What then stands in for the maximum.
    #: Whether the base model's likelihood has no finite maximum.
    base_is_separated = False
    #: Whether each fit integrates numerically over a dispersion, and so depends on the prior on g.
    integrates_dispersion = False
    #: n - p0 if the scale is unknown. A model must leave two of these degrees of freedom.
    base_dof = math.inf

    def __init__(self, given: Standardised) -> None:
        raise NotImplementedError

    @classmethod
    def geometry(cls, design: Design, X: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Give the columns, response and weights of the regression that detects aliasing."""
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
        """Fit each model at the given quantile of its posterior of g.

        By default the shape is unshrunk, and so valid at every g.
        """
        return self.fit(models)

    @property
    def correction(self) -> Correction | None:
        """The correction for skewness of this fitter's posteriors, if they need one."""
        return None

    def full_status(self) -> int:
        """Give the STATUS of the model that has every term, if it `has_extreme_rows`."""
        raise NotImplementedError

    def widths(self, models: Array) -> Array:
        """Count each model's columns, including the base model's."""
        return self.layout.n_base + count_columns(models, self.layout.starts)

    def with_priors(self, normal: bool, nodes: NodesByRank | None) -> Fitter:
        """Give the fitter for normal or flat priors on the base model, and for a prior on g.

        `nodes` is None under an information criterion.
        """
        return self

    def with_columns(self, columns: Array, values: Array) -> Fitter:
        """Give the fitter for other values of some standardised columns, as (columns, rows).

        It needs a design with imputed cells. Starting values, and any surrogate that is not exact,
        stay as they are.
        """
        raise NotImplementedError

    def baseline(self, eta: Array) -> Array | float:
        """Give what the parameters that are not coefficients add to the rows' linear predictors.

        The family's `log_likelihood` of the sum is then each row's.
        """
        return 0.0

    def near(self, coefficients: Array, best: Array) -> Fitter:
        """Give the fitter whose surrogate suits these coefficients, or else the `best` model.

        The coefficients are on the user's scale.
        """
        return self

    def seconds(self, columns: float) -> float:
        """Predict the time to fit and sum one model of so many free columns, compiled."""
        raise NotImplementedError

    def interpreted_seconds(self, columns: float) -> float:
        """Predict the same time without compilation."""
        raise NotImplementedError

    def expect(self, models: float, columns: float) -> None:
        """Announce upcoming fits, so that the kernels are compiled if that would save time."""
        expect(models * self.interpreted_seconds(columns))
        if is_compiling() and models > 1:  # Here, as a worker thread would not hear Ctrl-C.
            self.maximise(np.zeros((0, bytes_for(len(self.layout.starts) - 1)), np.uint8), False)

    @property
    def is_compiled(self) -> bool:
        return fit_each.runs_compiled(self.fit_one)
