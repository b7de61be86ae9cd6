"""Models with no intercept, in which nothing is centred."""

import itertools

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from family_reference import average
from helpers import FAMILIES, MORE_FAMILIES, assert_same, fit, notes, simulated
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import bayesglm
from bayesglm import BayesGLM, priors, select


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("family", ["gaussian", "poisson", "cloglog"])
@pytest.mark.parametrize("always", [[], ["c", "d"]])
@pytest.mark.parametrize("information", ["model", "null"])
def test_against_the_definition(family, always, information):
    data = simulated(family, 40).assign(o=lambda frame: np.cos(frame.index) / 3)
    terms = " + ".join(["0", *always, "a", "b"])
    res = fit(terms, data, family, always=always, offset="o", information=information)
    options = (
        {"span": (0.2, 30), "points": 30}
        if family == "gaussian"
        else {"null": information == "null"}
    )
    want = average(
        family,
        data.y,
        data[["a", "b"]],
        offset=data.o.to_numpy(),
        intercept=False,
        always=data[always],
        **options,
    )
    tolerance = 0.02 if options.get("null") else 1e-3
    for model, log_bf in want.log_bf.items():
        assert res.log_bf(["ab"[j] for j in model]) == pytest.approx(log_bf, abs=tolerance)
    assert list(res.params.index) == [*always, "a", "b"]
    assert np.abs((res.params - want.params) / want.bse).max() < tolerance
    assert_allclose(res.bse, want.bse, rtol=tolerance)
    assert_allclose(res.predict(data, which="linear"), data[res.params.index] @ res.params + data.o)


@pytest.mark.parametrize("family", sorted({*FAMILIES, *MORE_FAMILIES} - {"cox"}))
def test_a_flat_column_of_ones_in_always_is_the_intercept(family):
    data = simulated(family).assign(one=1.0)
    usual = fit("a + b + c", data, family, intercept_prior="flat")
    explicit = fit("0 + one + a + b + c", data, family, intercept_prior="flat", always=["one"])
    assert_allclose(explicit.inclusion_probs[1:], usual.inclusion_probs, atol=2e-3)
    assert_allclose(explicit.params, usual.params, atol=2e-3)
    assert_allclose(
        *(res.get_prediction(data[:5]).summary_frame() for res in (explicit, usual)), rtol=0.01
    )


@pytest.mark.parametrize(
    "prior",
    ["robust", "pcep", "maruyama-george", "bic", "eb-global", priors.ZellnerSiow("full")],
    ids=str,
)
def test_likewise_under_each_kind_of_gaussian_prior(prior):
    data = simulated().assign(one=1.0)
    explicit = select("y ~ 0 + one + a + b + c", data, prior=prior, always=["one"])
    usual = select("y ~ a + b + c", data, prior=prior)
    assert_allclose(explicit.inclusion_probs[1:], usual.inclusion_probs, atol=1e-7)
    assert_allclose(explicit.cov_params(), usual.cov_params(), atol=1e-7)


def test_both_gaussian_searches_against_liangs_formula():
    data = simulated(n=30).drop(columns="f")
    log_bf = {}
    for terms in (subset for k in range(5) for subset in itertools.combinations("abcd", k)):
        left = sm.OLS(data.y, data[list(terms)]).fit().ssr / (data.y @ data.y) if terms else 1
        log_bf[terms] = (30 - len(terms)) / 2 * np.log(31) - 15 * np.log1p(30 * left)
    weights = special.softmax(list(log_bf.values()))
    want = [weights @ [term in model for model in log_bf] for term in "abcd"]
    options = {"prior": "unit-information", "model_prior": "uniform", "seed": 0}
    assert_allclose(select("y ~ . - 1", data, **options).inclusion_probs, want, atol=1e-9)
    sampled = select("y ~ . - 1", data, method="mcmc", **options)
    assert (abs(sampled.inclusion_probs - want) <= 4 * sampled.inclusion_mcse).all()


def test_pcep_against_its_multivariate_t():
    data = simulated(n=12)
    X, n, (delta, g0, a, b) = data[["a", "b"]].to_numpy(), 12, (12, 144, 0.01, 0.01)
    hat, w = X @ np.linalg.solve(X.T @ X, X.T), g0 / (g0 + delta)
    shapes = np.eye(n) + delta * w * (1 + w) * hat, np.eye(n)
    with_terms, base = (
        stats.multivariate_t(None, b / a * shape, 2 * a).logpdf(data.y) for shape in shapes
    )
    assert select("y ~ 0 + a + b", data, prior="pcep").log_bf(["a", "b"]) == pytest.approx(
        with_terms - base
    )


def test_spike_and_slab_against_quadrature():
    data, slab = simulated(n=15), priors.SpikeSlab(0.7, intercept_sd=5, sigma0=1, nu=4)
    res = select("y ~ 0 + a + b", data, prior=slab, model_prior="uniform", seed=0)

    def marginal(terms):
        X = data[list(terms)].to_numpy()

        def density(s2):
            likelihood = stats.multivariate_normal(None, s2 * np.eye(15) + 0.49 * X @ X.T).pdf(
                data.y
            )
            return likelihood * stats.invgamma.pdf(s2, 2, scale=2)

        return integrate.quad(density, 0.1, 40, epsabs=0)[0]

    none, a, b, both = map(marginal, ["", "a", "b", "ab"])
    want = np.array([a + both, b + both]) / (none + a + b + both)
    assert (abs(res.inclusion_probs - want) <= 4 * res.inclusion_mcse).all()
    assert list(res.params.index) == ["a", "b"] and "intercept_sd is not used" in notes(res)


def test_lori_on_normal_means_keeps_the_large_and_shrinks_the_rest():
    y = np.random.default_rng(0).normal(size=30) + 12 * (np.arange(30) < 3)
    res = BayesGLM(y, np.eye(30), prior="lori", intercept=False).fit(seed=0, mcse_tol=0.05)
    assert_allclose(res.params[:3], y[:3], atol=0.6)
    assert np.linalg.norm(res.params[3:]) < 0.5 * np.linalg.norm(y[3:])
    assert_allclose(res.fittedvalues, res.params)


@pytest.mark.filterwarnings("ignore:With no intercept")
@pytest.mark.parametrize("terms", ["0 + f + a", "a + f - 1", "0 + f:a + b", "-1 + f*g"])
def test_the_columns_are_patsys(terms, tmp_path):
    data = simulated().assign(g=lambda frame: frame.d > 0)
    res, X = (
        select(f"y ~ {terms}", data, prior="bic"),
        patsy.dmatrix(terms, data, return_type="dataframe"),
    )
    assert set(res.params.index) == set(X.columns) and "Intercept: none" in notes(res)
    full, want = res.submodel(list(res.inclusion_probs.index)), sm.OLS(data.y, X).fit()
    assert_allclose(full.params[X.columns], want.params)
    assert_allclose(full.to_statsmodels().predict(data), want.fittedvalues)
    assert_allclose(res.predict(X, transform=False), X @ res.params[X.columns])
    res.save(tmp_path / "fit")
    assert bayesglm.load(tmp_path / "fit").predict(data).equals(res.predict(data))


def test_the_keyword_and_constant_columns():
    data = simulated().assign(Intercept=2.0, zero=0.0)
    res = select("y ~ 0 + Intercept + a", data)
    assert res.inclusion_probs["Intercept"] > 0.99
    assert_same(res, BayesGLM(data.y, data[["Intercept", "a"]], intercept=False).fit())
    with pytest.warns(SpecificationWarning, match="Left out.*'zero'"):
        assert_same(res, select("y ~ Intercept + a + zero", data, intercept=False))
    with pytest.raises(TypeError, match="intercept must be True or False"):
        select("y ~ a", data, intercept="no")


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negative-binomial"])
def test_the_base_model_predicts_the_offset(family):
    data = simulated(family).assign(o=lambda frame: frame.d / 5)
    empty = fit("0 + a", data, family, offset="o").submodel([])
    link = {"gaussian": lambda x: x, "binomial": special.expit}.get(family, np.exp)
    frame = empty.get_prediction(data[:4]).summary_frame()
    assert_allclose(
        frame[["mean", "mean_ci_upper"]], np.tile(link(data.o[:4]), (2, 1)).T, rtol=1e-7
    )
    assert not empty.sample(3).any(axis=None) and "(base model)" in notes(empty)
    with pytest.raises(ValueError, match="no columns"):
        empty.to_statsmodels()
