"""Aliasing, extremes, separation and the limits on size."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FAMILIES, notes, simulated
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    EstimationWarning,
    ModelWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from bayesglm import BayesGLM, model_priors, priors, select
from bayesglm.fitting import aliasing
from bayesglm.search.exact import enumeration


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
def test_aliased_columns_are_scored_by_rank(family, method):
    data = simulated(family)
    data = pd.concat([data[["y", "a"]], pd.get_dummies(data.f, dtype=int)], axis=1).assign(
        copy=3 * data.a + 1
    )
    with pytest.warns(CollinearityWarning, match="'w', 'copy'") as caught:
        res = select("y ~ .", data, family, method=method, seed=0)
    assert len(caught) == 1 and res.bse.notna().all()
    assert res.log_bf(["a", "copy", "u", "v", "w"]) == pytest.approx(
        res.log_bf(["copy", "w", "v"]), abs=1e-7
    )
    assert res.inclusion_probs["a"] == pytest.approx(
        res.inclusion_probs["copy"], abs=1e-7 + 6 * res.inclusion_mcse.max()
    )
    both = res.submodel(["a", "copy"])
    assert both.params["copy"] == both.bse["copy"] == 0 == both.conf_int().loc["copy"].abs().max()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("always", [[], ["f", "g", "f:g"]])
def test_empty_cells(family, always):
    data = (
        simulated(family).assign(g=np.resize(list("pqqp"), 80)).query("not (f == 'w' and g == 'q')")
    )
    with pytest.warns(CollinearityWarning, match=r"f\[T.w\]:g\[T.q\]"):
        res = select("y ~ f*g + a", data, family, always=always)
    cells = select(
        "y ~ cell + a", data.assign(cell=data.f + data.g), family, always=always and ["cell"]
    )
    assert res.log_bf(["f", "g", "f:g", "a"]) == pytest.approx(
        cells.log_bf(["cell", "a"]), abs=1e-7
    )


@pytest.mark.parametrize("case", ["longley", "cubic"])
@pytest.mark.parametrize("by_tree", [True, False])
def test_nearly_collinear_columns(case, by_tree, monkeypatch):
    monkeypatch.setattr(enumeration, "enumeration_seconds", lambda *_: (0, by_tree))
    longley, year = sm.datasets.longley.load_pandas(), np.arange(1990.0, 2020)
    X, y = longley.exog.to_numpy(), longley.endog.to_numpy()
    if case == "cubic":
        X, y = year[:, None] ** [1, 2, 3], ((year - 2003) / 10) ** 3 + np.sin(year) / 100
    res, (n, p) = BayesGLM(y, X, prior=priors.FixedG(1e6)).fit(), X.shape
    table, mean = res.top_models(2**p), np.zeros(p)
    with mp.workdps(60):
        for terms, _, log_bf, prob in table[table.n_terms > 0].to_numpy():
            own = [int(term[1:]) - 1 for term in terms]
            beta, norm = mp.qr_solve(
                mp.matrix(np.column_stack([np.ones(n), X[:, own]]).tolist()), mp.matrix(y.tolist())
            )
            want = (n - 1 - len(own)) / 2 * mp.log1p(1e6) - (n - 1) / 2 * mp.log1p(
                1e6 * norm**2 / (n * y.var())
            )
            assert log_bf == pytest.approx(float(want), abs=1e-6)
            mean[own] += prob * np.array(beta.tolist(), float)[1:, 0] / (1 + 1e-6)
    assert_allclose(res.params[1:], mean, rtol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
def test_a_raw_cubic_in_a_glm(family):
    data = simulated(family, n=300).assign(year=lambda frame: 2000 + (6 * frame.a).round())
    raw, orthogonal = (
        select(f"y ~ poly(year, 3{extra}) + b", data, family) for extra in (", raw=True", "")
    )
    assert_allclose(raw.top_models().log_bf, orthogonal.top_models().log_bf, atol=1e-6)
    assert_allclose(raw.fittedvalues, orthogonal.fittedvalues, atol=1e-6)


def test_a_million_rows_that_fit_almost_perfectly():
    rng, n = np.random.default_rng(0), 10**6
    X = rng.normal(size=(n, 2))
    y = X[:, 0] + 1e-3 * rng.normal(size=n)
    res, fit = BayesGLM(y, X, prior="hyper-g").fit(), sm.OLS(y, sm.add_constant(X[:, 0])).fit()
    with mp.workdps(40):
        m, ratio = mp.mpf(n - 1), mp.mpf(fit.ssr) / fit.centered_tss

        def height(t):
            return (m - 4) / 2 * mp.log1p(mp.exp(t)) - m / 2 * mp.log1p(mp.exp(t) * ratio) + t

        want = height(27) + mp.log(
            mp.quad(lambda t: mp.exp(height(t) - height(27)) / 2, [20, 25, 27, 30, 40, 70])
        )
    assert res.log_bf(["x1"]) == pytest.approx(float(want), rel=1e-12)
    assert_allclose(res.bse[:2], fit.bse, rtol=1e-4)


def test_counts_in_the_millions():
    counts, n = np.array([3_000_100, 2_999_000, 3_010_000, 3_011_500]), 4
    res = select(
        "y ~ x",
        {"y": counts, "x": [0, 0, 1, 1]},
        "poisson",
        prior="hyper-g",
        intercept_prior="flat",
    )
    with mp.workdps(40):
        low, high, total = (mp.mpf(int(part.sum())) for part in (counts[:2], counts[2:], counts))
        ratio = low * mp.log(low / 2) + high * mp.log(high / 2) - total * mp.log(total / n)
        Q = mp.log(high / low) ** 2 * low * high / total
        assert res.log_bf(["x"]) == pytest.approx(
            float(ratio + mp.log(-mp.expm1(-Q / 2) / Q)), abs=1e-7
        )


@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
@pytest.mark.parametrize("prior", ["ch-g", "bic", "eb-local", "maruyama-george"])
@pytest.mark.parametrize("shift", [0, 1e6])
def test_an_exact_fit(method, prior, shift):
    data = simulated().assign(y=lambda frame: 2 * frame.a, a=lambda frame: frame.a + shift)
    with pytest.warns(EstimationWarning, match="exact fit"):
        res = select("y ~ .", data, method=method, prior=prior, seed=0)
    assert res.best_model == ("a",) and res.params["a"] == pytest.approx(2)
    assert_allclose(res.conf_int().loc["a"], 2, atol=1e-6)


def separated(kind):
    data = simulated("poisson" if kind == "zeros" else "binomial", n=45, seed=3)
    if kind == "complete":
        return data.assign(y=(data.a > 0.1).astype(int))
    return data.assign(y=data.y.where(data.f != "w", int(kind == "partial")))


@pytest.mark.parametrize(
    ("kind", "family", "culprit"),
    [
        ("complete", "binomial", "a"),
        ("complete", "probit", "a"),
        ("partial", "binomial", "f[T.w]"),
        ("partial", "probit", "f[T.w]"),
        ("zeros", "poisson", "f[T.w]"),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"method": "mcmc", "seed": 0}, {"always": ["a", "f"]}], ids=str
)
@pytest.mark.parametrize(
    ("information", "done"), [("model", "% of the posterior"), ("auto", "'null' was used")]
)
def test_separation(kind, family, culprit, options, information, done):
    data, options = separated(kind), options | {"information": information}
    with pytest.warns(PerfectSeparationWarning, match=f"'{culprit[0]}'.*{done}") as caught:
        res = select("y ~ a + c + f", data, family, max_terms=3, **options)
    assert len(caught) == 1 and np.isfinite(res.get_prediction().summary_frame()).all(axis=None)
    assert f"{culprit} *" in notes(res) and " c *" not in notes(res)
    rows = abs(data.a - 0.1) > 0.4 if kind == "complete" else data.f == "w"
    assert (abs(res.fittedvalues - data.y)[rows] < 0.35).all()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize("size", [15, 200_000])
def test_the_limit_of_a_separated_bayes_factor(size):
    """One group is all successes; in the limit it adds nothing to the fit, I or Q."""
    cells = {"s": [size, size * 0.4], "f": [0, size * 0.6], "x": [1, 0]}
    res, n = (
        select("s + f ~ x", cells, "binomial", prior=priors.FixedG(9), information="model"),
        2 * size,
    )

    def log_marginal(trials, p):
        inflation = 1 + trials * p * (1 - p) * 4 * n
        loglik = trials * (p * np.log(p) + (1 - p) * np.log(1 - p))
        return (
            loglik
            - np.log(inflation) / 2
            - trials * p * (1 - p) * special.logit(p) ** 2 / (2 * inflation)
        )

    assert res.log_bf(["x"]) == pytest.approx(
        log_marginal(size, 0.4) - np.log(10) / 2 - log_marginal(n, 0.7), abs=1e-7
    )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize(("kind", "family"), [("complete", "binomial"), ("zeros", "poisson")])
def test_firth_maximises_the_penalised_likelihood(kind, family):
    data = separated(kind)
    X = np.column_stack([np.ones(45), data.a, data.f == "v", data.f == "w"])
    model = sm.GLM(data.y, X, getattr(sm.families, family.capitalize())())
    best = optimize.minimize(
        lambda b: -model.loglike(b) - np.linalg.slogdet(-model.hessian(b))[1] / 2,
        np.zeros(4),
        tol=1e-9,
    ).x
    res = select("y ~ a + f", data, family, prior="bic").submodel(["a", "f"])
    assert_allclose(res.params, best, atol=1e-4)
    assert_allclose(res.cov_params(), np.linalg.inv(-model.hessian(best)), atol=1e-3)


@pytest.mark.parametrize("outlier", [1e2, 1e5, -1e7])
@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_a_far_point_is_not_separation(outlier, family):
    data = simulated("binomial")
    data.loc[0, ["a", "y"]] = outlier, int(outlier > 0)
    with_it, without = (
        select("y ~ a", d, family, prior="bic").submodel(["a"]) for d in (data, data[1:])
    )
    assert_allclose(with_it.params, without.params, atol=1e-6)


def test_a_saturated_table_is_not_separation():
    table = {"y": [30, 10, 12, 35], "r": list("aabb"), "c": list("xyxy")}
    res = select("y ~ r*c", table, "poisson")
    assert (
        res.n_models == 5 and res.best_model == ("r", "c", "r:c") and "Separation" not in notes(res)
    )


def test_sixty_noise_columns():
    rng = np.random.default_rng(0)
    y, X = np.resize([0, 1], 100), rng.normal(size=(100, 60))
    with pytest.warns(PerfectSeparationWarning):
        res = BayesGLM(y, X, "binomial").fit(seed=0)
    assert res.inclusion_probs.mean() < 0.05 and res.inclusion_probs.max() < 0.5
    assert "Size limit" not in notes(res)
    assert_allclose(res.prior_inclusion_probs, 0.5)
    res = BayesGLM(y, X, "binomial", information="model").fit(seed=0)
    assert res.inclusion_probs.mean() < 0.05 and res.inclusion_probs.max() < 0.5
    assert "more than 10 columns" in notes(res) and res.size_probs[11:].sum() == 0


def test_pressing_against_the_size_limit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 6))
    latent = X.sum(axis=1) + 1.5 * rng.logistic(size=400)
    y = latent > np.sort(latent)[-20]
    with pytest.warns(SpecificationWarning, match="Models at the limit hold"):
        BayesGLM(y, X, "binomial", information="model").fit()
    assert len(BayesGLM(y, X, "binomial", max_terms=6).fit().best_model) == 6


def test_a_fit_that_fails_is_counted_and_not_scored():
    model = BayesGLM.from_formula("y ~ a + b", simulated("poisson"), "poisson")
    fitter = model._problem.regression.fitter
    # From the exact base fit, one step is enough only for it and for the full model.
    fitter.data = fitter.data._replace(max_steps=1)
    with pytest.warns(ConvergenceWarning, match=r"2 fit\(s\) did not converge"):
        assert model.fit().top_models().terms.tolist() == [("a", "b"), ()]


@pytest.mark.parametrize("gain", [1e3, -50.0, np.nan])
def test_a_bad_start_is_retried_cold(gain):
    model = BayesGLM.from_formula("y ~ a*b", simulated("poisson"), "poisson")
    want, fitter = model.fit(), model._problem.regression.fitter
    fitter.data = fitter.data._replace(gain=gain)
    assert_allclose(model.fit().params, want.params, atol=1e-8)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize("seed", range(3))
def test_separation_by_an_amount_that_spans_many_scales(seed):
    """Only the successes spend, from cents to thousands, so the predictor runs past 1e5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(1000, 5)), columns=list("abcde"))
    data["y"] = rng.random(1000) < 0.75
    data["spent"] = data.y * (rng.random(1000) < 0.97) * np.exp(rng.normal(3, 2, 1000))
    res, rest = select("y ~ .", data, "binomial", prior="aic"), data.query("spent == 0")
    assert res.n_models == 64
    # In the limit the other rows are fitted perfectly, and add nothing to the log-likelihood.
    base = sm.Logit(1 * data.y, np.ones(1000)).fit(disp=0).llf
    limit = sm.Logit(1 * rest.y, sm.add_constant(rest[["a", "b"]])).fit(disp=0).llf
    assert res.log_bf(["a", "b", "spent"]) == pytest.approx(limit - base - 3, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_level_of_zeros_among_counts_in_the_millions(seed):
    """The model leaves out what drives the counts, so its log-likelihood is huge and rounded."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc")).assign(
        rare=np.arange(40) == 0
    )
    data["y"] = rng.poisson(np.exp(11 + 2 * rng.normal(size=40))) * ~data.rare
    with pytest.warns(ModelWarning) as caught:
        res = select("y ~ .", data, "poisson", prior="aic")
    assert res.n_models == 16 and ConvergenceWarning not in [w.category for w in caught]
    base = sm.GLM(data.y, np.ones(40), sm.families.Poisson()).fit().llf
    limit = sm.GLM(data.y[1:], sm.add_constant(data.a[1:]), sm.families.Poisson()).fit().llf
    assert res.log_bf(["a", "rare"]) == pytest.approx(limit - base - 2, rel=1e-9)


def test_models_that_tie_are_ranked_by_their_terms():
    data = simulated().assign(copy=lambda frame: 3 * frame.a)
    for formula, first in (("y ~ a + b + copy", "a"), ("y ~ copy + b + a", "copy")):
        with pytest.warns(CollinearityWarning):
            best = select(formula, data, model_prior=model_priors.Bernoulli(0.3)).top_models(2)
        assert best.log_bf[0] == pytest.approx(best.log_bf[1]) and first in best.terms[0]


def test_model_priors_in_small_spaces():
    data = simulated()
    table = select("y ~ a + b + c", data, always=["c"]).top_models().sort_values("n_terms")
    prior = table.post_prob / np.exp(table.log_bf)
    assert_allclose(prior / prior.sum(), [1 / 3, 1 / 6, 1 / 6, 1 / 3])
    for method in ("enumerate", "mcmc"):
        res = select("y ~ a*b", data, model_prior="uniform", method=method, seed=0)
        assert len(res.top_models()) == 5
        assert_allclose(res.prior_inclusion_probs, [3 / 5, 3 / 5, 1 / 5])


def test_an_inadmissible_median_model():
    data = simulated(n=200)
    data = data.assign(
        y=data.y + 2 * data.b - data.a * 0.5, a=data.b + 0.01 * data.a, c=data.b + 0.01 * data.c
    )
    res = select("y ~ a + b + c", data, prior="jeffreys", max_terms=1)
    assert res.median_model == () and "median model is inadmissible" in notes(res)


@pytest.mark.filterwarnings("ignore:Size limit")
@pytest.mark.parametrize("route", ["tree", "one by one", "mcmc"])
def test_aliasing_that_a_wide_design_hides(route, monkeypatch):
    monkeypatch.setattr(enumeration, "enumeration_seconds", lambda *_: (0, route == "tree"))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6, 9))
    X[:, 8] = X[:, 7] + X[:, 6]
    res = BayesGLM(X[:, 7] - X[:, 6] + X[:, 0] + 0.1 * rng.normal(size=6), X).fit(
        "mcmc" if route == "mcmc" else "enumerate", seed=0
    )
    assert ("x1", "x7", "x8", "x9") in list(res.top_models(40).terms)
    assert route == "mcmc" or res.n_models == 1 + 9 + 36 + 84 + 6


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.CollinearityWarning")
@pytest.mark.parametrize("empty", range(6))
@pytest.mark.parametrize(("left", "family"), [("s + t", "binomial"), ("s", "poisson")])
def test_a_saturated_base_with_an_empty_cell(empty, left, family):
    table = {"f": list("aabbcc"), "g": list("uvuvuv"), "s": [30, 50, 70, 20, 60, 40], "t": 45}
    data = pd.DataFrame(table).drop(empty).assign(x=[0.0, 1, 3, 4, 9])
    with pytest.warns(CollinearityWarning):
        res = select(
            f"{left} ~ f*g + x", data, family, always=["f", "g", "f:g"], intercept_prior="flat"
        )
    observed = special.logit(data.s / (data.s + data.t)) if family == "binomial" else np.log(data.s)
    assert_allclose(res.predict(which="linear"), observed)
    assert res.inclusion_probs["x"] == 0  # It can add nothing.


@pytest.mark.parametrize("rows", [90, 400])
def test_aliased_columns_far_from_those_that_explain_them(rows):
    """Many columns are taken in blocks. One that is only nearly aliased must spoil no later one."""
    X = np.random.default_rng(0).normal(size=(200, rows))
    X[70] = X[3] + 1e-7 * X[70]
    sums = {5: [1, 2], 66: [0, 64], 80: [3, 10, 75], 85: [70, 84], 150: [4, 70, 140], 199: [0]}
    for column, parts in sums.items():
        X[column] = X[parts].sum(axis=0)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    lost = aliasing.aliased(X, np.full(len(X), 1e-9), rows)
    # Once the columns span every dimension, only copies count as aliased.
    assert list(np.flatnonzero(lost)) == [c for c in sums if c != 150 or rows == 400]
