import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, simulated

from bayesglm import BayesGLM, model, model_priors, priors, select

links = sm.families.links


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_term": 2}, "Did you mean 'max_terms'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": sm.families.Gamma()}, "not supported"),
        ({"family": sm.families.Gamma()}, r"Give it link=sm.families.links.Log\(\)"),
        ({"family": sm.families.Binomial(links.Cauchy())}, "Cauchy link is not supported"),
        ({"family": sm.families.Tweedie(var_power=0.5)}, "var_power must be at least 1"),
        ({"family": "Tweedie"}, r"Tweedie\(var_power=1.5\)"),
        ({"family": sm.families.Gaussian(links.Log())}, "Log link is not supported"),
        ({"prior": "hyperg"}, "Did you mean 'hyper-g'"),
        ({"prior": priors.HyperG}, "instance"),
        ({"prior": "pcep", "scale": 1}, "unknown variance"),
        ({"prior": priors.ZellnerSiow("full"), "family": "poisson"}, "only for family='gaussian'"),
        ({"model_prior": "flat"}, "'beta-binomial', 'uniform'"),
        ({"model_prior": model_priors.Bernoulli({"a": 0.2})}, "no value for 'b', 'a:b'"),
        ({"model_prior": model_priors.Bernoulli({"aa": 0.2})}, "Did you mean 'a'"),
        ({"always": ["bb"]}, "Did you mean 'b'"),
        ({"always": ["b:a"]}, "not its parent 'a', 'b'"),
        ({"intercept_prior": "normal"}, "always 'flat' under family='gaussian'"),
        ({"intercept_prior": "normal", "family": "poisson", "prior": "bic"}, "under BIC"),
        ({"intercept_prior": "normal", "family": "gamma"}, "always 'flat' under family='gamma'"),
        ({"intercept_prior": "flat", "intercept": False}, "no intercept and no terms in always"),
        ({"scale": 1, "family": "negative-binomial"}, "no scale to set"),
        ({"scale": "X2"}, "for a quasi-likelihood"),
        ({"scale": "X2", "family": "gamma"}, "for a quasi-likelihood"),
        ({"scale": "dev", "family": "poisson"}, "The choices are 'X2'"),
        ({"prior": "lori", "family": "gamma"}, "only for family='gaussian'"),
        ({"prior": "maruyama-george", "family": "cox"}, "only for family='gaussian'"),
        ({"exposure": "c", "family": "cox"}, "Use offset="),
        ({"scale": 0}, "above 0"),
        ({"exposure": "c"}, "only to a mean with the log link"),
        ({"offset": "cc"}, "Did you mean 'c'"),
        ({"offset": np.ones(3)}, "each of the 80 rows"),
        ({"heredity": True}, "'strong', 'weak', 'none'"),
        ({"max_terms": -1}, "at least 0"),
        ({"max_terms": 1.5}, "whole number"),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"method": "gibbs"}, "'auto', 'enumerate', 'mcmc'"),
        ({"mcse_tol": 0}, "above 0"),
        ({"maxiter": 0}, "at least 1"),
        ({"seed": "x"}, "seed must be a number"),
        ({"seed": -1}, "at least 0"),
        ({"keep": 0}, "at least 1"),
        ({"n_jobs": 0}, "count of workers"),
        ({"progress": "yes"}, "'auto', True or False"),
    ],
    ids=lambda x: str(x)[:30],
)
def test_refused_before_any_search(options, message, monkeypatch):
    monkeypatch.setattr(model, "search", None)
    with pytest.raises((ValueError, TypeError), match=message):
        select("y ~ a*b", simulated("poisson"), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.CHg(a=0),
        lambda: priors.CHg(s=np.nan),
        lambda: priors.HyperG(2),
        lambda: priors.HyperGN(1),
        lambda: priors.CCH(t=1, q=1, r=0, s=0, v=0.5, theta=1),
        lambda: priors.TruncatedGamma(1, -1),
        lambda: priors.Robust(rho=0),
        lambda: priors.FixedG(0),
        lambda: priors.FixedG("n"),
        lambda: priors.ZellnerSiow("empty"),
        lambda: priors.MaruyamaGeorge(-0.5),
        lambda: priors.PCEP(b=0),
        lambda: priors.LoRI(2),
        lambda: priors.LoRI(concentration=(1, 0)),
        lambda: priors.SpikeSlab({"a": 0}, intercept_sd=1, sigma0=1, nu=1),
        lambda: priors.SpikeSlab(1, lower=1, upper=1, intercept_sd=1, sigma0=1, nu=1),
        lambda: model_priors.Bernoulli(1),
        lambda: model_priors.BetaBinomial(0),
    ],
)
def test_hyperparameters_out_of_range(make):
    with pytest.raises(ValueError, match=r"'s \w+"):
        make()


def test_a_keyword_in_the_wrong_place():
    with pytest.raises(TypeError, match=r"belongs to fit\(\)"):
        BayesGLM.from_formula("y ~ a", simulated(), seed=1)
    with pytest.raises(TypeError, match="belongs to the model"):
        BayesGLM.from_formula("y ~ a", simulated()).fit(prior="bic")


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("logistic", sm.families.Binomial()),
        ("probit", sm.families.Binomial(links.Probit())),
        ("poisson", sm.families.Poisson()),
    ],
)
def test_statsmodels_families(name, family):
    assert_same(*(select("y ~ a + b", simulated("binomial"), f) for f in (name, family)))


def test_auto_chooses_by_cost():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40))
    y = X[:, 0] + rng.normal(size=200)
    assert BayesGLM(y, X[:, :20]).fit().n_models == 2**20
    assert BayesGLM(y, X, max_terms=3).fit().n_models == 1 + 40 + 780 + 9880
    assert not BayesGLM(y, X).fit(seed=0).enumerated
    assert not BayesGLM(y > 0, X[:, :24], "binomial", max_terms=24).fit(seed=0).enumerated
