"""Fit many models. A model is a row of bits, one for each free term, packed into bytes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, typeof
from numba.extending import register_jitable

from .._compile import Array, compiled_apart, kernel, loop
from .firth import fit_firth
from .irls import Likelihood, fit_likelihood
from .least_squares import LeastSquares, fit_least_squares
from .singular import Singular, fit_singular
from .statistics import FAILED, N_STATISTICS, SEPARATED, STATUS
from .vector import add_multiple, copy

_FITS = {LeastSquares: fit_least_squares, Likelihood: fit_likelihood, Singular: fit_singular}
_ARGUMENTS = int64[::1], float64[::1], float64[:, ::1], float64[::1], float64[::1]


def fitter(data: Any) -> Any:
    """Give the function that fits one model to this kind of data, for a kernel to call."""
    return compiled_apart(_FITS[type(data)], typeof(data), *_ARGUMENTS)


class Layout(NamedTuple):
    """How the standardised columns, the base's first, map to terms and to the user's design."""

    n_base: int
    starts: Array  # Where each free term begins among the free columns.
    position: Array  # Each column's place in the design, whose column 0 is the intercept.
    centre: Array
    length: Array


class Fits(NamedTuple):
    """Statistics and posterior shapes, on the user's scale. See `statistics`.

    Model i owns `start[i]:start[i + 1]` of the vectors, and a square of `factor` from
    `corner[i]`.
    """

    stats: Array
    start: Array
    corner: Array
    position: Array
    theta: Array
    share: Array
    factor: Array


def pack(included: Array) -> Array:
    # The spare bit keeps a space with no free terms from having rows of no bytes.
    spare = np.zeros((len(included), 1), dtype=bool)
    return np.packbits(np.hstack([included, spare]), axis=1, bitorder="little")


def unpack(models: Array, n_terms: int) -> Array:
    return np.unpackbits(models, axis=1, count=n_terms, bitorder="little").view(bool)


def model_of(terms: Iterable[int], n_terms: int) -> Array:
    included = np.zeros((1, n_terms), dtype=bool)
    included[0, list(terms)] = True
    return pack(included)


@loop
def list_columns(model: Array, starts: Array, out: Array) -> int:
    """Write a model's free columns into `out`, and count them."""
    count = 0
    for byte in range(len(model)):
        if model[byte]:
            for bit in range(8):
                if model[byte] >> bit & 1:
                    for column in range(starts[8 * byte + bit], starts[8 * byte + bit + 1]):
                        out[count] = column
                        count += 1
    return count


@kernel
def count_columns(models: Array, starts: Array) -> Array:
    counts, out = np.empty(len(models), np.int64), np.empty(starts[-1], np.int64)
    for i in range(len(models)):
        counts[i] = list_columns(models[i], starts, out)
    return counts


@register_jitable
def shape_of(fits: Fits, i: int) -> tuple[Array, Array, Array, Array]:
    """View one model's positions, flattened factor, theta and share."""
    own = slice(fits.start[i], fits.start[i + 1])
    factor = fits.factor[fits.corner[i] : fits.corner[i + 1]]
    return fits.position[own], factor, fits.theta[own], fits.share[own]


@loop
def _store(layout: Layout, columns: Array, square: Array, position: Array, factor: Array) -> None:
    """Undo the centring and scaling of a factor, and flatten it."""
    size = len(position)
    for j in range(size - 1, -1, -1):
        column = j if j < layout.n_base else layout.n_base + columns[j - layout.n_base]
        position[j] = layout.position[column]
        for i in range(size):
            square[j, i] /= layout.length[column]
        if j:
            add_multiple(square[0], -layout.centre[column], square[j], size)
        copy(factor[j * size :], square[j], size)


@kernel
def _fit_all(fit_one: Any, data: Any, layout: Layout, models: Array, fits: Fits) -> None:
    columns = np.empty(layout.starts[-1], np.int64)
    for i in range(len(models)):
        own = columns[: list_columns(models[i], layout.starts, columns)]
        position, factor, theta, share = shape_of(fits, i)
        square = np.zeros((len(theta), len(theta)))
        fit_one(data, own, fits.stats[i], square, theta, share)
        _store(layout, own, square, position, factor)


def fit_models(
    data: Any, layout: Layout, models: Array, shapes: bool = True, firth: bool = True
) -> Fits:
    """Fit each model. Without `shapes`, only the statistics are filled."""
    sizes = (layout.n_base + count_columns(models, layout.starts)) * shapes
    start, corner = (np.concatenate([[0], np.cumsum(s)]) for s in (sizes, sizes**2))
    fits = Fits(
        np.zeros((len(models), N_STATISTICS)),
        start,
        corner,
        np.zeros(start[-1], np.int64),
        np.zeros(start[-1]),
        np.zeros(start[-1]),
        np.zeros(corner[-1]),
    )
    fits.stats[:, STATUS] = FAILED  # Stays so if a fit is cut short.
    _fit_all(fitter(data), data, layout, models, fits)
    # Outside the kernel, so that Firth's fit is compiled only for data that need it.
    columns = np.empty(layout.starts[-1], np.int64)
    for i in np.flatnonzero(fits.stats[:, STATUS] == SEPARATED) if shapes and firth else ():
        own = columns[: list_columns(models[i], layout.starts, columns)]
        position, factor, theta, share = shape_of(fits, i)
        square = np.zeros((len(theta), len(theta)))
        fit_firth(data, own, fits.stats[i], square, theta, share)
        _store(layout, own, square, position, factor)
    return fits
