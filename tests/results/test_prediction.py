import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, simulated
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

from bayesglm import select


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ a", "y ~ a + f"])
def test_one_row(family, formula):
    data = simulated(family)
    res = select(formula, data, family)
    for row in (data.iloc[[5]], data.iloc[5], data.iloc[5].to_dict()):
        assert res.predict(row).shape == (1,) and res.predict(row).iloc[0] == pytest.approx(
            res.fittedvalues[5]
        )
        assert len(res.get_prediction(row).summary_frame()) == 1
    assert (
        res.predict(data[:0]).shape == (0,) and res.get_prediction(data[:0]).summary_frame().empty
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_missing_values_give_nan_on_the_callers_index(family):
    data = simulated(family)
    res, new = select("y ~ bs(a, df=4) + f", data, family), data.head(4).set_axis(list("zzxy"))
    new.iloc[1, 0], new.iloc[2, 4], new["y"] = np.nan, None, np.nan
    frame = res.get_prediction(new).summary_frame()
    assert frame.index.equals(new.index) and frame.isna().sum(axis=1).tolist() == [0, 6, 6, 0]
    assert_allclose(res.predict(new), res.fittedvalues[:4] * [1, np.nan, np.nan, 1])
    assert res.predict(new.assign(a=None)).isna().all()


def test_levels_are_matched_by_label():
    data = simulated().assign(i=np.resize([1, 5, 9, 9], 80))
    res, new = (
        select("y ~ a*f + C(i)", data, always=["f", "C(i)"]),
        data.query("f != 'u' and i > 1"),
    )
    for changed in (new, new.assign(f=pd.Categorical(new.f, list("zwvu")), i=new.i * 1.0)):
        assert_allclose(res.predict(changed), res.fittedvalues[new.index])
    with pytest.raises(ValueError, match="'f' has the level 'x'"):
        res.predict(new.assign(f="x"))
    a = new.a  # noqa: F841
    with pytest.raises(ValueError, match="no column 'a'"):
        res.predict(new.drop(columns="a"))
    with pytest.raises(ValueError, match="was numeric"):
        res.predict(new.assign(a="high"))


def test_exposure_is_never_silently_one(insurance):
    named = select("Claims ~ Group + Age", insurance, "poisson", exposure="Holders")
    given = select(
        "Claims ~ Group + Age", insurance, "poisson", exposure=insurance.Holders.to_numpy()
    )
    doubled, bare = (
        insurance.assign(Holders=2 * insurance.Holders),
        insurance.drop(columns="Holders"),
    )
    assert_allclose(named.predict(doubled), 2 * named.fittedvalues)
    assert_allclose(given.predict(bare, exposure=doubled.Holders), 2 * named.fittedvalues)
    assert_allclose(named.predict(exposure=1) * insurance.Holders, given.predict())
    with pytest.raises(ValueError, match="no column 'Holders'"):
        named.predict(bare)
    with pytest.raises(ValueError, match="Pass exposure="):
        given.get_prediction(insurance)
    with pytest.raises(ValueError, match="must be positive"):
        named.predict(bare, exposure=0)


def test_observation_weights_widen_only_the_observation():
    data = simulated().assign(w=np.resize([1.0, 2.0], 80))
    res = select("y ~ a + b", data, var_weights="w", prior="bic").submodel(["a"])
    want = res.to_statsmodels().get_prediction(weights=data.w.to_numpy()).summary_frame()
    assert_allclose(
        res.get_prediction(data).summary_frame().drop(columns="mean_se"),
        want.drop(columns="mean_se"),
        atol=1e-6,
    )


def test_a_design_given_directly():
    data = simulated("binomial")
    res = select("y ~ a + b", data, "binomial")
    X = np.column_stack([np.ones(80), data.a, data.b])
    assert_allclose(res.predict(X, transform=False, which="linear"), X @ res.params)
    with pytest.raises(ValueError, match="must be the design"):
        res.predict(X[:, 1:], transform=False)


def test_the_callers_variables_may_be_gone():
    def fit():
        cut, knots = 0.3, [0.0]

        def bend(x):
            return np.maximum(x, cut)

        res = select(
            "y ~ bend(a) + I(b > cut) + bs(c, knots=knots)", simulated(), model_prior="uniform"
        )
        knots[0] = 0.5
        return res

    res, new = fit(), simulated().head()
    assert_allclose(res.predict(new), res.fittedvalues.head())
    assert pickle.loads(pickle.dumps(res)).predict(new).equals(res.predict(new))


def test_memory_is_bounded():
    res, new = (
        select("y ~ (a + b + c + d)^2", simulated("poisson"), "poisson", heredity="none", n_jobs=1),
        simulated(n=30_000),
    )
    res.predict(new.head())
    tracemalloc.start()
    found = res.predict(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6  # Rows times models would be 250 MB for each array.
    assert_allclose(found.tail(), res.predict(new.tail()))


def test_a_poisson_mean_far_outside_the_data_is_flagged():
    res = select("y ~ a + c", simulated("poisson"), "poisson")
    with pytest.warns(EstimationWarning, match="first at index 1") as caught:
        found = res.predict({"a": [0, 0], "c": [1, 500]})
    assert np.isfinite(found).all() and caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("extra", [0, 60])
def test_exact_columns_that_barely_differ(extra):
    """Models with both have vast coefficients, which cancel only while the two stay together."""
    rng, data = np.random.default_rng(0), simulated(n=50)[["a", "b", "y"]]
    data = data.assign(copy=(data.a + 1 / 3).round(6), a=data.a.round(6))
    data = data.join(pd.DataFrame(rng.normal(size=(50, extra))).add_prefix("x"))
    data["copy"] += 1e-6 * rng.integers(2, size=50)
    data[["a", "copy"]] *= 1 + np.pi / 1e4  # So that their digits no longer show the rounding.
    res = select("y ~ .", data.eval("y = y + a"), max_terms=3, seed=0)
    assert (abs(res.predict(data)) < 10).all()
    with pytest.warns(UserWarning, match="all but aliased"):
        assert abs(res.predict(data[:1].eval("copy = copy + 1")).item()) > 100
