"""Write one loop that is vectorised whether it is interpreted or compiled.

    for i in each(n):
        out[i] = where(x[i] > 0.0, x[i], 0.0)
        total += summed(out[i])

When compiled, `i` is an integer and `x[i]` a number. When interpreted, the body runs once, with `i`
a slice and `x[i]` an array. So the body must not branch on a value, and a name bound to `x[i]` may
be a view that later writes change.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from .kernels import compiled_as, inline, larger, smaller


@compiled_as(range)
def each(*ends: int) -> Iterable[Any]:
    """Take the place of range(stop) or range(start, stop)."""
    return (slice(*ends),)


@inline
def _one_by_one(count: int, size: int) -> range:
    return range(count)


@compiled_as(_one_by_one)
def blocks(count: int, size: int) -> Iterable[Any]:
    """Like `each`, for the rows of a matrix: interpreted, `size` rows go at a time."""
    return [slice(start, start + size) for start in range(0, count, size)]


_identity = intrinsic(lambda context, value: (value(value), lambda c, b, s, values: values[0]))


@compiled_as(_identity)
def summed(values: Any) -> Any:
    """Sum over the innermost loop."""
    return np.add.reduce(values, axis=-1)


@inline
def kept(values: Any, is_wanted: bool, out: Any, i: Any) -> Any:
    """Like `summed`, but also write the values to `out` if they are wanted.

    `out` must be an array that the loop uses anyway. An empty stand-in could seem to overlap the
    others, and the loop would then not run vectorised.
    """
    if is_wanted:
        out[i] = values
    return summed(values)


@compiled_as(_identity)
def multiplied(values: Any) -> Any:
    """Take the product over a loop."""
    return np.multiply.reduce(values, axis=-1)


@compiled_as(_identity)
def highest(values: Any) -> Any:
    """Take the maximum over a loop."""
    return np.maximum.reduce(values, axis=-1)


@compiled_as(_identity)
def across(values: Any) -> Any:
    """Broadcast a value from the outer loop over the inner loop."""
    return values[..., None]


@intrinsic
def _select(context: Any, condition: Any, chosen: Any, other: Any) -> Any:
    common = context.unify_pairs(*map(numba.types.unliteral, (chosen, other)))
    signature = common(numba.boolean, common, common)
    return signature, lambda context, builder, signature, values: builder.select(*values)


@compiled_as(_select)
def where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(condition, chosen, other)[()]


@compiled_as(smaller)
def minimum(first: Any, second: Any) -> Any:
    """Give the smaller. Only `second` may be NaN, and is then ignored. Likewise `maximum`."""
    return np.fmin(first, second)


@compiled_as(larger)
def maximum(first: Any, second: Any) -> Any:
    return np.fmax(first, second)


@compiled_as(int)
def whole(value: Any) -> Any:
    """Truncate to an integer, for use as an index."""
    return np.asarray(value).astype(np.int64)[()]
