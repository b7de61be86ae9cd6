"""One model, handed to statsmodels, fits and predicts as statsmodels' own does."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import simulated
from numpy.testing import assert_allclose

from bayesglm import select


@pytest.mark.parametrize(
    "options",
    [{"var_weights": "w"}, {"freq_weights": "w", "offset": "c"}, {"scale": 2.0}, {}],
    ids=str,
)
def test_to_statsmodels_for_gaussian_data(options):
    data = simulated().assign(w=np.resize([1, 2], 80), b=lambda d: d.b.where(d.index != 4))
    fit, rows = (
        select("y ~ a + b + f", data, **options).submodel(["f", "a"]).to_statsmodels(),
        data.dropna(),
    )
    vectors = {role: rows[name] for role, name in options.items() if role != "scale"}
    want = sm.GLM.from_formula("y ~ a + f", rows, **vectors).fit(scale=options.get("scale"))
    assert_allclose(
        [fit.params, fit.bse], [want.params[fit.params.index], want.bse[fit.params.index]]
    )
    assert fit.fittedvalues.index.equals(rows.index)


def test_to_statsmodels_and_residuals_for_counts(insurance):
    insurance["Rest"] = insurance.Holders - insurance.Claims
    for left, family, exposure in (
        ("Claims", sm.families.Poisson(), insurance.Holders),
        ("Claims + Rest", sm.families.Binomial(), None),
    ):
        sub = select(
            left + " ~ Group + Age", insurance, family, exposure=exposure, prior="aic"
        ).submodel("best")
        want = sm.GLM.from_formula(
            left + " ~ Group + Age", insurance, family=family, exposure=exposure
        ).fit()
        assert sub.to_statsmodels().llf == pytest.approx(want.llf)
        assert_allclose(sub.resid_pearson, want.resid_pearson, atol=0.03)


def test_to_statsmodels_predicts_by_name(hald):
    fit = select("y ~ .", hald).submodel(["x1", "x2", "x3", "x4"]).to_statsmodels()
    want = sm.OLS.from_formula("y ~ x1 + x2 + x3 + x4", hald).fit().fittedvalues
    assert want[0] == pytest.approx(78.5, abs=0.01)
    design = pd.DataFrame(fit.model.exog, columns=fit.params.index)
    for exog in (
        hald,
        hald.iloc[:, ::-1],
        hald.to_dict("list"),
        design.iloc[:, ::-1],
        sm.add_constant(hald[["x4", "x1", "x2", "x3"]], prepend=False),
        pd.DataFrame(fit.model.exog),
        fit.model.exog,
        None,
    ):
        assert_allclose(fit.predict(exog), want)
        assert_allclose(fit.get_prediction(exog).predicted_mean, want)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(hald.iloc[3]), want[3])
    with pytest.raises(ValueError, match="no column 'x2'"):
        fit.predict(hald.rename(columns={"x2": "other"}))


@pytest.mark.parametrize("offset", ["", " + offset(d)"])
def test_to_statsmodels_predicts_through_transforms_and_offsets(offset):
    data = simulated("poisson").assign(t=np.linspace(1, 2, 80), d=lambda frame: frame.d / 9)
    res = select("y ~ center(a) + f + b" + offset, data, "poisson", exposure="t")
    fit = res.submodel(["center(a)", "f"]).to_statsmodels()
    extra = {"offset": data.d} if offset else {}
    want = sm.GLM.from_formula(
        "y ~ center(a) + f", data, family=sm.families.Poisson(), exposure=data.t, **extra
    ).fit()
    new = data.drop(columns=["y", "b"]).iloc[[7, 3, 5]]
    new.loc[5, "a"] = np.nan
    found = fit.predict(new)
    assert list(found.index) == [7, 3, 5] and np.isnan(found[5])
    assert_allclose(found[:2], want.fittedvalues[[7, 3]])
    assert_allclose(fit.get_prediction(new[:2]).predicted_mean, want.fittedvalues[[7, 3]])
    assert_allclose(fit.predict(new[:2], exposure=2 * new.t[:2].to_numpy()), 2 * found[:2])
    with pytest.raises(ValueError, match="no column 't'"):
        fit.predict(new.drop(columns="t"))
