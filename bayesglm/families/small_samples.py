"""Limits and warnings for models that have few cases for each coefficient."""

from __future__ import annotations

from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._messages import Notice

#: With fewer cases per column, models that fit pure noise are favoured. See the manual's evidence.
CASES_PER_COLUMN, LEAST_LIMIT = 5, 3.0
#: With a coefficient for every m observations, the others are inflated by about 1 / (m - 1). Warn
#: if m is below the first number, and the coefficients are at least the second.
_SMALL_GROUP, _MANY_GROUPS = 10, 8
#: Even the null information depends on the order of the events, and is least for the earliest. A
#: model with a column for every event can use that to win on pure noise.
_EVENTS_PER_COLUMN = 2


def limit_for_events(count: float, what: str, null: bool) -> tuple[float, str]:
    """Give `Family.size_limit` for a likelihood that compares events with the rows at risk."""
    each = _EVENTS_PER_COLUMN if null else CASES_PER_COLUMN
    return max(LEAST_LIMIT, count / each), (
        f"one for every {each} {what}, as larger models can fit even pure noise; max_terms "
        "replaces this limit"
    )


def about_small_groups(count: float, what: str, columns: int, remedy: str) -> list[Notice]:
    """Warn of the incidental-parameter bias, given a `count` of observations or events."""
    if columns < _MANY_GROUPS or count >= _SMALL_GROUP * columns:
        return []
    text = (
        f"The terms in always= have {columns:,} coefficients for only {count:,.0f} {what}. A "
        "coefficient for each of many small groups of rows inflates the other coefficients (to "
        f"double, for matched pairs) and the evidence for them. {remedy}."
    )
    return [Notice(text, SpecificationWarning)]
