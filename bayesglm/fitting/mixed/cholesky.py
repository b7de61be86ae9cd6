"""The Cholesky factor L of H = Z'WZ + P, and what is needed of its inverse. See `structure`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, helper, inline, routine
from ..._compile.lanes import each, maximum, minimum, summed, where
from ...numerics.elementary import log
from ...numerics.vector import add_multiple, clear, copy, dot, fill, scatter_add
from .structure import Rows, Structure

_BLOCK = 4  # Rows of the envelope that are eliminated together, so that others are read less often.


class Blocks(NamedTuple):
    """The lower triangle of a matrix like H. The first grouping has w columns."""

    diagonal: Array  # (w * w, groups) Entry (a, b) of each group's block is in row a * w + b.
    cross: Array  # (w, links)
    rest: Array  # The envelope.


@inline
def envelope_size(structure: Structure) -> int:
    size = len(structure.first)
    return structure.origin[size - 1] + size if size else 0


@helper
def new_blocks(structure: Structure) -> Blocks:
    width, links = structure.width, len(structure.link_rest)
    diagonal, cross = np.zeros((width * width, structure.groups)), np.zeros((width, links))
    return Blocks(diagonal, cross, np.zeros(envelope_size(structure)))


@routine
def cross_products(structure: Structure, weight: Array, weighted: Array, out: Blocks) -> None:
    """Fill `out` with Z'WZ. `weighted` is workspace, as long as `weight`."""
    (values, effect), width, pair = structure.rows, structure.width, 0
    clear(out.diagonal)
    clear(out.cross)
    fill(out.rest, 0.0)
    for a in range(len(values)):
        for i in each(len(weight)):
            weighted[i] = weight[i] * values[a, i]
        for b in range(a + 1):
            if a < width:
                scatter_add(out.diagonal[a * width + b], effect[0], values[b], weighted)
            elif b < width:
                scatter_add(out.cross[b], structure.row_links[a - width], values[b], weighted)
            else:
                scatter_add(out.rest, structure.row_cells[pair], values[b], weighted)
                pair += 1


@routine
def _factorise_first(structure: Structure, products: Blocks, precision: Array, L: Blocks) -> float:
    width, count, owner, log_det = structure.width, structure.groups, structure.link_group, 0.0
    for a in range(width):
        for b in range(a + 1):
            entry, source = L.diagonal[a * width + b], products.diagonal[a * width + b]
            for g in each(count):
                entry[g] = source[g] + precision[a, b]
            for c in range(b):
                left, right = L.diagonal[a * width + c], L.diagonal[b * width + c]
                for g in each(count):
                    entry[g] -= left[g] * right[g]
            pivot = L.diagonal[b * width + b]
            if b < a:
                for g in each(count):
                    entry[g] /= pivot[g]
            else:
                for g in each(count):
                    log_det += summed(where(entry[g] > 0.0, log(entry[g]), math.nan))
                    entry[g] = np.sqrt(entry[g])
        cross = L.cross[a]
        copy(cross, products.cross[a], len(cross))
        for c in range(a + 1 if len(cross) else 0):
            entry, earlier = L.diagonal[a * width + c], L.cross[c]
            for link in each(len(cross)):
                by = entry[owner[link]]
                cross[link] = cross[link] / by if c == a else cross[link] - by * earlier[link]
    return log_det


@routine
def _eliminate_first(structure: Structure, products: Blocks, precision: Array, L: Blocks) -> None:
    """Leave in the envelope the Schur complement of the first grouping."""
    places, start, owners = structure.places, structure.place_start, structure.owners
    origin, linked, lead = structure.origin, structure.link_rest, structure.width * structure.groups
    copy(L.rest, products.rest, len(L.rest))
    for a in range(structure.width, len(owners)):
        for b in range(structure.width, a + 1):
            row, column = places[start[a] :], places[start[b] :]
            for g in each((start[a + 1] - start[a]) * (owners[a] == owners[b])):
                L.rest[origin[row[g] - lead] + column[g] - lead] += precision[a, b]
    for cross in L.cross:
        for link in range(len(linked)):
            at = origin[linked[link]]
            for other in each(structure.link_start[structure.link_group[link]], link + 1):
                L.rest[at + linked[other]] -= cross[link] * cross[other]


@inline
def _finish_entry(first: Array, origin: Array, A: Array, i: int, j: int) -> None:
    start = max(first[i], first[j])
    left = A[origin[i] + j] - dot(A[origin[i] + start :], A[origin[j] + start :], j - start)
    A[origin[i] + j] = left / A[origin[j] + j] if j < i else np.sqrt(left)


@routine
def _factorise_rest(first: Array, origin: Array, A: Array) -> float:
    size, log_det = len(first), 0.0
    for top in range(0, size, _BLOCK):
        end, earliest = min(top + _BLOCK, size), top
        for i in range(top, end):
            earliest = min(earliest, first[i])
        for j in range(earliest, end):
            for i in range(max(top, j), end):
                if j >= first[i]:
                    _finish_entry(first, origin, A, i, j)
    for i in range(size):
        log_det += 2.0 * np.log(A[origin[i] + i])
    return log_det


@routine
def factorise(structure: Structure, products: Blocks, precision: Array, L: Blocks) -> float:
    """Fill L from Z'WZ, which may be in L, and the (q, q) precision. Give log det H, or NaN."""
    log_det = _factorise_first(structure, products, precision, L)
    if len(L.rest):
        _eliminate_first(structure, products, precision, L)
        log_det += _factorise_rest(structure.first, structure.origin, L.rest)
    return log_det


@routine
def forward_effects(structure: Structure, L: Blocks, x: Array) -> None:
    """Replace x by the solution of L v = x."""
    width, count = structure.width, structure.groups
    first, origin, rest = structure.first, structure.origin, x[width * count :]
    for a in range(width):
        part = x[a * count :]
        for b in range(a):
            entry, earlier = L.diagonal[a * width + b], x[b * count :]
            for g in each(count):
                part[g] -= entry[g] * earlier[g]
        pivot, cross = L.diagonal[a * width + a], L.cross[a]
        for g in each(count):
            part[g] /= pivot[g]
        for link in range(len(cross)):
            rest[structure.link_rest[link]] -= cross[link] * part[structure.link_group[link]]
    for i in range(len(first)):
        known = dot(L.rest[origin[i] + first[i] :], rest[first[i] :], i - first[i])
        rest[i] = (rest[i] - known) / L.rest[origin[i] + i]


@routine
def backward_effects(structure: Structure, L: Blocks, x: Array) -> None:
    """Replace x by the solution of L' v = x."""
    width, count = structure.width, structure.groups
    first, origin, rest = structure.first, structure.origin, x[width * count :]
    for i in range(len(first) - 1, -1, -1):
        rest[i] /= L.rest[origin[i] + i]
        add_multiple(rest[first[i] :], -rest[i], L.rest[origin[i] + first[i] :], i - first[i])
    for a in range(width - 1, -1, -1):
        part, pivot, cross = x[a * count :], L.diagonal[a * width + a], L.cross[a]
        for link in range(len(cross)):
            part[structure.link_group[link]] -= cross[link] * rest[structure.link_rest[link]]
        for b in range(a + 1, width):
            entry, later = L.diagonal[b * width + a], x[b * count :]
            for g in each(count):
                part[g] -= entry[g] * later[g]
        for g in each(count):
            part[g] /= pivot[g]


@routine
def _invert_rest(first: Array, origin: Array, L: Array, out: Array) -> None:
    """Fill `out` with the inverse of L L', within the envelope.

    That is the gradient of the log determinant, found by running the factorisation backwards.
    """
    fill(out, 0.0)
    for i in range(len(first) - 1, -1, -1):
        row, length = origin[i], i - first[i]
        out[row + i] = (out[row + i] + 1.0 / L[row + i]) / L[row + i]
        add_multiple(out[row + first[i] :], -out[row + i], L[row + first[i] :], length)
        for j in range(i - 1, first[i] - 1, -1):
            start, other = max(first[i], first[j]), origin[j]
            entry = out[row + j] = out[row + j] / L[other + j]
            add_multiple(out[row + start :], -entry, L[other + start :], j - start)
            add_multiple(out[other + start :], -entry, L[row + start :], j + 1 - start)


@inline
def _inverse_at(structure: Structure, inverse: Array, i: Array, j: Array) -> Array:
    """Read the rest's inverse. Outside the envelope it is taken as 0; no fitted row needs that."""
    high, low = maximum(i, j), minimum(i, j)
    is_stored = low >= structure.first[high]
    return where(is_stored, inverse[structure.origin[high] + where(is_stored, low, high)], 0.0)


@routine
def invert(structure: Structure, L: Blocks, inverse: Blocks) -> None:
    """Fill `inverse` for `row_variances`.

    Its `rest` is the inverse S of the Schur complement, and its `diagonal` has C S C' for each
    group, with C that group's part of `L.cross`.
    """
    width, linked, start = structure.width, structure.link_rest, structure.link_start
    _invert_rest(structure.first, structure.origin, L.rest, inverse.rest)
    clear(inverse.diagonal)
    for link in range(len(linked)):
        g = structure.link_group[link]
        for b in range(width):
            total, cross = 0.0, L.cross[b]
            for other in each(start[g], start[g + 1]):
                entry = _inverse_at(structure, inverse.rest, linked[link], linked[other])
                total += summed(cross[other] * entry)
            for a in range(width):
                inverse.diagonal[a * width + b, g] += L.cross[a, link] * total


@helper
def row_variances(structure: Structure, L: Blocks, inverse: Blocks, rows: Rows, out: Array) -> None:
    """Fill `out` with the diagonal of Z H^-1 Z', for any rows."""
    (values, effect), width, n = rows, structure.width, len(out)
    group, solved = effect[0], np.empty((width, n))
    fill(out, 0.0)
    for a in range(width):
        copy(solved[a], values[a], n)
        for b in range(a):
            for i in each(n):
                solved[a, i] -= L.diagonal[a * width + b][group[i]] * solved[b, i]
        for i in each(n):
            solved[a, i] /= L.diagonal[a * width + a][group[i]]
        for b in range(a + 1):
            through_rest = inverse.diagonal[a * width + b]
            for i in each(n):
                weight = 1.0 + through_rest[group[i]] if a == b else 2.0 * through_rest[group[i]]
                out[i] += weight * solved[a, i] * solved[b, i]
    lead, linked, start = width * structure.groups, structure.link_rest, structure.link_start
    for c in range(width, len(values)):
        for d in range(width, len(values)):
            for i in each(n):
                entry = _inverse_at(
                    structure, inverse.rest, effect[c, i] - lead, effect[d, i] - lead
                )
                out[i] += values[c, i] * values[d, i] * entry
        for a in range(width):
            cross = L.cross[a]
            for row in range(n):
                total, place = 0.0, effect[c, row] - lead
                for link in each(start[group[row]], start[group[row] + 1]):
                    entry = _inverse_at(structure, inverse.rest, place, linked[link])
                    total += summed(cross[link] * entry)
                out[row] -= 2.0 * solved[a, row] * values[c, row] * total
