"""AICc, against the weights of MuMIn's dredge and against its formula."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import DATA, EXPECTED, assert_same, eight_rows, simulated

from bayesglm import datasets, load, select
from bayesglm.priors import AICc, FixedG

CASES = json.loads((EXPECTED / "dredge.json").read_text())


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']}-{case['family']}")
def test_the_weights_of_dredge(case):
    path = DATA / f"{case['data']}.csv"
    data = pd.read_csv(path) if path.exists() else datasets.load(case["data"])
    options = case["options"] | {"prior": "aicc", "model_prior": "uniform"}
    res = select(case["formula"], data, case["family"], **options)
    top = res.top_models(100)
    assert len(top) == len(case["weights"])
    by_log_bf = top.set_index("log_bf").post_prob
    # R's gamma likelihood is not maximised over the dispersion.
    tolerance = 1e-3 if "|" in case["formula"] or case["family"] == "gamma" else 1e-6
    for name, weight in case["weights"].items():
        at = np.abs(by_log_bf.index - res.log_bf(name.split(" + ")[1:])).argmin()
        assert by_log_bf.iloc[at] == pytest.approx(weight, abs=tolerance)


@pytest.mark.parametrize("scale", [None, 2.0])
def test_the_formula_with_always_and_a_known_scale(scale):
    data = simulated(n=15)
    res = select("y ~ a + b + f", data, prior=AICc(), always=["b"], scale=scale)

    def criterion(terms):
        fit = smf.ols(f"y ~ {terms}", data).fit()
        k = len(fit.params) + (scale is None)
        return (fit.ssr / scale if scale else -2 * fit.llf) + 2 * k + 2 * k * (k + 1) / (14 - k)

    assert res.log_bf(["a", "f"]) == pytest.approx((criterion("b") - criterion("a + b + f")) / 2)


def test_frequency_weights_are_repeated_rows(tmp_path):
    data = simulated("poisson", 20).assign(w=np.arange(20) % 3 + 1)
    select("y ~ a + f", data, "poisson", prior="aicc", freq_weights="w").save(tmp_path / "saved")
    repeated = select("y ~ a + f", data.loc[data.index.repeat(data.w)], "poisson", prior="aicc")
    assert_same(load(tmp_path / "saved"), repeated, 1e-7)


def test_models_with_no_spare_row_are_left_out():
    res = select("y ~ .", eight_rows(), prior="aicc")
    assert res.size_probs[4] > 0 and not res.size_probs[5:].any()  # K = 2 + 4 is n - 2.
    with pytest.raises(ValueError, match="AICc needs two more rows"):
        select("y ~ .", eight_rows(), prior="aicc", always=list("abcdef"), scale=1)


def test_sqrt_n():
    data = simulated(n=64)
    assert_same(select("y ~ .", data, prior="sqrt-n"), select("y ~ .", data, prior=FixedG(8)))
