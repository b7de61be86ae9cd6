"""Log predictive densities, against brute force; and rows with a level that is new."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_reference import average
from helpers import EXPECTED, SLAB, fit, simulated
from numpy.testing import assert_allclose
from reference import Reference
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning

import bayesglm
from bayesglm import select
from bayesglm.numerics.averaged import log_mean


def design_of(res, rows):
    return np.array([{"Intercept": rows.a**0, **rows}[name] for name in res.params.index])


@pytest.mark.parametrize("scale", [None, 1.5])
def test_gaussian_against_brute_force(scale):
    data, new = simulated(n=30), simulated(seed=1)[:6].assign(w=[1, 2, 0.5, 1, 1, 1])
    res, want = (
        select("y ~ a + b + c", data, scale=scale),
        Reference(data, list("abc"), scale=scale),
    )
    for x, row, found in zip(
        design_of(res, new).T, new.itertuples(), res.log_score(new, weights="w"), strict=True
    ):
        loc, sd = want.along(x)
        spread = np.sqrt((sd**2 + want.noise / row.w) * (1 - 2 / want.dof))
        assert found == pytest.approx(
            np.log(want.weights @ stats.t.pdf(row.y, want.dof, loc, spread)), abs=1e-4
        )


DENSITIES = {
    "poisson": lambda y, mean, phi: stats.poisson.logpmf(y, mean),
    "negative-binomial": lambda y, mean, phi: stats.nbinom.logpmf(y, 1 / phi, 1 / (1 + phi * mean)),
    "gamma": lambda y, mean, phi: stats.gamma.logpdf(y, 1 / phi, scale=mean * phi),
    "inverse-gaussian": lambda y, mean, phi: stats.invgauss.logpdf(y, mean * phi, scale=1 / phi),
}


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("name", DENSITIES)
def test_a_known_dispersion_against_brute_force(name):
    data, new = simulated(name, n=300), simulated(name, seed=1)[:10]
    family = sm.families.NegativeBinomial(alpha=0.4) if name == "negative-binomial" else name
    res = select(
        "y ~ a + b + c", data, family, scale=0.4 if name in ("gamma", "inverse-gaussian") else None
    )
    want = average(name, data.y, data[["a", "b", "c"]], scale=0.4)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    for x, y, found in zip(design_of(res, new).T, new.y, res.log_score(new), strict=True):
        eta = (want.means @ x)[:, None] + np.outer(np.sqrt(want.covs @ x @ x), nodes)
        density = want.weights @ np.exp(DENSITIES[name](y, np.exp(eta), 0.4)) @ weights
        # The reference is not corrected for skew.
        assert found == pytest.approx(np.log(density / weights.sum()), abs=0.03)


@pytest.mark.parametrize("name", list(DENSITIES)[1:])
def test_an_unknown_dispersion_against_the_exact_posterior(name):
    """With no terms, a grid over the mean and the dispersion holds the whole posterior."""
    data, new = simulated(name, n=40), simulated(name, seed=1)[:10]
    mean, phi = np.exp(np.mgrid[-2:3:300j, -4:2:200j].reshape(2, -1, 1))
    logs = DENSITIES[name](data.y.to_numpy(), mean, phi).sum(axis=1, keepdims=True)
    if name == "negative-binomial":
        logs += np.log(phi) / 2 - np.sqrt(phi) - np.log(mean) ** 2 / (2 * len(data))
    want = special.logsumexp(
        DENSITIES[name](new.y.to_numpy(), mean, phi) + special.log_softmax(logs), axis=0
    )
    assert_allclose(select("y ~ 1", data, name).log_score(new), want, atol=0.06)  # Laplace.


@pytest.mark.parametrize("family", ["binomial", "probit", "cloglog"])
def test_a_binary_score_is_the_log_of_the_prediction(family):
    data, new = simulated(family, n=200), simulated(family, seed=1)
    data["y"], words = np.array(["no", "yes"])[data.y], np.array(["no", "yes"])[new.y]
    res = select("y ~ a*b + f", data, family)
    chance = res.predict(new)
    want = np.log(chance.where(new.y == 1, 1 - chance))
    assert_allclose(res.log_score(new.assign(y=words)), want, rtol=1e-9)
    assert_allclose(res.log_score(new.assign(y=words)[new.y == 1]), want[new.y == 1], rtol=1e-9)


def test_trials_and_remote_outcomes():
    data = simulated("binomial", n=400, effect=1).eval("n = 1 - y")
    res = select("y + n ~ a", data, "binomial", prior="unit-information").submodel(["a"])
    new = pd.DataFrame({"a": [0.5, -1, 60, 60, 1], "y": [30, 0, 0, 1, 0], "n": [20, 7, 1, 0, 0]})
    eta, z = res.get_prediction(new, which="linear"), np.linspace(-30, 30, 20_001)[:, None]
    x = eta.predicted_mean.to_numpy() + eta.se_mean.to_numpy() * z
    y, n = new.y.to_numpy(), new.n.to_numpy()
    logs = np.log(special.comb(y + n, y)) + y * special.log_expit(x) + n * special.log_expit(-x)
    want = special.logsumexp(logs + stats.norm.logpdf(z), axis=0) + np.log(0.003)
    found = res.log_score(new)
    assert_allclose(found[:4], want[:4], atol=1e-6)
    assert want[2] < -20 and np.isnan(found[4])
    shares = select(
        "y ~ a", data.assign(w=1), "binomial", prior="unit-information", var_weights="w"
    )
    rows = new[:2].eval("w = y + n").eval("y = y / w")
    assert_allclose(shares.submodel(["a"]).log_score(rows), want[:2], atol=1e-6)
    with pytest.raises(ValueError, match="no column 'w'"):
        shares.log_score(rows.drop(columns="w"))


@pytest.mark.filterwarnings("ignore:.*not whole numbers")
@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_counts_add_up_to_one_and_to_the_prediction(family):
    data = simulated(family).assign(t=np.linspace(1, 2, 80), w=1.0)
    res, counts = select("y ~ a + b", data, family, exposure="t", var_weights="w"), np.arange(250)
    rows = pd.DataFrame({"a": 0.5, "b": 0, "t": 3, "w": 2, "y": counts / 2})
    chances = np.exp(res.log_score(rows))
    assert chances.sum() == pytest.approx(1, abs=1e-6)
    assert chances @ rows.y == pytest.approx(res.predict(rows[:1]).item(), rel=1e-4)


@pytest.mark.parametrize(
    "prior", [SLAB, "lori", "maruyama-george", "pcep"], ids=lambda x: str(x)[:9]
)
def test_other_priors_agree_with_their_intervals(prior):
    res = select("y ~ a + b", simulated(), prior=prior, seed=0)
    low, high = res.get_prediction({"a": 1, "b": 0}).conf_int(obs=True, alpha=0.2).iloc[0]
    rows = pd.DataFrame({"a": 1, "b": 0, "y": np.linspace(low, high, 101)})
    assert integrate.simpson(np.exp(res.log_score(rows)), x=rows.y) == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize(("width", "distance"), [(1, 0), (1e-6, 2), (0.01, 300), (50, 1e4)])
def test_the_quadrature_finds_a_narrow_or_distant_peak(width, distance):
    found = log_mean(lambda _, x: stats.norm.logpdf(distance, x, width), np.zeros(1), np.ones(1))
    assert found == pytest.approx(stats.norm.logpdf(distance, 0, np.hypot(1, width)), rel=1e-8)


def root(x):
    return np.sqrt(x)


def test_the_response_is_read_as_it_was_fitted(tmp_path):
    data, new = (simulated("gamma", seed=seed) for seed in (0, 1))
    scaled = [
        own.assign(y=(root(own.y) - root(data.y).mean()) / root(data.y).std(ddof=0))
        for own in (data, new)
    ]
    res = select("scale(root(y)) ~ a + b", data)
    want = select("y ~ a + b", scaled[0]).log_score(scaled[1])
    assert_allclose(res.log_score(new), want)
    res.save(tmp_path / "fit")
    assert_allclose(bayesglm.load(tmp_path / "fit", {"root": root}).log_score(new), want)
    with pytest.raises(ValueError, match=r"namespace=\{'root'"):
        bayesglm.load(tmp_path / "fit").log_score(new)
    with pytest.raises(ValueError, match="no longer gives the values"):
        bayesglm.load(tmp_path / "fit", {"root": np.log}).log_score(new)


def test_a_files_response_runs_no_code_that_is_not_trusted(tmp_path):
    data = simulated()
    select(f"I(y + (y.to_csv({str(tmp_path / 'ran')!r}) is None)) ~ a", data).save(tmp_path / "fit")
    (tmp_path / "ran").unlink()
    with pytest.raises(ValueError, match="to_csv"):
        bayesglm.load(tmp_path / "fit").log_score(data)
    assert not (tmp_path / "ran").exists()


def test_an_earlier_file_can_score_rows(insurance):
    res = bayesglm.load(EXPECTED / "format1.bayesglm")
    assert_allclose(
        res.log_score(insurance), stats.poisson.logpmf(insurance.Claims, res.fittedvalues), atol=0.4
    )


def test_a_model_made_from_arrays():
    data, new = simulated(), simulated(seed=1)[:9].set_axis(range(9, 0, -1))
    want, columns = select("y ~ a + b", data).log_score(new), ["a", "b"]
    res = bayesglm.BayesGLM(data.y.to_numpy(), data[columns].to_numpy()).fit()
    assert_allclose(res.log_score(new[columns].to_numpy(), new.y), want)
    with pytest.raises(ValueError, match=r"log_score\(exog, endog\)"):
        res.log_score(new[columns].to_numpy())
    res = bayesglm.BayesGLM(data.y, data[columns]).fit()
    assert_allclose([res.log_score(new), res.log_score(new[columns], new.y[::-1])], [want] * 2)


def test_gaps_and_refusals():
    data = simulated("poisson").set_axis(range(100, 180))
    res = select("y ~ a", data, "poisson")
    found = res.log_score(
        data.assign(y=data.y.mask(data.index == 101), a=data.a.mask(data.index == 103))
    )
    assert list(found.index[found.isna()]) == [101, 103] and res.log_score(data[:0]).empty
    with pytest.raises(ValueError, match="negative values"):
        res.log_score(data.assign(y=-1))
    with pytest.raises(ValueError, match="no column 'y'"):
        res.log_score(data.drop(columns="y"))
    for family in ("cox", "quasipoisson", "tweedie"):
        with pytest.raises(ValueError, match="no density"):
            fit("a", simulated(family), family).log_score(data)


@pytest.mark.parametrize(
    "terms", ["a * f", "C(k) + a", "I(o >= 'v') + a", "I(o.cat.codes) + a", "f.str.upper() + a"]
)
def test_a_new_level(terms):
    data = simulated("poisson", n=90).assign(f=np.resize(list("uvvw"), 90))
    data = data.assign(k=data.f.map(ord), o=pd.Categorical(data.f, ordered=True))
    res, new = select("y ~ " + terms, data, "poisson"), data[:6].astype({"o": object})
    new.loc[[0, 3], ["f", "o", "k"]] = "z", "z", 7
    usual = data[:6].astype({"o": object})
    usual.loc[[0, 3], ["f", "o", "k"]] = "v", "v", ord("v")
    members = [
        res.predict,
        res.log_score,
        lambda *a, **k: res.get_prediction(*a, **k).summary_frame().mean_ci_upper,
    ]
    for member in members:
        assert_allclose(member(new, unseen="nan"), member(usual).mask(new.k == 7))
        assert member(new[:1], unseen="nan").isna().all()
        with pytest.warns(EstimationWarning, match="2 row.*commonest"):
            assert_allclose(member(new, unseen="commonest"), member(usual))
        with pytest.raises(ValueError, match=r"not among the model's.*unseen='nan'"):
            member(new)
        with pytest.raises(ValueError, match="unseen='NaN' is not known"):
            member(new, unseen="NaN")


def test_a_new_stratum():
    data = simulated("cox")
    res, new = fit("a + strata(f)", data, "cox"), data[:3].assign(f=["u", "z", "v"])
    found = res.predict_survival(new, [0.5], unseen="nan")
    assert found[0.5].isna().tolist() == [False, True, False]
    assert_allclose(found.dropna(), res.predict_survival(new.drop(1), [0.5]))
