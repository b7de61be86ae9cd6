"""Correct fitted posteriors for the skew of a likelihood that is a sum over rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...families import Family
from ..batch import Layout, Stack
from ..objective import IndependentRows
from ..statistics import DISPERSION
from .smoothing import Smoothed, smoothed_rows
from .variational import DenseNormals, nearest_normal

CELLS = 2**18  # In the largest array of one piece of work: 2 MB.


class Cubic(NamedTuple):
    """The third derivative of one mixture component's log-likelihood."""

    position: Array  # (k,)
    cov_root: Array  # (k, k)
    information: Array  # (k, k) The likelihood's share of the precision.
    form: Array  # (k, rows) Directions whose cubes add up to it, or the (k, k, k) tensor.

    def along(self, X: Array) -> Array:
        """Give the derivative for each column x of X, in units of the standard deviation of x'beta.

        A large value means that the likelihood cuts off sharply on one side. It is scaled up, since
        the prior's share of the precision would otherwise dilute it.
        """
        if not len(self.position):
            return np.zeros(X.shape[1])
        a = X[self.position].T @ self.cov_root
        a /= np.linalg.norm(a, axis=1, keepdims=True) + 1e-300
        out, flat = np.empty(len(a)), self.form.reshape(len(self.form), -1)
        for at in range(0, len(a), size := 1 + CELLS // flat.shape[1]):
            block = a[at : at + size]
            part = block @ flat
            if self.form.ndim == 2:
                out[at : at + size] = np.einsum("ri,ri->r", part * part, part)
            else:
                part = part.reshape(len(block), *self.form.shape[1:]) @ block[..., None]
                out[at : at + size] = np.einsum("rj,rj->r", part[..., 0], block)
        share = np.clip(np.einsum("rj,rj->r", a @ self.information, a), 0, 1)
        return out * (1 + out**2) / (1 + share * out**2)


@dataclass(frozen=True)
class Correction:
    family: Family
    layout: Layout
    X: Array  # (columns, rows) Standardised.
    rows: IndependentRows
    #: (stack, its `cov_root` for the standardised columns, the design times that, g, dispersion) ->
    #: the prior's precision in the stack's coordinates, (m, k, k).
    prior_precision: Callable[[Stack, Array, Array, Array, Array], Array]

    def dispersions(self, stats: Array) -> Array:
        """Give the dispersion at which to correct each of some fits."""
        estimated = stats[:, DISPERSION]
        return np.where(estimated > 0, estimated, self.family.fixed_dispersion)

    def corrected(self, stack: Stack, g: Array, dispersion: Array) -> tuple[Stack, Array]:
        """Give the variational normals, already shrunk, and mark those that did not converge."""
        cov_root, Z = self._along(stack.position, stack.cov_root)
        precision = self.prior_precision(stack, cov_root, Z, g, dispersion)
        np.einsum("mjj->mj", precision)[~cov_root.any(axis=1)] = 1  # For aliased columns.
        start = stack.theta * np.where(stack.share > 0, (g / (1 + g))[:, None], 1)

        def smooth(some: Array, loc: Array, variance: Array) -> Smoothed:
            return smoothed_rows(self.family, self.rows, dispersion[some], loc, variance)

        with np.errstate(over="ignore", invalid="ignore"):  # In steps that are then refused.
            mean, R, failed = nearest_normal(smooth, DenseNormals(Z, precision), start)
        root = R.swapaxes(1, 2)
        theta = np.linalg.solve(root, mean[..., None])[..., 0]
        return stack._replace(cov_root=stack.cov_root @ root, theta=theta, share=0 * theta), failed

    def cubic(self, position: Array, cov_root: Array, theta: Array, dispersion: float) -> Cubic:
        """Give the third derivative, averaged over one corrected posterior."""
        (Z,) = self._along(position[None], cov_root[None])[1]
        loc, variance = (theta @ Z)[None], (Z * Z).sum(axis=0)[None]
        rows = smoothed_rows(self.family, self.rows, np.array([dispersion]), loc, variance)
        form = Z * np.cbrt(rows.third)
        if 0 < len(Z) ** 2 < Z.shape[1]:
            form = np.array([(form * row) @ form.T for row in form])
        return Cubic(position, cov_root, (Z * rows.information) @ Z.T, form)

    def _along(self, position: Array, cov_root: Array) -> tuple[Array, Array]:
        """Convert each `cov_root` to the standardised columns, and give the design times it too."""
        layout = self.layout
        place = np.zeros(layout.position.max(initial=0) + 1, np.int64)
        place[layout.position] = np.arange(len(layout.position))
        columns = place[position]
        scaled = cov_root * layout.length[columns, None]
        scaled[:, :1] += np.einsum("mj,mji->mi", layout.centre[columns], cov_root)[:, None]
        return scaled, scaled.swapaxes(1, 2) @ self.X[columns]
