"""Limits on the size of a design. Each is checked before the memory is allocated."""

from __future__ import annotations

MAX_CELLS = 500_000_000  # 4 GB. Fitting needs about four times as much memory as the design.
MAX_COLUMNS = 100_000
#: The most levels of a factor, or columns of a basis. Contrasts and splines need a square matrix of
#: that size.
MAX_LEVELS = 5_000


class TooLarge(ValueError):
    """The design, or a part of it, would exceed a limit on size."""


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise TooLarge(
            f"The design matrix would have {rows:,} rows and at least {columns:,} columns, which "
            f"is past the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. Use fewer "
            "terms or factor levels, or merge identical rows and pass their counts as "
            "freq_weights."
        )


def check_basis(rows: int, columns: int) -> None:
    """Check the size of a spline or polynomial basis for one variable."""
    if columns > MAX_LEVELS:
        raise TooLarge(
            f"A spline or polynomial basis of {columns:,} columns is past the limit of "
            f"{MAX_LEVELS:,}. Lower its df or degree, or give fewer knots."
        )
    check_size(rows, columns)
