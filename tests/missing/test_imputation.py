"""Sampling the missing predictors together with the models."""

import itertools
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, notes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from statsmodels.tools.sm_exceptions import ValueWarning

import bayesglm
from bayesglm import select
from bayesglm.estimators import BayesGLMClassifier

QUICK = {"missing": "impute", "seed": 0, "maxiter": 256, "mcse_tol": 0.3}


def table(n=150, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    data = pd.DataFrame({"a": a, "x": 0.6 * a + 0.8 * rng.normal(size=n)})
    data["dose"], data["visits"] = rng.lognormal(0.3 * a), rng.poisson(2, n)
    data["f"], data["flag"] = rng.choice(list("uvw"), n), rng.random(n) < expit(a)
    data["grade"] = pd.cut(a + rng.normal(size=n), [-9, -1, 1, 9], labels=["low", "mid", "high"])
    eta = 0.8 * data.x
    data["y"], data["case"] = eta + rng.normal(size=n), 1 * (rng.random(n) < expit(1.5 * eta))
    data["count"] = rng.poisson(np.exp(eta / 2) * rng.gamma(5, 0.2, n))
    return data.assign(amount=rng.gamma(3, np.exp(eta / 2)), time=rng.exponential(np.exp(-eta)))


def with_gaps(data, names, share=0.25):
    rng = np.random.default_rng(1)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in names})


FULL = table()
DATA = with_gaps(FULL, ["x", "dose", "visits", "f", "flag", "grade"])
FORMULA = "y ~ a + bs(x, df=4) + log(dose) * flag + visits + f + grade"


@pytest.fixture(scope="module")
def fitted():
    return select(FORMULA, DATA, **QUICK)


@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
def test_against_the_sum_over_all_completions(method):
    """Six rows of high weight lack a flag, and so matter, but hardly inform its distribution."""
    rng, n = np.random.default_rng(0), 400
    flag, a = np.arange(n) % 2 * 1.0, np.arange(n) // 2 % 2 * 1.0
    w = np.where(np.arange(n) < 6, 12.0, 1.0)
    y = 0.05 * flag + 0.2 * a + rng.normal(size=n)
    y[:6] = [0.9, -0.5, 1.1, -0.3, 0.7, -0.4]
    models, logs = [(), (0,), (1,), (0, 1)], []
    completions = np.array([*itertools.product([0.0, 1.0], repeat=6)])
    for completion in completions:
        X = np.column_stack([np.r_[completion, flag[6:]], a, y])
        X = (X - np.average(X, axis=0, weights=w)) * np.sqrt(w)[:, None]
        for model in models:
            fit = X[:, list(model)] @ np.linalg.lstsq(X[:, list(model)], X[:, 2], rcond=None)[0]
            left = 1 - fit @ fit / (X[:, 2] @ X[:, 2])
            logs.append((n - 1 - len(model)) * np.log1p(n) - (n - 1) * np.log1p(n * left))
    exact = softmax(np.array(logs) / 2).reshape(64, 4)
    data = pd.DataFrame({"y": y, "flag": np.where(w > 1, np.nan, flag), "a": a, "w": w})
    options = {"prior": "unit-information", "model_prior": "uniform", "var_weights": "w"}
    options["mcse_tol"] = 0.02
    res = select("y ~ flag + a", data, missing="impute", method=method, seed=0, **options)
    want = exact.sum(axis=0) @ [[0, 0], [1, 0], [0, 1], [1, 1]]
    assert 0.1 < want.min() and want.max() < 0.95
    assert_allclose(res.inclusion_probs, want, atol=4 * res.inclusion_mcse.max())
    drawn = np.mean([frame.flag[:6] for frame in res.imputations(512)], axis=0)
    assert_allclose(drawn, exact.sum(axis=1) @ completions, atol=0.1)  # Four standard errors.


def test_with_no_gaps_the_answer_is_the_plain_one():
    plain, asked = (select(FORMULA, FULL, missing=missing) for missing in ("drop", "impute"))
    pd.testing.assert_frame_equal(asked.summary_frame(), plain.summary_frame(), check_exact=True)
    assert str(asked.summary()) == str(plain.summary())
    assert asked.predict(DATA).notna().all() and plain.predict(DATA).isna().any()


def test_imputed_values_are_observed_ones_and_the_rest_are_unchanged(fitted):
    frames = fitted.imputations(3, seed=0)
    assert list(frames[0]) == ["a", "x", "dose", "visits", "f", "flag", "grade", "y"]
    assert not frames[0].equals(frames[1]) and frames[0].grade.dtype == DATA.grade.dtype
    for frame, name in itertools.product(frames, frames[0]):
        seen = DATA[name].dropna()
        assert frame[name].isin(seen).all() and (frame[name][seen.index] == seen).all()


def test_the_summary_says_what_was_imputed(fitted):
    assert fitted.nobs == 150 and "Rows imputed" in str(fitted.summary())
    assert f"dose ({DATA.dose.isna().sum()})" in notes(fitted) and "at random" in notes(fitted)


def test_every_result_is_available(fitted):
    for frame in fitted.summary_frame(conditional=True), fitted.get_margeff().summary_frame():
        assert np.isfinite(frame[["mean", "sd", "ci_lower"]]).all(axis=None)
    assert fitted.size_probs.sum() == pytest.approx(1) and len(fitted.credible_sets()) == 1
    assert len(fitted.plot_imputations().axes) == 6
    assert fitted.plot_models().axes and fitted.plot_diagnostics().axes
    assert np.isfinite(fitted.log_score(DATA)).all()
    with pytest.raises(ValueError, match="With imputed values"):
        fitted.log_bf(["a"])


def test_a_row_without_a_real_predictor_is_predicted_from_the_others():
    data = with_gaps(table(1000), ["x"])
    res = select("y ~ a + x", data, **QUICK)
    rows = pd.DataFrame({"a": 1.0, "x": [0.6, np.nan]})
    found = res.get_prediction(rows).summary_frame()
    # Given a = 1, x is normal(0.6, 0.8^2), and its slope is 0.8.
    assert_allclose(found["mean"], 0.48, atol=0.12)
    assert found.mean_se[0] < 0.08 and found.mean_se[1] == pytest.approx(0.64, rel=0.15)
    width = found.obs_ci_upper[1] - found.obs_ci_lower[1]
    assert width == pytest.approx(2 * 1.96 * np.hypot(1, 0.64), rel=0.1)
    assert res.predict(rows[1:]).item() == pytest.approx(found["mean"][1])


def test_the_same_seed_gives_the_same_result_on_any_workers_and_after_saving(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    with joblib.parallel_config("loky"):
        remote = select(FORMULA, DATA, n_jobs=2, **QUICK)
    for other in remote, bayesglm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted)):
        assert_allclose(other.inclusion_probs, fitted.inclusion_probs, atol=1e-9)
        assert_allclose(other.conf_int(), fitted.conf_int(), atol=1e-7)
        assert_allclose(other.predict(DATA[:9]), fitted.predict(DATA[:9]), atol=1e-7)


def test_a_file_of_format_8_opens():
    res = bayesglm.load(EXPECTED / "format8" / "imputed.bayesglm")
    want = pd.read_csv(EXPECTED / "format8" / "imputed.csv", index_col=0)
    assert_allclose(res.summary_frame()[want.columns], want, atol=1e-8)
    assert res.imputations(1)[0].notna().all(axis=None)


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", "gaussian", {"scale": 1.0, "always": ["x"]}),
        ("case", "binomial", {"prior": "bic"}),
        ("case", "probit", {"information": "null"}),
        ("count", "negative-binomial", {}),
        ("amount", "gamma", {"prior": "hyper-g"}),
        ("Surv(time, time < 3)", "cox", {}),
    ],
)
def test_each_family_recovers_the_slope_that_imputing_without_it_would_shrink(
    response, family, options
):
    full = table(600)
    fits = [
        select(f"{response} ~ a + x", data, family, **QUICK, **options)
        for data in (full, with_gaps(full, ["x"], 0.4))
    ]
    whole, imputed = (fit.summary_frame().loc["x"] for fit in fits)
    # Their difference has the variance that the gaps add. Ignoring y would shrink it by 40%.
    assert abs(imputed["mean"] - whole["mean"]) < min(2.5 * whole.sd, 0.25 * whole["mean"])
    assert whole.sd < imputed.sd < 2 * whole.sd
    assert np.isfinite(fits[1].resid_response).all()
    if family == "cox":
        rows = pd.DataFrame({"a": [0, 0], "x": [0.5, np.nan]})
        assert_allclose(*(fit.predict_survival(rows, [1]) for fit in fits), atol=0.04)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_variable_that_is_constant_within_groups_stays_so(family):
    rng, g = np.random.default_rng(0), np.arange(120) // 4
    z, x = rng.normal(size=30)[g], rng.normal(size=120)
    eta = 0.8 * z + 0.3 * x + 0.3 * rng.normal(size=30)[g]
    y = eta + 0.5 * rng.normal(size=120) if family == "gaussian" else rng.poisson(np.exp(eta + 1))
    gaps = (g < 8) | (np.arange(120) % 7 == 0)
    data = with_gaps(pd.DataFrame({"y": y, "z": np.where(gaps, np.nan, z), "x": x, "g": g}), ["x"])
    res = select("y ~ z + x + (1 | g)", data, family, always=["x"], **QUICK)
    frames = res.imputations(100)
    assert all((frame.groupby("g").z.nunique() == 1).all() for frame in frames[:5])
    assert_array_equal(frames[0].z[g >= 8], z[g >= 8])
    assert np.corrcoef(np.mean([frame.z for frame in frames], axis=0)[:32], z[:32])[0, 1] > 0.6
    assert abs(res.params["z"] - 0.8) < 3 * res.bse["z"] and res.inclusion_probs["z"] > 0.99
    assert np.isfinite(res.get_prediction().summary_frame()).all(axis=None)
    assert np.isfinite(res.variance_components()).all(axis=None)


def test_an_auxiliary_column_helps_and_is_no_term():
    data = with_gaps(FULL, ["x"], 0.5).assign(proxy=np.exp(FULL.x))[["y", "x", "proxy"]]
    res, gaps = select("y ~ .", data, auxiliary=["proxy"], **QUICK), data.x.isna()
    assert list(res.inclusion_probs.index) == ["x"]
    assert np.corrcoef(res.imputations(1)[0].x[gaps], FULL.x[gaps])[0, 1] > 0.9
    assert res.predict(data[["x"]]).notna().all()


def test_expressions_of_several_columns_stay_defined_and_others_keep_their_gaps():
    data = with_gaps(FULL.assign(top=FULL.x + FULL.dose), ["top", "x", "visits"])
    formula = "y ~ log(top - x) + I(x > a) + I(x - x.mean()) + I(visits.fillna(0))"
    res = select(formula, data, **QUICK)
    assert res.nobs == 150 and "visits (" not in notes(res)
    assert all((frame.top > frame.x).all() for frame in res.imputations(20))
    assert res.predict(data).notna().all()


def test_a_submodel_imputes_under_that_model():
    res = select("y ~ a + x", DATA, **QUICK)
    one, forced = res.submodel(["x"]), select("y ~ x", DATA, always=["x"], auxiliary="a", **QUICK)
    assert one.params["a"] == 0 and one.params["x"] == pytest.approx(forced.params["x"], abs=0.04)
    assert res.sensitivity(["bic"]).loc["x"].item() > 0.99
    with pytest.raises(ValueError, match="Rubin"):
        one.to_statsmodels()


def test_rows_without_a_response_are_dropped_and_the_warning_names_the_remedy():
    with pytest.warns(ValueWarning, match="missing='impute'"):
        select("y ~ a + x", DATA)
    res = select("y ~ a + x", DATA.assign(y=DATA.y.mask(DATA.index < 5)), **QUICK)
    assert res.nobs == 145


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x.shift(1)", {}, "reads other rows"),
        ("y ~ x + (x | visits)", {}, "random slope"),
        ("count ~ x", {"family": "quasipoisson"}, "needs a likelihood"),
        ("y ~ x", {"prior": "lori"}, "cannot be used with imputed"),
        ("y ~ x", {"freq_weights": np.full(150, 2)}, "Repeat the rows"),
        ("y ~ x + a", {"auxiliary": ["a"]}, "which the model uses"),
        ("y ~ x", {"auxiliary": ["b"]}, "no column 'b'"),
        ("y ~ x", {"auxiliary": ["a"], "missing": "drop"}, "need missing='impute'"),
    ],
)
def test_what_is_not_defined_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        select(formula, DATA, **QUICK | options)


def test_an_estimator_accepts_nan_when_asked_to_impute():
    X = DATA[["a", "x"]].to_numpy()
    with pytest.raises(ValueError, match="NaN"):
        BayesGLMClassifier().fit(X, DATA.case)
    model = BayesGLMClassifier(missing="impute", maxiter=256, mcse_tol=0.3, random_state=0)
    assert model.fit(X, DATA.case).score(X, DATA.case) > 0.6 and model.get_support()[1]


def test_one_gap_hardly_changes_the_groups_effects():
    data = bayesglm.datasets.load("sleepstudy")
    data.loc[0, "Days"], formula = np.nan, "Reaction ~ Days + (1 | Subject)"
    fits = select(formula, data), select(formula, data, **QUICK)
    rows = pd.DataFrame({"Days": 5, "Subject": [309, 999]})
    assert_allclose(*(fit.get_prediction(rows).summary_frame() for fit in fits), rtol=0.03)


def test_a_curved_relation_between_predictors_is_learnt():
    """Height levels off with age. A linear imputation model halves its coefficient."""
    rng = np.random.default_rng(0)
    age = 21 * rng.beta(0.7, 0.9, 600)
    height = (50 + 135 * np.sin(np.minimum(age, 17) / 17 * np.pi / 2) ** 0.7) * rng.lognormal(
        0, 0.04, 600
    )
    full = pd.DataFrame(
        {"age": age, "height": height, "y": 0.016 * height + rng.normal(0, 0.1, 600)}
    )
    res = select(
        "y ~ bs(age, df=5) + height",
        with_gaps(full, ["height"], 0.4),
        always=["bs(age, df=5)"],
        **QUICK,
    )
    assert abs(res.params["height"] - 0.016) < 3 * res.bse["height"] < 0.004


def test_a_new_level_beside_a_gap_and_a_copy_of_the_response(fitted):
    rows = FULL[:2].assign(grade=["new", "low"], x=[0, np.nan])
    assert list(fitted.predict(rows, unseen="nan").isna()) == [True, False]
    with pytest.warns(ValueWarning, match="copy of the response"):
        bayesglm.BayesGLM.from_formula(
            "y ~ x", DATA.assign(z=-DATA.y), missing="impute", auxiliary="z"
        )
