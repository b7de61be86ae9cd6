"""Columns that differ only by rounding, and terms that add nothing to the base model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import DATA, SLAB, assert_same, fit, notes, simulated
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import CollinearityWarning, EstimationWarning

import bayesglm
from bayesglm import BayesGLM, select
from bayesglm.model_priors import Bernoulli, BySize

quiet = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.CollinearityWarning")


def six_digits(values):
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values)


STORED = {"six digits": six_digits, "float32": np.float32, "decimals": lambda x: np.round(x, 5)}


def with_relations(data, stored):
    exact = data.assign(inch=data.a / 2.54 + 7, total=data.a + data.b - 2 * data.c)
    names = ["a", "b", "c", "inch", "total"]
    return exact, exact.assign(**{name: stored(exact[name]) for name in names})


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"always": ["b", "c"]}),
        ("gaussian", {"prior": "maruyama-george"}),
        ("poisson", {}),
        ("binomial", {"information": "null"}),
        ("cox", {}),
    ],
)
def test_rounded_relations_give_what_exact_ones_do(stored, family, options):
    exact, rounded = with_relations(simulated(family), STORED[stored])
    terms = "a + b + c + inch + total"
    with pytest.warns(CollinearityWarning, match="'inch', 'total'"):
        want = fit(terms, exact, family, **options)
    with pytest.warns(CollinearityWarning, match="rounding of the data: 'inch', 'total'"):
        res = fit(terms, rounded, family, **options)
    assert_same(res, want, 2e-4)  # The data differ by up to 5e-5 of an sd.
    with pytest.warns(EstimationWarning, match="cannot determine"):
        res.predict(rounded.assign(inch=rounded.inch + 1))
    assert_allclose(res.predict(rounded), want.predict(exact), rtol=2e-3, atol=1e-3)


@quiet
def test_the_exact_column_may_come_second_or_be_transformed():
    data = simulated().assign(e=lambda frame: np.exp(frame.a))
    data = data.assign(short=six_digits(data.e), other=six_digits(3 * data.e))
    for terms in ("short + e", "log(short) + log(other)", "short:f + other:f"):
        res = select(f"y ~ {terms}", data, heredity="none")
        first, second = terms.split(" + ")
        assert res.log_bf([first, second]) == pytest.approx(res.log_bf([first]), abs=1e-9)


@quiet
def test_wide_genotypes_predict_as_well_rounded_as_exact():
    """Copies are equal in the fitted rows but for their centres, and part in some new ones."""
    rng = np.random.default_rng(0)
    alleles = np.repeat(rng.binomial(2, 0.3, (80, 30)), 4, axis=1).astype(float)
    alleles[60:] = np.where(rng.random((20, 120)) < 0.1, 2 - alleles[60:], alleles[60:])
    X = alleles - alleles.mean(axis=0) * rng.uniform(0.9, 1.1, 120)
    y = alleles[:, 0] - alleles[:, 40] + rng.normal(size=80)
    exact, rounded = (
        BayesGLM(y[:60], columns[:60], max_terms=2).fit("enumerate")
        for columns in (X, six_digits(X))
    )
    assert_same(rounded, exact, 1e-4)


@pytest.mark.parametrize("stored", [six_digits, np.float32])
def test_raw_powers_and_longley_are_not_taken_for_rounding(stored):
    rng = np.random.default_rng(0)
    year = stored(rng.uniform(1990, 2020, 60)).astype(float)
    t = (year - 2005) / 10
    y, powers = t**3 + rng.normal(size=60), np.column_stack([year, year**2, year**3])
    want = sm.OLS(y, np.vander(t, 4)).fit().fittedvalues
    by_formula = select("y ~ x + I(x**2) + I(x**3)", {"x": year, "y": y}, prior="bic")
    for res in (by_formula, BayesGLM(y, powers, prior="bic").fit()):
        whole = res.submodel(list(res.inclusion_probs.index))
        assert_allclose(whole.fittedvalues, want, atol=1e-5)
    longley = sm.datasets.longley.load_pandas()
    X = stored(longley.exog.to_numpy() / 1000).astype(float)
    res = BayesGLM(longley.endog, X, prior="bic").fit()
    want = sm.OLS(longley.endog, sm.add_constant(X)).fit().params
    assert_allclose(res.submodel(list(res.inclusion_probs.index)).params, want, rtol=1e-6)


@quiet
def test_a_cubic_keeps_its_answer_beside_a_rounded_copy():
    data = simulated().assign(year=1990 + np.arange(80) % 30)
    data["copy"] = six_digits(2.54 * data.a)
    terms = ["a", "year", "I(year ** 2)", "I(year ** 3)"]
    res, want = (select("y ~ " + " + ".join(more + terms), data) for more in (["copy"], []))
    assert res.log_bf(["copy", *terms]) == pytest.approx(want.log_bf(terms), abs=1e-4)


@pytest.fixture
def schools():
    data = simulated(n=120).assign(school=np.arange(120) // 12)
    return data.assign(size=np.random.default_rng(1).normal(size=10)[data.school])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "mcmc", "seed": 0},
        {"model_prior": BySize(lambda size: 0.5**size)},
        {"prior": "lori", "seed": 0, "mcse_tol": 0.05},
        {"prior": SLAB, "seed": 0, "mcse_tol": 0.05},
    ],
    ids=["enumerate", "mcmc", "by size", "lori", "slab"],
)
def test_a_term_within_the_base_model_is_not_estimable(schools, options, tmp_path):
    options = {"always": ["C(school)"], **options}
    with pytest.warns(CollinearityWarning, match="Not estimable: 'size'") as caught:
        res = select("y ~ C(school) + size + a + c", schools, **options)
    want = select("y ~ C(school) + a + c", schools, **options)
    res.save(tmp_path / "saved")
    assert len(caught) == 1
    for found in (res, bayesglm.load(tmp_path / "saved"), pickle.loads(pickle.dumps(res))):
        assert found.inclusion_probs["size"] == found.prior_inclusion_probs["size"] == 0
        assert_allclose(found.inclusion_probs.drop("size"), want.inclusion_probs, atol=1e-9)
        assert (found.best_model, found.median_model) == (want.best_model, want.median_model)
        assert "size not estimable" in notes(found)
    assert np.isnan(res.inclusion_bf["size"]) and not res.joint_inclusion()["size"].any()
    assert res.summary_frame(conditional=True).loc["size"].isna()[["mean", "median"]].all()
    with pytest.warns(EstimationWarning, match="effect of 'size' is NaN"):
        assert np.isnan(res.get_margeff().summary_frame().loc["size", "mean"])


@quiet
def test_priors_that_counted_such_a_term_still_serve(schools):
    def probs(terms, prior):
        res = select("y ~ C(school) + " + terms, schools, always=["C(school)"], model_prior=prior)
        return res.inclusion_probs[["a", "c"]]

    given = Bernoulli({"size": 0.5, "a": 0.2, "c": 0.7}), BySize([4, 3, 2, 1])
    meant = Bernoulli({"a": 0.2, "c": 0.7}), BySize([4, 3, 2])
    for with_size, without in zip(given, meant, strict=True):
        assert_allclose(probs("size + a + c", with_size), probs("a + c", without))


@quiet
def test_its_interactions_stay_and_the_plots_say_which_terms_are_not_in_doubt(schools):
    res = select("y ~ C(school) + size * a", schools, always=["C(school)"])
    want = select("y ~ C(school) + a + size:a", schools, always=["C(school)"])
    assert_allclose(res.inclusion_probs.drop("size"), want.inclusion_probs)
    labels = [text.get_text() for text in res.plot_forest().axes[0].texts]
    assert labels[:10] == ["always"] * 9 + ["not estimable"]
    assert [text.get_text() for text in res.plot_inclusion().axes[0].texts] == ["not estimable"]
    assert "size" not in [tick.get_text() for tick in res.plot_models().axes[0].get_yticklabels()]


def test_a_matching_variable_is_not_estimable_within_strata():
    infert = pd.read_csv(DATA / "infert.csv")
    with pytest.warns(CollinearityWarning, match="Not estimable: 'age', 'parity'"):
        res = select("Surv(1, case) ~ age + parity + spontaneous + strata(stratum)", infert, "cox")
    assert res.best_model == res.median_model == ("spontaneous",)
