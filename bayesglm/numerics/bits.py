"""Sets as rows of bits, packed into bytes with the least significant bit first.

There is always at least one unused bit, so that a row has a byte even with no possible members.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .._compile import Array, compiled_as, inline, routine


def bytes_for(count: int) -> int:
    """Give the number of bytes in a set with `count` possible members."""
    return count // 8 + 1


def pack(included: Array) -> Array:
    """Pack booleans, as (sets, possible members), into (sets, bytes)."""
    spare = np.zeros((len(included), 1), dtype=bool)
    return np.packbits(np.hstack([included, spare]), axis=1, bitorder="little")


def unpack(sets: Array, count: int) -> Array:
    return np.unpackbits(sets, axis=1, count=count, bitorder="little").view(bool)


def set_of(members: Iterable[int], count: int) -> Array:
    """Give one set, as a matrix of one row."""
    included = np.zeros((1, count), dtype=bool)
    included[0, list(members)] = True
    return pack(included)


def distinct(sets: Array) -> tuple[Array, Array, Array]:
    """Give the distinct sets, the first row of each, and each row's index among them."""
    rows = np.ascontiguousarray(sets).view(f"V{sets.shape[1]}").ravel()
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    return sets[first], first, which


def sum_over(sets: Array, values: Array) -> Array:
    """Sum the integer `values` of each set's members. Only the non-zero bytes are unpacked."""
    rows, bytes_ = np.nonzero(sets)
    by_byte = np.zeros(8 * sets.shape[1])
    by_byte[: len(values)] = values
    bits = np.unpackbits(sets[rows, bytes_][:, None], axis=1, bitorder="little")
    sums = np.einsum("ij,ij->i", bits, by_byte.reshape(-1, 8)[bytes_])
    return np.bincount(rows, sums, len(sets)).astype(np.int64)


@inline
def has(members: Array, member: int) -> bool:
    return members[member >> 3] >> (member & 7) & 1 == 1


@routine
def differing(members: Array, other: Array, out: Array) -> int:
    """Write to `out` the members that are in only one of two sets, and give their number."""
    count = 0
    for byte in range(len(members)):
        if members[byte] != other[byte]:
            for bit in range(8):
                if (members[byte] ^ other[byte]) >> bit & 1:
                    out[count] = 8 * byte + bit
                    count += 1
    return count


@routine
def list_spans(members: Array, starts: Array, out: Array) -> int:
    """List in `out` the range from starts[j] to starts[j + 1] of each member j. Give the count."""
    count = 0
    for byte in range(len(members)):
        if members[byte]:
            for bit in range(8):
                if members[byte] >> bit & 1:
                    for item in range(starts[8 * byte + bit], starts[8 * byte + bit + 1]):
                        out[count] = item
                        count += 1
    return count


@intrinsic
def _popcount(context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda c, builder, s, values: builder.ctpop(values[0])


@compiled_as(_popcount)
def count_bits(word: Any) -> int:
    return int(word).bit_count()
