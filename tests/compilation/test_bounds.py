"""Small, awkward problems that reach every compiled kernel.

`make bounds-check` runs them with numba checking each index.
"""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import OTHER_RESPONSES, SLAB, fit, simulated, with_sets
from numpy.testing import assert_allclose

from bayesglm import priors, select
from bayesglm.fitting.aliasing import _find_basis

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
TERMS = "a*b + f + c + twin + d"


def awkward(family, rows):
    """With an aliased column, and where it can be a level that separates."""
    data = simulated(family, rows).assign(twin=lambda frame: frame.a - frame.c)
    return data if family in ("gaussian", "gamma") else data.assign(y=data.y * (data.f != "u"))


def use(res, data):
    frame = res.get_prediction(data.head(3)).summary_frame()
    assert np.isfinite(frame.iloc[:, [0, 2]]).all(axis=None) and "P(incl)" in str(res.summary())


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="needs NUMBA_BOUNDSCHECK=1")
def test_indices_are_really_checked():
    with pytest.raises(IndexError):
        _find_basis(np.eye(3), np.zeros(3), 3, np.empty((1, 1)), np.empty(1, np.int64))


@pytest.mark.parametrize(
    ("family", "rows", "options"),
    [
        ("gaussian", 9, {}),
        ("gaussian", 40, {"always": ["d"], "max_terms": 3}),
        ("gaussian", 6, {"prior": "maruyama-george"}),
        ("binomial", 45, {"always": ["d"]}),
        ("binomial", 45, {"information": "model"}),
        ("probit", 45, {"heredity": "weak"}),
        ("poisson", 1100, {}),
        ("poisson", 40, {"intercept": False, "information": "model", "always": ["d"]}),
        ("negative-binomial", 45, {"always": ["d"]}),
        ("gamma", 40, {"intercept": False}),
        ("cox", 60, {"always": ["d"]}),
        ("cox", 60, {"prior": "bic"}),
    ],
)
def test_both_searches(family, rows, options):
    data = awkward(family, rows)
    exact, sampled = (
        fit(TERMS, data, family, method=method, seed=0, **options)
        for method in ("enumerate", "mcmc")
    )
    assert_allclose(sampled.inclusion_probs, exact.inclusion_probs, atol=4 * 0.01)
    use(exact, data)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_more_terms_than_rows(family):
    data = awkward(family, 40)
    data = data.join(pd.DataFrame(np.random.default_rng(0).normal(size=(40, 110))).add_prefix("x"))
    res = fit(". + a:b", data, family, seed=0, maxiter=1000)
    assert res.cov_params(column=["a", "x1"]).shape == (2, 2)
    use(res, data)


@pytest.mark.parametrize(
    ("family", "random"),
    [("gaussian", "(a || g) + (1 | h)"), ("poisson", "(1 | g)"), ("binomial", "(1 | g/h)")],
)
def test_random_effects(family, random):
    data = awkward(family, 60).assign(g=np.arange(60) // 5, h=np.arange(60) % 3)
    use(fit(f"a + c + twin + f + {random}", data, family, always=["a"], prior="bric"), data)


@pytest.mark.parametrize(("left", "family", "more"), OTHER_RESPONSES)
def test_classes_and_sets(left, family, more):
    use(
        select(f"{left} ~ a + f + I(2 * a) + c{more}", with_sets(), family, always=["c"]),
        with_sets(),
    )


@pytest.mark.parametrize("rows", [6, 40])
@pytest.mark.parametrize(
    "prior", [SLAB, priors.SpikeSlab(1, lower={"a": 0}, intercept_sd=5, sigma0=1, nu=1), "lori"]
)
def test_independent_priors(prior, rows):
    data = awkward("gaussian", rows)
    use(fit(TERMS, data, "gaussian", prior=prior, always=["d"], seed=0, maxiter=2000), data)
