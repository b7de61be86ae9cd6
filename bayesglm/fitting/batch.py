"""Fit many models. A model is a set of free terms, as a row of bits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._compile import Array, Bound, helper, kernel, routine
from .._compile.lanes import each
from ..numerics.bits import list_spans, sum_over
from ..numerics.vector import add_multiple, clear, copy
from .statistics import FIT, N_STATISTICS, Given

call_fit = FIT.call


class Layout(NamedTuple):
    """How the standardised columns, base model first, map to terms and to the user's design."""

    n_base: int
    starts: Array  # (free terms + 1,) Where each begins among the free columns.
    position: Array  # (columns,) Each one's place in the design, whose column 0 is any intercept.
    centre: Array  # (columns,) The mean that was subtracted, or 0 if there is no intercept.
    length: Array  # (columns,) What each was then divided by.
    per_column: int = 1  # If more, the columns here are the design's, each repeated so often.


class Fits(NamedTuple):
    """Statistics and posterior shapes, on the user's scale. See `statistics`.

    Model i owns `start[i]:start[i + 1]` of `position`, `theta` and `share`, and a flattened
    square of `cov_root` from `root_start[i]`.
    """

    stats: Array  # (models, N_STATISTICS)
    start: Array
    root_start: Array
    position: Array
    theta: Array
    share: Array
    cov_root: Array


def standardised(layout: Layout, coefficients: Array) -> Array:
    """Convert the coefficients of the leading standardised columns from the user's scale."""
    scaled = coefficients * layout.length[: len(coefficients)]
    centres = coefficients * layout.centre[: len(coefficients)]
    scaled[: layout.per_column] += centres.reshape(-1, layout.per_column).sum(axis=0)[: len(scaled)]
    return scaled


def count_columns(models: Array, starts: Array) -> Array:
    return sum_over(models, np.diff(starts))


def empty_fits(sizes: Array) -> Fits:
    """Allocate the fits of models with these numbers of columns."""
    start, root_start = (np.concatenate([[0], np.cumsum(s)]) for s in (sizes, sizes**2))
    stats = np.zeros((len(sizes), N_STATISTICS))
    theta, share = np.zeros((2, start[-1]))
    position, cov_root = np.zeros(start[-1], np.int64), np.zeros(root_start[-1])
    return Fits(stats, start, root_start, position, theta, share, cov_root)


@helper
def shape_of(fits: Fits, i: int) -> tuple[Array, Array, Array, Array]:
    """View one model's positions, flattened cov_root, theta and share."""
    span = slice(fits.start[i], fits.start[i + 1])
    cov_root = fits.cov_root[fits.root_start[i] : fits.root_start[i + 1]]
    return fits.position[span], cov_root, fits.theta[span], fits.share[span]


def estimates(fit: Fits) -> Array:
    """Give the unshrunk coefficients of a single model, in the order of its `position`."""
    return fit.cov_root.reshape(len(fit.theta), len(fit.theta)) @ fit.theta


class Stack(NamedTuple):
    """The shapes of m models of k columns each."""

    models: Array  # (m,) Their places among the fits.
    position: Array  # (m, k)
    cov_root: Array  # (m, k, k)
    theta: Array  # (m, k)
    share: Array  # (m, k)


def stacks(fits: Fits, most_columns: int) -> Iterator[Stack]:
    """Split the fits into stacks of equal-sized models, of about `most_columns` columns in all."""
    sizes = np.diff(fits.start)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for models in np.array_split(alike, min(1 + len(alike) * size // most_columns, len(alike))):
            span = fits.start[models, None] + np.arange(size)
            cov_root = fits.cov_root[fits.root_start[models, None] + np.arange(size**2)]
            cov_root = cov_root.reshape(len(models), size, size)
            yield Stack(models, fits.position[span], cov_root, fits.theta[span], fits.share[span])


def put_back(fits: Fits, stack: Stack) -> None:
    """Write a stack's shapes into the fits of its `models`."""
    size = stack.theta.shape[1]
    span = fits.start[stack.models, None] + np.arange(size)
    fits.theta[span], fits.share[span] = stack.theta, stack.share
    square = fits.root_start[stack.models, None] + np.arange(size**2)
    fits.cov_root[square] = stack.cov_root.reshape(square.shape)


def taken(fits: Fits, chosen: Array) -> Fits:
    """Copy some fits, each as often as it is chosen."""
    sizes = np.diff(fits.start)[chosen]
    out = empty_fits(sizes)
    span = np.repeat(fits.start[chosen] - out.start[:-1], sizes) + np.arange(out.start[-1])
    square = np.repeat(fits.root_start[chosen] - out.root_start[:-1], sizes**2) + np.arange(
        out.root_start[-1]
    )
    parts = fits.position[span], fits.theta[span], fits.share[span], fits.cov_root[square]
    return Fits(fits.stats[chosen], out.start, out.root_start, *parts)


def joined(parts: list[Fits]) -> Fits:
    fits = Fits(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = np.concatenate([np.diff(part.start) for part in parts])
    start, root_start = np.append(0, sizes.cumsum()), np.append(0, (sizes**2).cumsum())
    return fits._replace(start=start, root_start=root_start)


def for_each_model(given: Given, count: int, **varying: Array) -> Array:
    """Repeat a fit's inputs as (count, fields). A keyword gives one field a value by model."""
    inputs = np.tile(given, (count, 1))
    for field, values in varying.items():
        inputs[:, Given._fields.index(field)] = values
    return inputs


@routine
def store(layout: Layout, columns: Array, square: Array, position: Array, cov_root: Array) -> None:
    """Undo the centring and scaling of `square`, and flatten it into `cov_root`."""
    size = len(position)
    for j in range(size - 1, -1, -1):
        column = j if j < layout.n_base else layout.n_base + columns[j - layout.n_base]
        row, position[j] = square[j], layout.position[column]
        for i in each(size):
            row[i] /= layout.length[column]
        if j >= layout.per_column:
            add_multiple(square[j % layout.per_column], -layout.centre[column], row, size)
        copy(cov_root[j * size :], row, size)


@kernel
def fit_each(
    fit: Bound, layout: Layout, models: Array, chosen: Array, inputs: Array, fits: Fits
) -> None:
    """Fill the fits of the `chosen` rows of `models`. `inputs` is from `for_each_model`."""
    columns = np.empty(layout.starts[-1], np.int64)
    for i in chosen:
        free = columns[: list_spans(models[i], layout.starts, columns)]
        position, cov_root, theta, share = shape_of(fits, i)
        square = np.empty((len(theta), len(theta)))
        clear(square)
        given = Given(inputs[i, 0], inputs[i, 1], inputs[i, 2])
        call_fit(fit, (free, given, fits.stats[i], square, theta, share))
        store(layout, free, square, position, cov_root)
