"""A table as analysts have them, and the means to compare our design with another."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from bayesglm import select

CODES = 123456789012345678 + np.arange(3)


def table(n=120, seed=0):
    """m, fm and pm are z, f and p with gaps. y has two."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "w": rng.uniform(1, 5, n),
            "k": rng.integers(0, 4, n),
            "age": rng.integers(18, 90, n),
            "p": rng.random(n) < 0.5,
            "q": rng.random(n) < 0.4,
            "f": rng.choice(list("abc"), n),
            "g": rng.choice(["u", "v"], n),
            "o": pd.Categorical.from_codes(
                rng.integers(0, 3, n), ["low", "mid", "high"], ordered=True
            ),
            "date": pd.date_range("2019-01-01", periods=n, freq="10D"),
            "unit": np.arange(n) // 30,
            "code": rng.choice(CODES, n),
        },
        index=1000 + 3 * np.arange(n),
    )
    gaps = [np.isin(np.arange(n), rng.choice(n, count, replace=False)) for count in (4, 4, 4, 2)]
    return data.assign(
        m=data.z.mask(gaps[0]),
        fm=data.f.mask(gaps[1]),
        pm=data.p.astype("boolean").mask(gaps[2]),
        y=(data.x + rng.normal(size=n)).mask(gaps[3]),
    )


def full(formula, data, **options):
    """Give the results of the model with every term, unshrunk."""
    res = select(formula, data, prior="bic", **options)
    return res.submodel(list(res.inclusion_probs.index))


def assert_same_design(ours, theirs):
    """Compare with a fit by statsmodels: rows, columns in any order, and fitted values."""
    assert list(ours.fittedvalues.index) == list(theirs.fittedvalues.index)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-8)
    assert_allclose(np.sort(ours.params), np.sort(theirs.params), atol=1e-7)


def lag(values):
    return values.shift(1)


def high(values):
    return values > np.quantile(values, 0.9)


def hinge(values):
    return np.where(values > 0, values, 0)
