"""Mixed models' probabilities and estimates, against independent calculations and lme4."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXPECTED, assert_same
from mixed_reference import LOG_SD, GaussianReference, dummies, glm_reference, grouped
from numpy.testing import assert_allclose

import bayesglm
from bayesglm import priors, select

pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")


def read(name):
    return (
        bayesglm.datasets.load(name) if name == "sleepstudy" else pd.read_csv(DATA / f"{name}.csv")
    )


def cases(name):
    found = json.loads((EXPECTED / name).read_text())
    return pytest.mark.parametrize("case", found, ids=lambda case: case["formula"])


@cases("groups.json")
def test_defaults(case):
    res = select(case["formula"], read(case["data"]), case["family"], **case["options"])
    times, bse = 1 if case["family"] == "gaussian" else 3, pd.Series(case["bse"])
    assert (abs(res.inclusion_probs - pd.Series(case["inclusion"])) < 0.01 * times).all()
    assert res.log_bf(case["best"]) == pytest.approx(case["best_log_bf"], abs=0.05 * times)
    for name in ("params", "bse"):
        assert (
            abs(getattr(res, name)[bse.index] - pd.Series(case[name])) < 0.05 * times * bse
        ).all()
    for grouping, sd in case["sd"].items():
        assert res.variance_components()["mean"][f"sd(1|{grouping})"] == pytest.approx(sd, rel=0.05)


@cases("lme4.json")
def test_a_single_fit_under_aic_is_that_of_lme4(case):
    data = read(case["data"]).assign(row=lambda frame: frame.index)
    res = select(case["formula"], data, case["family"], prior="aic")
    terms, bse = list(res.inclusion_probs.index), np.array(case["bse"])
    one = res.submodel(terms)
    assert res.log_bf(terms) + len(bse) - 1 == pytest.approx(case["gain"], abs=0.005)
    assert (abs(one.params - case["params"]) < 0.01 * bse).all()
    # glmer's errors allow for the uncertainty of the variances, and lmer's do not.
    assert_allclose(one.bse, bse, rtol=0.005 if case["family"] == "gaussian" else 0.05)
    assert_allclose(
        sorted(one.variance_components()["mean"]), sorted(case["sds"]), rtol=0.005, atol=0.01
    )


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 | g)", {"var_weights": "t", "offset": "w"}),
        ("(1 | g)", {"scale": 2.5}),
        ("(1 | g) + (1 | h)", {}),
        ("(x || g)", {}),
    ],
)
def test_gaussian_against_dense_algebra(random, options):
    data = grouped().assign(x=lambda frame: 3 * frame.x + 1)
    res = select(f"y ~ x + z + {random}", data, prior=priors.FixedG(40), **options)
    slopes = dummies(data.g) * (data.x / np.sqrt((data.x**2).mean())).to_numpy()[:, None]
    blocks = [
        dummies(data.g),
        *{"h": [dummies(data.h)], "x": [slopes]}.get(
            random[1] if "||" in random else random[-2], []
        ),
    ]
    y, grid = (data.y - data.w * ("offset" in options)).to_numpy(), LOG_SD[:: len(blocks)]
    given = data.t if "var_weights" in options else None, options.get("scale"), grid
    base, full = (
        GaussianReference(y, data[names].to_numpy(), blocks, 40, *given)
        for names in ([], ["x", "z"])
    )
    assert res.log_bf(["x", "z"]) == pytest.approx(full.log_marginal - base.log_marginal, abs=0.02)
    one, sd = (
        res.submodel(["x", "z"]),
        np.array([full.along(d)[1] for d in np.eye(len(full.mean))[:3]]),
    )
    assert (abs(one.params - full.mean[:3]) < 0.02 * sd).all()
    assert_allclose(one.bse, sd, rtol=0.02)
    assert one.scale == pytest.approx(full.weights @ full.noise, rel=0.01)
    assert_allclose(one.random_effects["g"].Intercept, full.mean[3:13], atol=0.01)
    want = full.weights @ np.sqrt(full.variances[:, 0])
    assert one.variance_components()["mean"]["sd(1|g)"] == pytest.approx(want, rel=0.02)


@pytest.mark.parametrize("family", ["probit", "cloglog", "negative-binomial", "gamma"])
def test_other_families_against_a_grid(family):
    data = grouped(family, groups=14, size=9, seed=2)
    res = select("y ~ z + (1 | g)", data, family, prior="unit-information")
    base, full = (
        glm_reference(family, data.y.to_numpy(), x, data.g, len(data))
        for x in (None, data.z.to_numpy())
    )
    one = res.submodel(["z"])
    assert res.log_bf(["z"]) == pytest.approx(full[0] - base[0], abs=0.05)
    assert one.params.z == pytest.approx(full[1], abs=0.05 * one.bse.z)
    assert one.variance_components()["mean"].item() == pytest.approx(full[2], rel=0.05)
    assert one.hyperparameters.get("alpha", one.scale) == pytest.approx(full[3], rel=0.03)


def test_an_interval_of_a_standard_deviation_against_dense_algebra():
    data = grouped(groups=6, size=30)
    table = select(
        "y ~ x + (1 | g)", data, prior="unit-information", always="x", scale=1
    ).variance_components(0.1)
    fine = np.linspace(-4, 3, 700)
    # A huge g makes the prior on x flat, as always= does, but its inflation must be undone.
    want = GaussianReference(
        data.y.to_numpy(), data[["x"]].to_numpy(), [dummies(data.g)], 1e12, None, 1, fine
    )
    weights = want.weights * np.sqrt(1 + np.exp(2 * fine))
    ends = np.exp(np.interp([0.05, 0.95], np.cumsum(weights) / weights.sum(), fine))
    assert_allclose(
        table.loc["sd(1|g)", ["ci_lower", "ci_upper"]], ends, atol=0.12 * table.sd.iloc[0]
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_frequencies_are_repeated_rows(family):
    data = grouped(family).assign(k=np.resize([1, 3, 2], 60))
    repeated = data.loc[data.index.repeat(data.k)]
    one, other = (
        select("y ~ x + z + (x || g)", *given, family, **k)
        for *given, k in ((data, {"freq_weights": "k"}), (repeated, {}))
    )
    assert_same(one, other, 1e-3)


def test_rows_of_different_groups_are_not_pooled():
    data = grouped("binomial", size=30).assign(flag=lambda frame: frame.x > 0)
    counts = data.groupby(["g", "flag"]).y.agg(["sum", "size"]).reset_index()
    by_row = select("y ~ flag + (1 | g)", data, "binomial")
    assert_same(by_row, select("cbind(sum, size - sum) ~ flag + (1 | g)", counts, "binomial"), 1e-3)
    assert by_row.variance_components()["mean"].item() > 0.4  # The true sd is 0.9, with z's part.


def test_the_units_of_the_response_and_of_a_slope_change_no_probability():
    data = grouped()
    one, other = (
        select("y ~ x + z + (x | g)", frame)
        for frame in (data, data.assign(x=1e4 + data.x / 100, y=1e6 * data.y))
    )
    assert_allclose(one.inclusion_probs, other.inclusion_probs, atol=1e-4)
    ratios = other.variance_components()["mean"] / one.variance_components()["mean"]
    assert_allclose(ratios[["sd(x|g)", "sd(Residual)"]], [1e8, 1e6], rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "prior"), [("gaussian", "hyper-g"), ("binomial", "robust"), ("poisson", "bic")]
)
def test_sampling_agrees_with_enumeration_for_any_number_of_threads(family, prior):
    arguments, options = (
        ("y ~ x * z + w + t + (1 | g)", grouped(family), family),
        {"prior": prior, "always": "t", "seed": 0},
    )
    exact = select(*arguments, **options)
    one, two = (select(*arguments, method="mcmc", n_jobs=jobs, **options) for jobs in (1, 2))
    assert one.converged and one.inclusion_probs.equals(two.inclusion_probs)
    assert_allclose(one.inclusion_probs, exact.inclusion_probs, atol=4 * 0.01)
    assert exact.n_models == 10


def test_groups_with_no_effect_give_nearly_the_plain_answer():
    data = (
        grouped(groups=50, size=8)
        .assign(y=lambda frame: 0.12 * frame.x + frame.w)
        .drop(columns="w")
    )
    plain, mixed = (select(f"y ~ x + t{more}", data) for more in ("", " + (1 | g)"))
    assert_allclose(mixed.inclusion_probs, plain.inclusion_probs, atol=0.05)
    assert mixed.variance_components()["ci_upper"]["sd(1|g)"] < 0.4


@pytest.mark.parametrize("prior", ["ch-g", "aic"])
def test_a_level_with_no_events(prior):
    data = grouped("poisson").assign(y=lambda frame: frame.y * (frame.h > 0))
    with pytest.warns(Warning, match="Separation by 'C.h.'"):
        res = select("y ~ x + C(h) + (1 | g)", data, "poisson", prior=prior)
    assert res.fittedvalues[data.h == 0].sum() < 1.5
    assert res.fittedvalues.sum() == pytest.approx(data.y.sum(), rel=0.01)


def test_an_aliased_column_changes_no_bayes_factor():
    data = grouped("binomial")
    with pytest.warns(Warning, match="Aliased"):
        res = select("y ~ x + I(2 * x) + z + (1 | g)", data, "binomial")
    assert res.log_bf(["x", "I(2 * x)", "z"]) == pytest.approx(res.log_bf(["x", "z"]), abs=1e-3)
