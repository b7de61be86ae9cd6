"""List the admissible models."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._compile import Array, helper, kernel
from ..numerics.bits import list_spans
from ..numerics.linalg import ALIAS_TOLERANCE, orthogonalise
from ..numerics.vector import copy, fill
from .rules import COLUMNS, SIZE, Cursor, Space, flip, may_enter, new_cursor

#: The time to list one model and compute its prior, when not compiled.
INTERPRETED_SECONDS = 6e-5


@helper
def _rank_with(space: Space, columns: Array, model: Array, term: int) -> int:
    """Give the rank of `model` with `term` added, counting no further than `max_rank` + 1."""
    chosen, size = np.empty(space.starts[-1], np.int64), columns.shape[1]
    count = list_spans(model, space.starts, chosen)
    for column in range(space.starts[term], space.starts[term + 1]):
        chosen[count], count = column, count + 1
    Z, most = np.empty((count, size)), space.max_rank + 1
    for j in range(count):
        copy(Z[j], columns[chosen[j]], size)
    L = np.empty((most + 1, most + 1))
    tolerance = np.empty(count)
    fill(tolerance, ALIAS_TOLERANCE)
    return orthogonalise(Z, count, tolerance, most, L, chosen)


@kernel
def _walk(
    space: Space, columns: Array, cursor: Cursor, terms: Array, path: Array, out: Array
) -> int:
    """List models made of `terms` in lexicographic order, starting at the cursor. Give how many.

    `out` is (models, bytes). `path`, (len(terms) + 1,), holds the current model as positions in
    `terms`, and its last entry is set to 1 when no model is left.
    """
    for written in range(len(out)):
        copy(out[written], cursor.model, len(cursor.model))
        depth = cursor.totals[SIZE]
        at = path[depth - 1] + 1 if depth else 0
        if depth == space.max_terms:
            at = len(terms)
        while True:
            if at < len(terms) and may_enter(space, cursor, terms[at]):
                term = terms[at]
                width = cursor.totals[COLUMNS] + space.starts[term + 1] - space.starts[term]
                if width <= space.max_rank or (
                    width <= space.column_bound
                    and _rank_with(space, columns, cursor.model, term) <= space.max_rank
                ):
                    break
            elif at == len(terms):
                if depth == 0:
                    path[-1] = 1
                    return written + 1
                depth -= 1
                at = path[depth]
                flip(space, cursor, terms[at])
            at += 1
        path[depth] = at
        flip(space, cursor, terms[at])
    return len(out)


def walk(space: Space, columns: Array, size: int, terms: Array | None = None) -> Iterator[Array]:
    """Yield the admissible models, in batches of at most `size`.

    If `terms` is given, only those are used, and it must include their parents. `columns`, as (free
    columns, dimensions), is used to find the rank of a model that is near the limit on rank.
    """
    terms = np.arange(len(space.parents_needed)) if terms is None else terms
    cursor, path = new_cursor(space), np.zeros(len(terms) + 1, np.int64)
    while not path[-1]:
        out = np.empty((size, len(cursor.model)), np.uint8)
        yield out[: _walk(space, columns, cursor, terms, path, out)]
