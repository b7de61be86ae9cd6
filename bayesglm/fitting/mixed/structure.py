"""Where each random effect lies in the sparse matrix H = Z'WZ + P, with P their prior precision.

The first grouping has the most effects, and a small diagonal block for each of its groups. Those
are eliminated first. What they leave of the other groupings' effects, the *rest*, is stored as an
envelope: each row from its first nonzero entry to the diagonal. Groups that share no rows, even
indirectly, are kept apart, so nested groupings cost time linear in the number of groups.

A vector of effects has the first grouping's, a column of Z at a time, and then the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._compile import Array, routine
from ..._compile.lanes import each
from ...numerics.vector import fill, scatter_add

#: The most entries in the envelope, 100 MB, which two crossed groupings reach at 5,000 groups each.
MAX_ENVELOPE = 12_500_000


class Rows(NamedTuple):
    """The sparse matrix Z, which has q entries in each of its n rows."""

    values: Array  # (q, n)
    effect: Array  # (q, n) The effect that each value multiplies.


class Structure(NamedTuple):
    rows: Rows
    owners: Array  # (q,) Each column's grouping.
    #: The effects of column c are places[place_start[c]:place_start[c + 1]], by group.
    place_start: Array
    places: Array
    width: int  # The first grouping's number of columns, w.
    groups: int  # Its number of groups.
    #: A *link* joins one of those groups to an effect of the rest with which it shares a row.
    link_start: Array  # (groups + 1,)
    link_group: Array  # (links,)
    link_rest: Array  # (links,) Increasing within a group.
    row_links: Array  # (q - w, n)
    #: Entry (i, j) of the rest is stored at origin[i] + j, for first[i] <= j <= i.
    first: Array  # (rest,)
    origin: Array  # (rest,)
    row_cells: Array  # (pairs of the last q - w columns, n) Where each row's products are stored.


def structure_of(values: Array, groups: Array, owners: Array) -> Structure:
    """`values` is (q, n), and `groups` has each row's group in each grouping, as (groupings, n)."""
    sizes, widths = groups.max(axis=1) + 1, np.bincount(owners)
    width, count = int(widths[0]), int(sizes[0])
    place_start = np.append(0, np.cumsum(sizes[owners]))
    places = np.arange(place_start[-1])
    places[width * count :] = width * count + _order_of_rest(groups, sizes, owners[width:])
    effect = places[place_start[:-1, None] + groups[owners]]
    rest, size = effect[width:] - width * count, len(places) - width * count

    links, row_links = np.unique(groups[0] * size + rest, return_inverse=True)
    link_group, link_rest = np.divmod(links, max(size, 1))
    link_start = np.searchsorted(link_group, np.arange(count + 1))
    first = np.arange(size)
    np.minimum.at(first, link_rest, link_rest[link_start[link_group]])
    lengths = np.arange(size) + 1 - first
    if lengths.sum() > MAX_ENVELOPE:
        raise ValueError(
            f"Besides the largest grouping, these crossed groupings have {size:,} random effects, "
            "past the limit of about 5,000. Merge groups, or use fewer random terms."
        )
    origin = np.cumsum(lengths) - lengths - first
    a, b = (rest[part] for part in np.tril_indices(len(rest)))
    cells = origin[np.maximum(a, b)] + np.minimum(a, b)
    rows = Rows(np.ascontiguousarray(values), np.ascontiguousarray(effect))
    linked = link_start, link_group, link_rest, row_links.reshape(rest.shape)
    return Structure(rows, owners, place_start, places, width, count, *linked, first, origin, cells)


def _order_of_rest(groups: Array, sizes: Array, owners: Array) -> Array:
    """Place the other groupings' effects, given by column and then group, in the envelope.

    Each connected set of groups comes together, and a group's effects are adjacent.
    """
    if not len(owners):
        return np.zeros(0, np.int64)
    starts = np.append(0, np.cumsum(sizes))
    ends = np.tile(groups[0], len(groups) - 1), (groups + starts[:-1, None])[1:].ravel()
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(starts[-1],) * 2)
    _, component = connected_components(graph, directed=False)
    nodes = np.concatenate([np.arange(starts[owner], starts[owner + 1]) for owner in owners])
    return np.argsort(np.lexsort((nodes, component[nodes])))


def rows_at(structure: Structure, values: Array, groups: Array) -> Rows:
    """Give Z for other rows. A negative group has no fitted effect, and contributes nothing."""
    groups = groups[structure.owners]
    effect = structure.places[structure.place_start[:-1, None] + np.maximum(groups, 0)]
    return Rows(np.ascontiguousarray(values * (groups >= 0)), np.ascontiguousarray(effect))


def as_sparse(structure: Structure, rows: Rows) -> sparse.csr_matrix:
    """Give Z, as (n, effects)."""
    q, n = rows.values.shape
    parts = rows.values.T.ravel(), rows.effect.T.ravel(), q * np.arange(n + 1)
    return sparse.csr_matrix(parts, shape=(n, len(structure.places)))


def for_each_group(structure: Structure, matrix: Array) -> sparse.csr_matrix:
    """Repeat a (q, q) matrix that is zero between groupings, to act on the vector of effects."""
    places = np.split(structure.places, structure.place_start[1:-1])
    pairs = np.argwhere(structure.owners[:, None] == structure.owners)
    values = np.concatenate([np.full(len(places[a]), matrix[a, b]) for a, b in pairs])
    ends = tuple(np.concatenate([places[c] for c in side]) for side in pairs.T)
    return sparse.csr_matrix((values, ends), shape=(len(structure.places),) * 2)


@routine
def add_effects(rows: Rows, effects: Array, eta: Array) -> None:
    """Add Z times the effects to `eta`."""
    for c in range(len(rows.values)):
        values, effect = rows.values[c], rows.effect[c]
        for i in each(len(eta)):
            eta[i] += values[i] * effects[effect[i]]


@routine
def sum_by_effect(rows: Rows, vector: Array, out: Array) -> None:
    """Fill `out` with Z' times a vector over the rows."""
    fill(out, 0.0)
    for c in range(len(rows.values)):
        scatter_add(out, rows.effect[c], rows.values[c], vector)


@routine
def times_precision(structure: Structure, precision: Array, effects: Array, out: Array) -> None:
    """Fill `out` with P times the effects. `precision` is (q, q)."""
    places, start, owners = structure.places, structure.place_start, structure.owners
    fill(out, 0.0)
    for a in range(len(owners)):
        for b in range(len(owners)):
            target, source = places[start[a] :], places[start[b] :]
            for g in each((start[a + 1] - start[a]) * (owners[a] == owners[b])):
                out[target[g]] += precision[a, b] * effects[source[g]]
