"""Build a design's random part from the formula's random terms, and check it against the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array
from .._messages import Notice, backticked
from .data.text import suspect_labels
from .design import Design
from .encoding import Encoding, Part, encode_terms
from .formula.syntax import RandomTerm
from .formula.tokens import Factor
from .random_effects import Grouping, RandomColumn, RandomPart
from .variables import Variable

#: The most standard deviations and correlations. The integral over them is checked up to here.
MAX_VARIANCE_PARAMETERS = 10
_FEW_GROUPS = 5  # With fewer, the prior on a standard deviation matters as much as the data.
_REPEATED = 1.5  # Groups of fewer rows than this, on average, are mostly single rows.


def random_part(
    terms: Sequence[RandomTerm],
    factors: Mapping[Factor, Variable],
    slopes: Mapping[Factor, Variable],
    counts: Array,
) -> RandomPart:
    """`factors` has the groupings' expressions, and `slopes` has those of the slopes."""
    found: dict[frozenset[Factor], tuple[Grouping, list[_Encoded]]] = {}
    for term in terms:
        grouping = Grouping(tuple(factors[factor] for factor in term.grouping))
        _, encoded = found.setdefault(frozenset(term.grouping), (grouping, []))
        encoded.append((term, *encode_terms(term.slopes, slopes, len(counts), term.intercept)))

    def effects(item: tuple[Grouping, list[_Encoded]]) -> int:
        return item[0].size * sum(term.intercept + len(names) for term, _, names in item[1])

    groupings, columns = list[Grouping](), list[RandomColumn]()
    products: list[Sequence[Sequence[Part]]] = []
    for grouping, encoded in sorted(found.values(), key=effects, reverse=True):
        for term, encoding, names in encoded:
            products, first = [*products, *encoding.products], len(columns)
            for name in [*[None] * term.intercept, *names]:
                start = first if term.correlated else len(columns)
                columns.append(RandomColumn(name, len(groupings), start))
        groupings.append(grouping)
    random = RandomPart(groupings, columns, slopes, Encoding(products, len(counts)), counts)
    check_columns(random)
    return random


_Encoded = tuple[RandomTerm, Encoding, list[str]]


def check_columns(random: RandomPart) -> None:
    names = [random.name_of(at) for at in range(len(random.columns))]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"The random effect ({repeated[0]}) is in two terms. A term such as (x | g) includes "
            "an intercept. For a slope that is not correlated with it, write (x || g) alone."
        )
    count = sum(at + 1 - column.first for at, column in enumerate(random.columns))
    if count > MAX_VARIANCE_PARAMETERS:
        raise ValueError(
            f"The random terms have {count} standard deviations and correlations, past the limit "
            f"of {MAX_VARIANCE_PARAMETERS}. Use fewer random slopes, or drop their correlations by "
            "writing || in place of |."
        )
    for at, values in zip(np.flatnonzero(random.is_slope), random.slopes, strict=True):
        if not np.isfinite(values).all() or np.ptp(values) <= 4e-16 * np.abs(values).max():
            raise ValueError(
                f"The random slope ({names[at]}) is constant or infinite in the rows used. Remove "
                "it."
            )


def about_random_part(design: Design) -> Iterator[Notice]:
    """Refuse groupings that cannot be fitted, and warn of doubtful ones."""
    random = design.random
    assert random is not None
    for number, grouping in enumerate(random.groupings):
        has_intercept = not random.is_slope[random.owners == number].all()
        yield from _about_labels(grouping, design.rows)
        yield from _about_size(design, grouping, has_intercept)
        if has_intercept:
            yield from _about_fixed_terms(design, grouping)
    for at, values in zip(np.flatnonzero(random.is_slope).tolist(), random.slopes, strict=True):
        grouping = random.groupings[random.owners[at]]
        if is_constant_within(values, grouping.groups):
            yield Notice(
                f"The random slope ({random.name_of(at)}) cannot be estimated within groups, as "
                f"its variable is constant in each {grouping.label!r}. It only lets the variance "
                f"between groups depend on that variable. Write (1 | {grouping.label}) instead, "
                "and keep the variable as a fixed term.",
                SpecificationWarning,
            )
    for a, b in combinations(random.groupings, 2):
        if a.size == b.size and is_constant_within(a.groups, b.groups):
            yield Notice(
                f"{a.label!r} and {b.label!r} divide the rows into the same groups, so only the "
                "sum of their variances can be estimated. Remove one of them.",
                SpecificationWarning,
            )


def is_constant_within(values: Array, groups: Array) -> bool:
    """Say whether some values, whose last axis is the rows, are constant within each group."""
    example = np.empty(groups.max() + 1, np.int64)
    example[groups] = np.arange(len(groups))
    return bool((values == values[..., example[groups]]).all())


def _about_labels(grouping: Grouping, rows: int) -> Iterator[Notice]:
    for variable in grouping.variables:
        is_declared = any(map(variable.factor.calls, ("C", "factor", "as__factor")))
        yield from suspect_labels(variable.levels or (), variable.label, is_declared)
        # Whole numbers have become integers, so a float level has a fraction.
        fractions = [level for level in variable.levels or () if isinstance(level, float)]
        if fractions and not is_declared:
            name = backticked(variable.label) if variable.factor.is_column else variable.label
            text = (
                f"{variable.label!r} comes after | as a grouping, but it looks continuous: it has "
                f"{variable.size:,} values, such as {fractions[0]:g}. For a slope of it that "
                f"varies between groups, write ({name} | group). If its values do label groups, "
                f"write C({name})."
            )
            if rows < _REPEATED * variable.size:
                raise ValueError(text)
            yield Notice(text, SpecificationWarning)


def _about_size(design: Design, grouping: Grouping, has_intercept: bool) -> Iterator[Notice]:
    label, response, family = grouping.label, design.response, design.family
    if grouping.size == 1:
        raise ValueError(
            f"{label!r} has only one group in the rows used, so there is no variation between "
            "groups to estimate. Remove its random term."
        )
    if grouping.size < _FEW_GROUPS:
        yield Notice(
            f"{label!r} has only {grouping.size} groups, so their standard deviation is poorly "
            "determined, and so are the intercept and any term that is constant within groups."
        )
    # Counts have a known variance, so they can tell a group's effect from a row's.
    if not (has_intercept and family.fits_any_row(response)):
        return
    if grouping.size == design.rows and not family.has_scale:
        raise single_rows(label, "a binary response")
    if design.rows >= _REPEATED * grouping.size and is_constant_within(response.y, grouping.groups):
        raise ValueError(
            f"The response {response.name!r} is constant within each {label!r}, so the rows of a "
            "group are copies of one observation. Keep one row for each group, and remove its "
            "random term."
        )


def single_rows(label: str, rival: str) -> ValueError:
    return ValueError(
        f"{label!r} has a group for each row, so its variance cannot be told from that of {rival}. "
        "Remove its random term, or check that this column labels the groups."
    )


def _about_fixed_terms(design: Design, grouping: Grouping) -> Iterator[Notice]:
    factors = [variable.factor for variable in grouping.variables]
    for label, products in zip(design.labels, design.encoding.products, strict=True):
        variables = [design.variables[part.factor] for part in products[-1]]
        if all(variable.levels for variable in variables):
            cells = Grouping(tuple(variables))
            is_same = is_constant_within(grouping.groups, cells.groups)
            remedy = "The fixed term leaves the random one nothing to explain. Remove one of them."
        else:
            is_same = [variable.factor for variable in variables] == factors
            remedy = (
                "The fixed term is a linear trend in the groups' labels. Remove it, unless such a "
                "trend is meant."
            )
        if is_same:
            text = f"{label!r} is a fixed term, and {grouping.label!r} is also a grouping. {remedy}"
            yield Notice(text, SpecificationWarning)
