"""Fit long names into little space."""

from __future__ import annotations

from collections import Counter

#: Where to break a line, the best first: between names, within an interaction, between words.
_BREAKS = (", ",), (":",), ("_", " ", "(", "[", ",")
_LEAST_LINE = 2  # Characters, so that every line takes some of the text.


def broken(text: str, width: int, hanging: str = "") -> list[str]:
    """Break a name, or a list of names, into lines. Those after the first start with `hanging`."""
    lines: list[str] = []
    while len(text) > width:
        start = len(hanging) + _LEAST_LINE
        ends = (max(text.rfind(m, start, width + len(m) - 1) for m in kind) + 1 for kind in _BREAKS)
        end = next(filter(None, ends), width)
        lines, text = [*lines, text[:end].rstrip()], hanging + text[end:].lstrip()
    return [*lines, text]


def shortened(names: list[str], most: int) -> list[str]:
    """Cut the middle out of each part of a long name, unless two names would then read alike."""

    def cut(name: str) -> str:
        parts = name.split(":")
        half = max((most // len(parts) - 2) // 2, 4)
        parts = [p if len(p) <= 2 * half + 1 else f"{p[:half]}\u2026{p[-half:]}" for p in parts]
        return ":".join(parts)

    short = [name if len(name) <= most else cut(name) for name in names]
    counts = Counter(short)
    return [brief if counts[brief] == 1 else name for brief, name in zip(short, names, strict=True)]
