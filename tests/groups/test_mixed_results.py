"""Predictions, effects, tables, plots and files of mixed models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXPECTED, notes
from matplotlib import pyplot
from mixed_reference import GaussianReference, dummies, grouped
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import bayesglm
from bayesglm import select

pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")


@pytest.fixture(scope="module")
def sleep():
    data = bayesglm.datasets.load("sleepstudy")
    return select("Reaction ~ Days + I(Days^2) + (Days | Subject)", data), data


def test_gaussian_predictions_against_dense_algebra():
    data = grouped()
    one = select("y ~ x + z + (1 | g)", data, prior="unit-information").submodel(["x", "z"])
    want = GaussianReference(data.y.to_numpy(), data[["x", "z"]].to_numpy(), [dummies(data.g)], 60)
    fixed, group, between = [1, 0.5, -1], np.eye(10)[3], want.variances[:, 0]
    for label, random, effects, of_mean, of_row in [
        (3, True, group, 0, 0),
        (99, True, 0 * group, between, between),
        (3, False, 0 * group, 0, between),
    ]:
        row, d = {"x": 0.5, "z": -1, "g": label, "y": 1.5}, np.append(fixed, effects)
        found = one.get_prediction(row, random=random).summary_frame().iloc[0]
        mean, sd, cdf, _ = want.along(d, of_mean)
        assert_allclose(found[["mean", "mean_se"]], [mean, sd], atol=0.02 * sd)
        assert_allclose(
            [cdf(found.mean_ci_lower), cdf(found.mean_ci_upper)], [0.025, 0.975], atol=0.002
        )
        _, _, cdf, log_pdf = want.along(d, of_row + want.noise)
        assert_allclose(
            [cdf(found.obs_ci_lower), cdf(found.obs_ci_upper)], [0.025, 0.975], atol=0.002
        )
        assert one.log_score(row, random=random).item() == pytest.approx(log_pdf(1.5), abs=0.01)
    assert_allclose(
        [want.along(np.eye(13)[2])[2](end) for end in one.conf_int().loc["z"]],
        [0.025, 0.975],
        atol=0.003,
    )


def test_logistic_predictions_against_a_grid():
    data = grouped("binomial", groups=16, size=10, seed=3)
    res = select("y ~ (1 | g)", data, "binomial")
    successes, z = data.groupby("g").y.sum().to_numpy(), np.linspace(-5, 5, 81)
    intercept, sd = np.meshgrid(np.linspace(-2.5, 2.5, 61), np.linspace(0.02, 4, 100))
    prob = expit(intercept[..., None] + sd[..., None] * z)
    each = np.array([prob**s * (1 - prob) ** (10 - s) * np.exp(-(z**2) / 2) for s in successes])
    weights = softmax(
        np.log(each.sum(axis=3)).sum(axis=0) - np.log1p(sd**2) - intercept**2 / (8 * 160)
    )
    given = each / each.sum(axis=3, keepdims=True)
    known, effects = (
        (weights * (given * values).sum(axis=3)).sum(axis=(1, 2))
        for values in (prob, sd[..., None] * z)
    )
    assert_allclose(res.predict({"g": range(16)}), known, atol=0.004)
    assert_allclose(res.random_effects["g"].Intercept, effects, atol=0.03)
    population = prob @ softmax(-(z**2) / 2)
    mean = (weights * population).sum()
    new, every = (
        res.get_prediction({"g": "new"}, random=random).summary_frame().iloc[0]
        for random in (True, False)
    )
    assert_allclose([new["mean"], every["mean"]], mean, atol=0.002)
    assert every.mean_se == pytest.approx(
        np.sqrt((weights * (population - mean) ** 2).sum()), rel=0.05
    )
    assert new.mean_se == pytest.approx(
        np.sqrt((weights * ((prob - mean) ** 2 @ softmax(-(z**2) / 2))).sum()), rel=0.05
    )


def test_the_linear_predictor_is_the_sum_of_its_parts(sleep):
    res, data = sleep
    effects = res.random_effects["Subject"].loc[data.Subject].reset_index(drop=True)
    fixed = np.polyval(res.params[::-1], data.Days)
    assert_allclose(res.predict(data[["Days"]], random=False), fixed)
    assert_allclose(res.fittedvalues, fixed + effects.Intercept + effects.Days * data.Days)
    assert_allclose(res.resid, data.Reaction - res.predict(data))


def test_a_label_is_matched_whatever_its_type_and_a_missing_one_gives_nan(sleep):
    res, data = sleep
    labels = pd.Series([308, "308", "0308", 308.0, "new", None], dtype=object)
    found = [res.predict({"Days": 0, "Subject": [label]}).item() for label in labels]
    assert_allclose(found, [*[res.fittedvalues[0]] * 4, res.params.Intercept, np.nan])
    with pytest.raises(ValueError, match=r"no column 'Subject'.*random=False"):
        res.predict(data[["Days"]])


def test_a_row_takes_the_effects_of_the_groupings_that_know_it():
    data = grouped(groups=12).assign(
        school=lambda frame: frame.g // 2, pupil=lambda frame: frame.g % 2
    )
    res = select("y ~ x + (1 | school/pupil)", data)
    schools, pupils = (res.random_effects[name].Intercept for name in ("school", "school:pupil"))
    found = res.predict({"x": 0, "school": [2, 2, 77], "pupil": [1, 9, 1]}) - res.params.Intercept
    assert_allclose(found, [schools[2] + pupils[2, 1], schools[2], 0], atol=1e-12)


@pytest.mark.parametrize("random", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_marginal_effects_are_changes_in_the_prediction(family, random):
    data = grouped(family, groups=16, size=8).assign(flag=lambda frame: frame.w > 0)
    one = select("y ~ x + flag + (x || g)", data, family, prior="aic").submodel(["x", "flag"])
    rows = data[data.g < 3]
    found = one.get_margeff(rows, random=random).summary_frame()

    def change(name, low, high):
        return np.diff(
            [one.predict(rows.assign(**{name: x}), random=random).mean() for x in (low, high)]
        ).item()

    want = [change("x", rows.x - 0.01, rows.x + 0.01) / 0.02, change("flag", False, True)]
    assert (abs(found["mean"] - want) < 0.06 * found.sd).all()  # At least 2,000 draws.


def test_poisson_means_add_up_to_the_total():
    data = pd.read_csv(DATA / "grouseticks.csv")
    res = select("TICKS ~ cHEIGHT + (1 | BROOD)", data, "poisson", intercept_prior="flat")
    assert res.fittedvalues.sum() == pytest.approx(data.TICKS.sum(), rel=0.002)


def test_the_summary_and_the_plots(sleep):
    res, _ = sleep
    names = ["sd(1|Subject)", "sd(Days|Subject)", "cor(1,Days|Subject)", "sd(Residual)"]
    assert list(res.variance_components().index) == names
    assert "Groups (Subject): 18" in notes(res) and all(name in notes(res) for name in names)
    assert (
        "cor(1,Days" in res.summary().as_html() + res.summary().as_csv()
        and "Residual" in res.summary().as_latex()
    )
    first, second = res.plot_random_effects().axes
    effects = res.random_effects["Subject"].sort_values("Intercept")
    assert [label.get_text() for label in second.get_yticklabels()] == list(map(str, effects.index))
    assert_allclose(second.lines[0].get_xdata(), effects.Days)
    assert first.get_title() == "Intercept" and len(res.plot_diagnostics().axes) > 1
    pyplot.close("all")


@pytest.mark.parametrize(
    ("random", "loglik"),  # From lmer, with REML = FALSE.
    [
        ("(Days | Subject)", -875.9697),
        ("(Days || Subject)", -876.0016),
        ("(1 | Subject) + (1 | factor(Days))", -897.0393),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_to_statsmodels(sleep, random, loglik):
    data = sleep[1]
    one = select(f"Reaction ~ Days + {random}", data, prior="aic").submodel("best")
    fit = one.to_statsmodels()
    assert type(fit.model).__name__ == "MixedLM" and fit.llf == pytest.approx(loglik, abs=0.01)
    assert_allclose(fit.predict(data[["Days"]]), 251.4051 + 10.46729 * data.Days, rtol=1e-5)


def test_what_statsmodels_cannot_fit_is_refused():
    for family, options in (("poisson", {}), ("gaussian", {"var_weights": "t"})):
        with pytest.raises(ValueError, match=r"MixedLM cannot fit.*prior='aic'"):
            select("y ~ x + (1 | g)", grouped(family), family, **options).submodel(
                "best"
            ).to_statsmodels()


def test_a_plain_model_says_that_it_has_no_random_effects(hald):
    res = select("y ~ x1", hald)
    assert not hasattr(res, "random_effects")
    for call in (
        res.variance_components,
        res.plot_random_effects,
        lambda: res.predict(random=False),
    ):
        with pytest.raises(ValueError, match=r"\(1 \| group\)"):
            call()


@pytest.mark.filterwarnings("ignore:The log mean")
def test_saving_and_pickling(tmp_path):
    data = grouped("poisson").assign(
        day=lambda frame: pd.Timestamp("2020") + pd.to_timedelta(frame.h, "D")
    )
    res = select(
        "y ~ x + z + (0 + center(w) | factor(g)) + (1 | day)", data, "poisson", exposure="t"
    )
    res.save(tmp_path / "file")
    for again in (bayesglm.load(tmp_path / "file"), pickle.loads(pickle.dumps(res))):
        assert_allclose(
            again.predict(data.assign(g=data.g + 5)),
            res.predict(data.assign(g=data.g + 5)),
            rtol=1e-6,
        )
        assert_allclose(again.variance_components(), res.variance_components(), rtol=1e-6)
        assert again.random_effects["day"].index.equals(res.random_effects["day"].index)


def test_format_7_against_independent_values():
    res = bayesglm.load(EXPECTED / "format7" / "slopes.bayesglm")
    assert res.inclusion_probs["I(Subject % 2)"] == pytest.approx(0.172442, abs=0.01)  # groups.json
    assert res.log_bf(["Days"]) == pytest.approx(9.15207, abs=0.05)
    # lmer gives these, and the prior moves them a little.
    assert_allclose(res.predict({"Days": 9, "Subject": [308, 309]}), [430.7, 227.6], atol=3)


def test_the_unit_of_the_weights_does_not_matter():
    data = grouped()
    fits = [select("y ~ x + z + (1 | g)", data, var_weights=data.t * c) for c in (1, 1e-5)]
    assert_allclose(*(fit.inclusion_probs for fit in fits), atol=1e-6)
    assert_allclose(*(fit.variance_components().iloc[0] for fit in fits), rtol=1e-3)


def test_intervals_about_a_singular_maximum_are_those_of_the_posterior():
    data = grouped()
    data["y"] = data.x + np.random.default_rng(0).normal(size=len(data))
    data["y"] -= data.groupby("g").y.transform("mean") - data.groupby("g").x.transform("mean")
    maximum, posterior = (
        select("y ~ x + (1 | g)", data, prior=prior).submodel(["x"]).variance_components().iloc[0]
        for prior in ("aic", "unit-information")
    )
    assert maximum.ci_lower <= maximum["mean"] < 0.01
    assert maximum.ci_upper == pytest.approx(posterior.ci_upper, rel=0.02)


def test_dates_read_back_as_text_are_the_same_groups():
    data = grouped()
    data["g"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.g, "D")
    res = select("y ~ x + (1 | g)", data)
    assert_allclose(res.predict(data.assign(g=data.g.dt.strftime("%Y-%m-%d"))), res.predict(data))


def test_labels_that_look_misread_warn():
    data = grouped().assign(g=lambda d: "Q" + d.g.astype(str))
    with pytest.warns(UserWarning, match="'q1' is predicted as a new group"):
        select("y ~ x + (1 | g)", data).predict({"x": 0, "g": "q1"})
    for label, message in [("q1", "differ only in case"), ("?", "looks like a missing value")]:
        with pytest.warns(UserWarning, match=message):
            select("y ~ x + (1 | g)", data.assign(g=data.g.mask(data.index < 2, label)))


def test_small_binary_groups_under_laplaces_method_warn():
    rng, pair = np.random.default_rng(0), np.arange(300) // 2
    data = pd.DataFrame({"x": rng.normal(size=300), "pair": pair, "other": np.arange(300) % 7})
    data["y"] = rng.random(300) < expit(data.x + 3 * rng.normal(size=150)[pair])
    select("y ~ x + (1 | pair)", data, "binomial", prior="bic")
    with pytest.warns(UserWarning, match=r"2.0 outcomes.*\(1 \| pair\) alone"):
        select("y ~ x + (1 | pair) + (1 | other)", data, "binomial", prior="bic")
