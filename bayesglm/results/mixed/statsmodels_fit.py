"""Refit a Gaussian mixed model as statsmodels' MixedLM."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ...design.design import Design
from ...design.random_terms import is_constant_within

#: statsmodels holds a dense matrix of rows by groups for each crossed or nested grouping.
_MAX_CELLS = 50_000_000


def as_mixed_lm(design: Design, covariance: Array) -> Any:
    """`covariance` is the effects' at the maximum, over the error variance, on the user's scale.

    MixedLM has independent groups, with one set of correlated effects each. Every other effect must
    be uncorrelated, and becomes one of its variance components.
    """
    from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, VCSpec

    random = design.random
    assert random is not None
    outer = (
        n
        for n, a in enumerate(random.groups)
        if all(is_constant_within(a, b) for b in random.groups)
    )
    top = next(outer, None)
    first = random.owners.tolist().index(top) if top is not None else -1
    direct = [c for c, column in enumerate(random.columns) if column.first == first]
    others = [c for c in range(len(random.columns)) if c not in direct]
    if any(random.columns[c].first != c for c in others):
        raise _refusal("correlated effects in any but the outermost grouping")
    groups = np.zeros(design.rows, np.int64) if top is None else random.groups[top]
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    found = [[np.unique(random.groups[random.owners[c]][rows]) for rows in members] for c in others]
    if (
        sum(
            len(rows) * len(levels)
            for by_group in found
            for rows, levels in zip(members, by_group, strict=True)
        )
        > _MAX_CELLS
    ):
        raise _refusal("so many crossed groups")
    Z = np.ones((len(random.columns), design.rows))
    Z[random.is_slope] = random.slopes
    names, matrices = [], []
    for c, by_group in zip(others, found, strict=True):
        labels, codes = random.groupings[random.owners[c]].index(), random.groups[random.owners[c]]
        names.append([list(map(str, labels[levels])) for levels in by_group])
        pairs = zip(members, by_group, strict=True)
        matrices.append(
            [(codes[rows, None] == levels) * Z[c, rows, None] for rows, levels in pairs]
        )
    index = design.source.index
    exog = pd.DataFrame(design.with_intercept(design.X).T, index, design.names)
    slopes = pd.DataFrame(
        Z[direct].T, index, [random.columns[c].slope or "Intercept" for c in direct]
    )
    model = MixedLM(
        pd.Series(design.response.y, index, name=design.response.name),
        exog,
        groups
        if top is None
        else np.asarray(random.groupings[top].index().to_flat_index()[groups], object),
        slopes if direct else None,
        VCSpec([random.name_of(c) for c in others], names, matrices) if others else None,
    )
    start = MixedLMParams.from_components(
        np.zeros(len(design.names)),
        covariance[np.ix_(direct, direct)],
        vcomp=np.diag(covariance)[others],
    )
    return model.fit(start, reml=False)


def _refusal(what: str) -> ValueError:
    return ValueError(
        f"statsmodels' MixedLM cannot fit {what}. For maximum-likelihood estimates, fit with "
        "prior='aic' and take the submodel."
    )


def check_mixed_lm(design: Design, scale: float | None) -> None:
    if not design.family.is_conjugate:
        raise _refusal(f"the {design.family.name} family")
    if design.source.vectors or design.offsets or scale is not None:
        raise _refusal("weights, an offset or a known scale")
