"""Ordinal and multinomial models, against plain calculations, statsmodels and R."""

import json

import numpy as np
import pandas as pd
import pytest
from class_reference import FAMILIES, Posterior, classes
from helpers import DATA, EXPECTED, assert_same, notes, simulated
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from bayesglm import datasets, load, select
from bayesglm.priors import FixedG

CASES = json.loads((EXPECTED / "classes.json").read_text())
every_family = pytest.mark.parametrize("family", FAMILIES)


def data_of(case):
    name, response = case["data"], case["formula"].split()[0]
    data = datasets.load(name) if name == "wine" else pd.read_csv(DATA / f"{name}.csv")
    return data.assign(**{response: pd.Categorical(data[response], case["levels"], True)})


def assert_matches(res, case):
    want = pd.Series(case["inclusion"])
    assert_allclose(res.inclusion_probs[want.index], want, atol=0.01)
    assert res.log_bf(case["best"]) == pytest.approx(case["best_log_bf"], abs=0.05)
    if case["family"] == "ordinal":
        params = pd.Series(case["params"])
    else:
        params = pd.DataFrame(case["params"]).set_axis(case["levels"][1:], axis=1)
    assert (((res.params - params) / res.bse).loc[params.index].abs() < 0.05).all(axis=None)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["data"])
def test_the_default_prior(case):
    assert_matches(select(case["formula"], data_of(case), case["family"]), case)


@pytest.mark.parametrize("case", CASES[:2], ids=lambda case: case["family"])
def test_format_9(case):
    res, data = load(EXPECTED / "format9" / f"{case['family']}.bayesglm"), data_of(case)
    assert_matches(res, case)
    assert list(res.predict(data)) == case["levels"]
    assert_allclose(
        res.log_score(data), select(case["formula"], data, case["family"]).log_score(data), atol=0.1
    )


@every_family
def test_always_and_an_offset_against_a_plain_laplace_approximation(family):
    data = classes().assign(o=lambda frame: frame.c / 2 * (family != "multinomial"))
    offset = None if family == "multinomial" else "o"
    res = select("y ~ a + b + c", data, family, prior=FixedG(20), always=["b"], offset=offset)
    base, (full, mode, covariance) = (
        Posterior(
            family, data.y, data[free].to_numpy(), data[["b"]].to_numpy(), 20, data.o.to_numpy()
        ).laplace()
        for free in ([], ["a", "c"])
    )
    assert res.log_bf(["a", "c"]) == pytest.approx(full - base[0], abs=0.01)
    one = res.submodel(["a", "c"])
    found, sd = (np.ravel(values.loc[["a", "c"]]) for values in (one.params, one.bse))
    assert_allclose(found, mode[-len(found) :], atol=0.005)
    assert_allclose(sd, np.sqrt(np.diag(covariance))[-len(found) :], rtol=0.01)


@every_family
def test_two_classes_give_the_binomial_answer(family):
    data, binary = simulated("binomial"), "probit" if family == "ordinal-probit" else "binomial"
    offset = None if family == "multinomial" else data.d / 3
    res = select("y ~ a * b + f", data, family, offset=offset)
    want = select(
        "y ~ a * b + f", data, binary, offset=offset, information="null", intercept_prior="flat"
    )
    assert_allclose(res.inclusion_probs, want.inclusion_probs, atol=0.002)
    params = np.ravel(res.params) if offset is None else np.append(-res.thresholds, res.params)
    assert_allclose(params, want.params, atol=0.005)
    assert_allclose(res.predict()[1], want.predict(), atol=0.01)


@every_family
def test_the_order_or_the_reference_changes_no_probability(family):
    data, order = classes(), [3, 1, 4, 2] if family == "multinomial" else [4, 3, 2, 1]
    res = select("y ~ a * b + f + c", data, family, always=["c"])
    other = select(f"C(y, levels={order}) ~ a * b + f + c", data, family, always=["c"])
    assert_allclose(other.inclusion_probs, res.inclusion_probs, atol=1e-7)
    assert_allclose(other.predict()[[1, 2, 3, 4]], res.predict(), atol=0.02)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@every_family
def test_single_fits_against_statsmodels(family):
    data = classes()
    res, X = select("y ~ a + b", data, family, prior="aic"), data[["a", "b"]]
    one, counts = res.submodel(["a", "b"]), data.y.value_counts()
    if family == "multinomial":
        want = MNLogit(data.y, X.assign(one=1)[["one", "a", "b"]]).fit(disp=False)
        params, bse = want.params, want.bse
    else:
        link = "probit" if family == "ordinal-probit" else "logit"
        want = OrderedModel(data.y, X, distr=link).fit(method="bfgs", gtol=1e-8, disp=False)
        params, bse = want.params[:2], want.bse[:2]
        assert_allclose(
            one.thresholds, want.model.transform_threshold_params(want.params)[1:-1], atol=1e-4
        )
    gain = want.llf - counts @ np.log(counts / len(data))
    assert res.log_bf(["a", "b"]) == pytest.approx(gain - one.params.loc[["a", "b"]].size, abs=1e-6)
    assert_allclose(one.params, params, atol=1e-4)
    assert_allclose(one.bse, bse, rtol=1e-3)
    twin = one.to_statsmodels()
    assert twin.llf == pytest.approx(want.llf)
    assert_allclose(twin.predict(data[["b", "f", "a"]]), want.predict(), atol=1e-4)


@pytest.mark.parametrize(
    ("family", "want"),
    [
        ("ordinal", [-1.62349, 1.51280, 4.22705, 6.08615, 3.06189, 1.83343, 1.13478, 21.43908]),
        (
            "ordinal-probit",
            [-0.92633, 0.88935, 2.46733, 3.53636, 1.79987, 1.04811, 0.66303, 21.86633],
        ),
    ],
)
def test_a_random_intercept_against_clmm(family, want):
    """The thresholds, slopes, sd and gain in log-likelihood from R's clmm, with nAGQ=20."""
    res = select(
        "rating ~ temp + contact + (1 | judge)", datasets.load("wine"), family, prior="aic"
    )
    one = res.submodel(terms := ["temp", "contact"])
    found = [
        *one.thresholds,
        *one.params,
        *one.variance_components()["mean"],
        res.log_bf(terms) + 2,
    ]
    assert_allclose(found, want, atol=0.003)


def test_a_new_group_is_averaged_over():
    wine = datasets.load("wine")
    res = select("rating ~ temp + (1 | judge)", wine, "ordinal")
    new, judges = wine[:1].assign(judge=99), wine.drop_duplicates("judge")
    assert_allclose(res.predict(new), res.predict(new, random=False), atol=1e-9)
    assert_allclose(res.predict(new).iloc[0], res.predict(judges).mean(), atol=0.03)
    spread = [res.get_prediction(new, random=random).se_mean.iloc[0, 0] for random in (True, False)]
    assert spread[0] > 1.2 * spread[1]
    effects = res.random_effects["judge"].Intercept
    assert_allclose(res.predict(judges, which="linear"), effects)  # Every first row is cold.
    change = res.predict(wine.assign(temp="warm")) - res.predict(wine.assign(temp="cold"))
    assert_allclose(res.get_margeff().summary_frame()["mean"], change.mean(), atol=1e-6)


@every_family
def test_predictions_against_a_long_chain_where_a_class_is_separated(family):
    data = classes(45, count=3).assign(flag=lambda frame: 1.0 * (frame.y == 3) * (frame.c > 0))
    one = select("y ~ a + flag", data, family, prior=FixedG(450)).submodel(["a", "flag"])
    exact = Posterior(family, data.y, data[["a", "flag"]].to_numpy(), np.zeros((45, 0)), 450)
    draws, frame = exact.metropolis(), one.get_prediction().summary_frame(0.2)
    assert_allclose(frame["mean"], draws.mean(axis=0).ravel(), atol=0.015)
    for end, p in ("lower", 0.1), ("upper", 0.9):
        assert_allclose(frame[f"mean_ci_{end}"], np.quantile(draws, p, axis=0).ravel(), atol=0.03)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_many_rows_need_only_the_normal_approximation(family):
    data = classes(3000, count=3)
    one = select("y ~ a + b", data, family, prior="aic").submodel(["a", "b"])
    assert_allclose(one.predict(data[:50]), one.to_statsmodels().predict(data[:50]), atol=0.002)


@every_family
def test_a_class_with_one_row_and_an_unused_class(family):
    data = classes()
    data.loc[data.a.idxmax(), "y"] = 7
    res = select("y ~ a + b + c", data.assign(y=pd.Categorical(data.y, range(9), True)), family)
    assert list(res.predict()) == [1, 2, 3, 4, 7] and 0.5 < res.predict()[7].sum() < 2.5
    assert res.inclusion_probs["a"] > 0.9 and np.isfinite(res.conf_int()).all(axis=None)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_classes_that_can_all_be_separated(family):
    data = classes(45).assign(y=lambda frame: np.digitize(frame.a, [-0.5, 0.5]))
    data["a"] += data.y
    with pytest.warns(PerfectSeparationWarning, match="told apart without error"):
        res = select("y ~ a + b + c", data, family)
    assert res.inclusion_probs["a"] > 0.999 and res.log_score(data).min() > -0.5
    assert "Separation by 'a'" in notes(res)


def with_a_wide_gap():
    """The two upper classes overlap, which fixes the slope, and the lowest is far below them."""
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1, 2], 20)
    return pd.DataFrame({"y": y, "a": np.array([-20, 0, 1.5])[y] + rng.normal(size=60)})


@pytest.mark.parametrize("family", FAMILIES[:2])
def test_a_threshold_in_a_wide_gap_against_quadrature(family):
    data, g = with_a_wide_gap(), 1e4
    res = select("y ~ a", data, family, prior=FixedG(g))
    want = []
    for X in data[["a"]].to_numpy(), np.zeros((60, 0)):
        exact = Posterior(family, data.y, X, np.zeros((60, 0)), g)
        want.append(exact.over_two_thresholds(np.linspace(0.05, 6, 60)))
    assert res.log_bf(["a"]) == pytest.approx(want[0] - want[1], abs=0.3)
    middle = (data.a[data.y == 0].max() + data.a[data.y > 0].min()) / 2
    assert res.thresholds.iloc[0] / res.params.a == pytest.approx(middle, abs=1)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("family", FAMILIES[:2])
def test_every_fit_converges_with_gaps_of_any_width(family):
    rng = np.random.default_rng(0)
    for n in [20, 60, 1000] * 4:
        y, means = np.arange(n) % 5, rng.choice([1, 3, 8, 15, 40], 5).cumsum()
        data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(y=y)
        res = select("y ~ .", data.assign(a=data.a + means[y]), family, prior=FixedG(100 * n))
        assert len(res.top_models(8)) == 8 and res.inclusion_probs.a > 0.99


@pytest.mark.parametrize(("family", "want"), [("ordinal", 54.77), ("ordinal-probit", 54.87)])
def test_a_wide_gap_with_a_random_intercept(family, want):
    """`want` is from sequential Monte Carlo on the exact likelihood, and is within about 0.1."""
    data = with_a_wide_gap().assign(group=np.arange(60) % 3)
    res = select("y ~ a + (1 | group)", data, family, prior=FixedG(1e4))
    assert res.log_bf(["a"]) == pytest.approx(want, abs=0.5)
    assert res.predict()[0][data.y == 0].mean() > 0.95


@every_family
def test_weights_aliases_and_sampling(family):
    data = classes().assign(w=np.arange(90) % 3)
    formula = "y ~ a * b + f + I(2 * a)"
    with pytest.warns(match="Aliased"):
        res = select(formula, data, family, freq_weights="w")
        assert_same(res, select(formula, data.loc[data.index.repeat(data.w)], family), 1e-6)
    sampled = res.model.fit("mcmc", seed=0)
    assert (
        abs(sampled.inclusion_probs - res.inclusion_probs) < 4 * sampled.inclusion_mcse + 1e-3
    ).all()


def test_imputing_recovers_what_dropping_rows_loses():
    full = classes(200, seed=1)
    gaps = (np.random.default_rng(0).random(200) < 0.6) & (full.y > 2)
    data, formula = full.assign(a=full.a.mask(gaps)), "y ~ a + b"
    want = select(formula, full, "ordinal")
    res = select(formula, data, "ordinal", missing="impute", seed=0, mcse_tol=0.05)
    assert (abs(res.params - want.params) < want.bse).all() and (res.bse > want.bse).all()
    assert_allclose(res.thresholds, want.thresholds, atol=0.2)
    filled = np.mean([frame.a[gaps].mean() for frame in res.imputations(20, seed=0)])
    assert filled == pytest.approx(full.a[gaps].mean(), abs=0.25)
    assert_allclose(res.predict(data).sum(axis=1), 1)


def test_equal_copies_pool_to_the_complete_answer():
    data = classes()
    copies = [data.assign(a=data.a + 1e-6 * step * (data.index == 0)) for step in range(3)]
    assert_same(
        select("y ~ a + b", copies, "multinomial"), select("y ~ a + b", data, "multinomial"), 1e-4
    )
