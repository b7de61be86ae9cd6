"""The largest design that will be built. Each limit is checked before its memory is taken."""

from __future__ import annotations

MAX_CELLS = 500_000_000  # 4 GB, and fitting needs about four times the design.
MAX_COLUMNS = 100_000
#: Of a factor's levels, or a basis's columns. Contrasts and splines take its square in memory.
MAX_LEVELS = 5_000


class TooLarge(ValueError):
    """A limit on size would be passed."""


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise TooLarge(
            f"The design would have {rows:,} rows and at least {columns:,} columns, past the "
            f"limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. Use fewer terms or "
            "levels, or merge repeated rows with freq_weights."
        )


def check_basis(rows: int, columns: int) -> None:
    """Check a spline or a polynomial of one variable."""
    if columns > MAX_LEVELS:
        raise TooLarge(
            f"A basis of {columns:,} columns is past the limit of {MAX_LEVELS:,}. Lower its df "
            "or degree, or give fewer knots."
        )
    check_size(rows, columns)
