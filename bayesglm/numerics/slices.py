"""Cut a range into pieces."""

from __future__ import annotations


def slices(count: int, size: int) -> list[slice]:
    """Cover range(count) in order, `size` at a time."""
    return [slice(at, min(at + size, count)) for at in range(0, count, size)]
