"""Intervals for counts too large for a float to tell neighbouring whole numbers apart."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import bayesglm


@pytest.mark.filterwarnings("ignore:.*far outside anything fitted")
def test_a_huge_negative_binomial_count_is_like_a_gamma_variable():
    """With so many rows, the mean is known to 0.4%, which adds little to the noise of 70%."""
    rng, alpha = np.random.default_rng(0), 0.5
    y, x = rng.negative_binomial(2, 0.01, 40_000), rng.integers(0, 2, 40_000)
    family = sm.families.NegativeBinomial(alpha=alpha)
    res = bayesglm.select("y ~ x", {"y": y, "x": x}, family, exposure=np.ones(len(y)))
    exposure = np.array([1e4, 1e10, 1e20])
    found = res.get_prediction({"x": [0, 0, 0]}, exposure=exposure).summary_frame()
    want = np.outer(exposure * y.mean(), stats.gamma(1 / alpha, scale=alpha).ppf([0.025, 0.975]))
    assert_allclose(found[["obs_ci_lower", "obs_ci_upper"]], want, rtol=0.01)
