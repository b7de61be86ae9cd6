import math

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from helpers import FAMILIES, assert_same, notes, simulated
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bayesglm import priors, select
from bayesglm.priors._names import NAMED
from bayesglm.scoring.scorer import Scorer
from bayesglm.search import empirical_bayes

FORMULA, N = "y ~ a + b + c + f", 80
G_TYPE = [name for name in NAMED if name != "lori"]


def cch(t, q, r=0, s=0, v=1, theta=1):
    return priors.CCH(t=t, q=q, r=r, s=s, v=v, theta=theta)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("always", [[], ["f"]])
@pytest.mark.parametrize(
    ("special_case", "general"),
    [
        ("hyper-g", priors.CHg(a=2, b=1)),
        ("ch-g", cch(0.25, N / 4)),
        (priors.TruncatedGamma(1.5, 4), priors.CHg(a=2, b=3, s=8)),
        (
            priors.Robust(0.7, 2, 0.2),
            cch(0.7, 1, 1.7, 0, 0.2 * (2 + N) - 1, 1 - 1 / (0.2 * (2 + N))),
        ),
        (priors.Robust(0.7, 2, 0.2), priors.GMixture(lambda g, n, k: -1.7 * np.log(g + 2), 14.4)),
        ("hyper-g/n", priors.GMixture(lambda g, n, k: 17 - 1.5 * math.log1p(g / n))),
        (
            "zellner-siow",
            priors.GMixture(lambda g, n, k: stats.invgamma.logpdf(g, 0.5, scale=n / 2)),
        ),
        ("unit-information", priors.FixedG(N)),
    ],
)
def test_special_case_equals_general_form(special_case, general, always, family):
    data = simulated(family)
    assert_same(
        *(select(FORMULA, data, family, prior=p, always=always) for p in (special_case, general))
    )


@pytest.mark.parametrize(("always", "p0"), [([], 1), (["f"], 3)])
def test_priors_that_depend_on_the_rank(always, p0):
    data, k = simulated(), 2
    size = p0 + k
    general = {
        "beta-prime": priors.CHg(a=N - size - 0.5),
        "robust": cch(0.5, 1, 1.5, 0, (1 + N) / size),
        "intrinsic": cch(0.5, 0.5, 1, 0, (N + size) / size, (N + size) / N),
        "ric": priors.FixedG((6 - p0) ** 2),
        "bric": priors.FixedG(N),
    }
    for pair in general.items():
        one, other = (
            select(FORMULA, data, prior=p, always=always).log_bf(["a", "b"]) for p in pair
        )
        assert one == pytest.approx(other, abs=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("name", ["aic", "bic"])
def test_criteria_use_the_likelihood_and_do_not_shrink(family, name):
    data = simulated(family)
    fit = (
        smf.ols
        if family == "gaussian"
        else lambda *a: smf.glm(*a, family=reference.FAMILIES[family])
    )
    base, model = (fit(formula, data).fit() for formula in ("y ~ c", "y ~ c + a + f"))
    res = select(FORMULA, data, family, prior=name, always=["c"])
    penalty = 3 if name == "aic" else 1.5 * np.log(N)
    assert res.log_bf(["a", "f"]) == pytest.approx(model.llf - base.llf - penalty, abs=1e-8)
    sub, names = res.submodel(["a", "f"]), model.params.index
    assert_allclose(sub.params[names], model.params, atol=1e-7)
    assert_allclose(sub.conf_int().loc[names], model.conf_int(), atol=1e-4)
    inflation = np.sqrt(model.df_resid / (model.df_resid - 2)) if family == "gaussian" else 1
    assert_allclose(sub.bse[names], model.bse * inflation, rtol=1e-4)


def test_full_based_zellner_siow_against_equation_8():
    data = simulated(n=30)
    full = smf.ols(FORMULA, data).fit()

    def against_full(formula):
        fit = smf.ols(formula, data).fit()

        def integrand(t):
            g = np.exp(t)
            log = full.df_resid / 2 * np.log1p(g) - fit.df_resid / 2 * np.log1p(
                g * full.ssr / fit.ssr
            )
            return np.exp(log + stats.invgamma.logpdf(g, 0.5, scale=15) + t)

        return -np.log(
            integrate.quad(integrand, -10, 60, points=[0, 3, 6, 12], epsabs=0, epsrel=1e-11)[0]
        )

    res = select(FORMULA, data, prior=priors.ZellnerSiow("full"), always=["c"])
    for terms in (["a"], ["b", "f"], ["a", "b", "f"]):
        want = against_full("y ~ c + " + " + ".join(terms)) - against_full("y ~ c")
        assert res.log_bf(terms) == pytest.approx(want, abs=1e-8)


@pytest.mark.parametrize("arguments", [{}, {"delta": 7, "g0": 30, "a": 2, "b": 3}])
def test_pcep_against_its_n_by_n_formula(arguments):
    data, n = simulated(n=25), 25
    delta, g0, a, b = {"delta": n, "g0": n**2, "a": 0.01, "b": 0.01, **arguments}.values()
    y, w, identity = (data.y - data.y.mean()).to_numpy(), g0 / (g0 + delta), np.eye(n)

    def by_equation_14(terms):
        X = np.column_stack([np.ones(n), data[terms] - data[terms].mean()])
        null = np.linalg.inv(delta * identity + g0 / n)
        inner = identity / w - np.linalg.inv(delta * null + w * X @ np.linalg.pinv(X))
        V = delta * np.linalg.inv(X.T @ inner @ X)
        shape = identity + X @ V @ X.T
        scale = (2 * b + y @ np.linalg.solve(shape, y)) / (n + 2 * a - 2)
        posterior = np.linalg.inv(np.linalg.inv(V) + X.T @ X)
        log_marginal = stats.multivariate_t.logpdf(y, shape=b / a * shape, df=2 * a)
        return log_marginal, posterior @ X.T @ y, np.sqrt(scale * np.diag(posterior)), scale

    res = select("y ~ a + b + c", data, prior=priors.PCEP(**arguments))
    log_marginal, mean, sd, scale = by_equation_14(["a", "c"])
    assert res.log_bf(["a", "c"]) == pytest.approx(log_marginal - by_equation_14([])[0], abs=1e-8)
    sub = res.submodel(["a", "c"])
    assert_allclose(
        [*sub.params[["a", "c"]], *sub.bse[["a", "c"]], sub.scale], [*mean[1:], *sd[1:], scale]
    )


@pytest.mark.parametrize("always", [[], ["x9"]])
@pytest.mark.parametrize("size", [1, 3, 5, 6, 7, 9])
def test_maruyama_george_against_a_plain_svd(size, always):
    rng, n, a = np.random.default_rng(3), 8, -0.7
    data = pd.DataFrame(rng.normal(size=(n, 10)) * np.arange(1, 11)).add_prefix("x")
    data["y"] = data.x0 + rng.normal(size=n)
    terms, base = list(data.columns[:size]), np.column_stack([np.ones(n), data[always]])
    residual = np.eye(n) - base @ np.linalg.pinv(base)
    Z, v, m = residual @ data[terms].to_numpy(), residual @ data.y, n - base.shape[1]
    length, r = np.linalg.norm(Z, axis=0), min(size, m)
    U, d, W = np.linalg.svd(Z / length, full_matrices=False)
    d, projected = d[:r], U[:, :r].T @ v
    nu = (d / d[-1]) ** 2
    gess, rss = (projected**2 / nu).sum(), v @ v - projected @ projected
    if size >= m:
        log_md, u = -m / 2 * np.log(gess), 1 / (1 + 1 / nu[0])
    else:
        q, t = (m - size - 2) / 2 - a, size / 2 + a + 1
        log_md = (
            -t * np.log(rss + gess)
            - q * np.log(rss)
            + special.betaln(t, q)
            - special.betaln(a + 1, q)
        )
        u = 1 / (1 + (rss + gess) / rss * q / t)
    res = select("y ~ .", data, prior=priors.MaruyamaGeorge(a), always=always)
    assert res.n_models == 2 ** (10 - len(always))
    assert res.log_bf(terms) == pytest.approx(
        log_md - np.log(nu).sum() / 2 + m / 2 * np.log(v @ v), abs=1e-8
    )
    sub, slopes = res.submodel(terms), W[:r].T @ (projected / d * (1 - u / nu)) / length
    assert_allclose(sub.params[terms], slopes, rtol=1e-7)
    assert_allclose(
        sub.params[["Intercept", *always]], np.linalg.pinv(base) @ (data.y - data[terms] @ slopes)
    )
    if size >= m:
        variance = u * gess / (m - 2) * W[:r].T ** 2 @ ((1 - u / nu) / d**2)
        assert_allclose(sub.bse[terms], np.sqrt(variance) / length, rtol=1e-7)


def test_maruyama_george_is_beta_prime_on_an_orthogonal_design():
    basis = np.linalg.qr(
        np.column_stack([np.ones(20), np.random.default_rng(0).normal(size=(20, 3))])
    )[0]
    data = pd.DataFrame(basis[:, 1:], columns=list("abc")).assign(
        y=simulated(n=20).y + 4 * basis[:, 1]
    )
    one, other = (select("y ~ .", data, prior=p) for p in ("maruyama-george", "beta-prime"))
    assert_allclose(one.inclusion_probs, other.inclusion_probs, atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_global_empirical_bayes_maximises_the_summed_marginal(family):
    data, prior = simulated(family), reference.model_priors(list("abcf"))

    def height(g):
        table = select(FORMULA, data, family, prior=priors.FixedG(g)).top_models(16)
        return special.logsumexp(table.log_bf + np.log([prior[terms] for terms in table.terms]))

    g = optimize.minimize_scalar(lambda g: -height(g), bounds=(0.1, 100)).x
    curvature = (height(g + 0.02) - 2 * height(g) + height(g - 0.02)) / 0.02**2
    res = select(FORMULA, data, family, prior="eb-global")
    assert_allclose(list(res.hyperparameters.values()), [g, (-curvature) ** -0.5], rtol=1e-3)
    assert_same(res, select(FORMULA, data, family, prior=priors.FixedG(g)), 1e-4)


def test_global_empirical_bayes_may_be_zero():
    data = pd.DataFrame({"a": [1, -1] * 10, "y": [1.0, 1, -1, -1] * 5})
    res = select("y ~ a", data, prior="eb-global")
    assert res.hyperparameters["g"] == 0
    assert_allclose([res.inclusion_probs["a"], res.params["a"]], [0.5, 0], atol=1e-12)


def test_only_a_fixed_g_stays_bounded_as_the_fit_becomes_perfect():
    data = simulated(n=20)
    near, nearer = (data.assign(y=data.a + noise * data.b) for noise in (1e-3, 1e-6))
    bound = 18 / 2 * np.log(21)
    assert (
        bound - 1e-6
        < select("y ~ a", nearer, prior="unit-information").log_bf(["a"])
        < bound + 1e-9
    )
    for prior in ("ch-g", "hyper-g", "hyper-g/n", "zellner-siow", "robust", "eb-local"):
        low, high = (select("y ~ a", frame, prior=prior).log_bf(["a"]) for frame in (near, nearer))
        assert high > low + 100 > bound + 100


@pytest.mark.parametrize("prior", ["ch-g", "zellner-siow", "hyper-g/n", "hyper-g"])
def test_consistency_under_the_null(prior):
    def null_probability(n):
        runs = (
            select("y ~ a + b + c", simulated(n=n, seed=s, effect=0), prior=prior) for s in range(5)
        )
        return np.median([res.size_probs[0] for res in runs])

    small, middle, large = map(null_probability, (30, 1000, 100_000))
    assert large < 0.7 if prior == "hyper-g" else small < middle < large > 0.985


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("prior", G_TYPE)
def test_every_prior_samples_what_it_enumerates(prior, family):
    data = simulated(family).assign(w=np.resize([1, 2, 1], N))
    arguments = {"prior": prior, "always": ["d"], "freq_weights": "w", "seed": 1}
    if family != "gaussian" and prior in ("maruyama-george", "pcep"):
        with pytest.raises(ValueError, match="only for family='gaussian'"):
            select("y ~ a*b + d + f", data, family, **arguments)
        return
    exact = select("y ~ a*b + d + f", data, family, **arguments)
    # A sampler sees a prior as a table, with a variance that is unknown or else known.
    if family in ("gaussian", FAMILIES[1 + G_TYPE.index(prior) % 3]):
        sampled = select("y ~ a*b + d + f", data, family, method="mcmc", **arguments)
        gap = abs(exact.inclusion_probs - sampled.inclusion_probs)
        assert (gap <= 4.5 * sampled.inclusion_mcse + 2e-3).all()
        assert (abs(exact.params - sampled.params) <= 0.08 * exact.bse).all()
    expanded = data.loc[data.index.repeat(data.w)]
    assert_same(exact, select("y ~ a*b + d + f", expanded, family, prior=prior, always=["d"]), 1e-6)


def test_jeffreys_leaves_out_the_base_model():
    res = select(FORMULA, simulated(), prior="jeffreys")
    assert res.n_models == 15 and res.size_probs[0] == 0 and "base model is left out" in notes(res)
    assert_allclose(res.prior_inclusion_probs, 0.5 / (1 - 1 / 5))
    with pytest.raises(ValueError, match="no Bayes factor"):
        res.log_bf([])


def test_sensitivity_fits_each_model_once(monkeypatch):
    res, fitted, original = select(FORMULA, simulated("poisson"), "poisson"), [], Scorer.fit

    def counting(self, models, shapes=True):
        fitted.extend(model for model in models if model.any())
        return original(self, models, shapes)

    monkeypatch.setattr(Scorer, "fit", counting)
    table = res.sensitivity({"default": "ch-g", "wide": priors.HyperG(4), "criterion": "bic"})
    assert len(fitted) == 15
    assert_allclose(
        table.criterion,
        select(FORMULA, simulated("poisson"), "poisson", prior="bic").inclusion_probs,
    )


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (lambda g, n, k: -np.log1p(g), "improper"),
        (lambda g, n, k: -2 * np.log(g), "improper"),
        (lambda g, n, k: np.log(g - 5), "nan at g="),
        (lambda g, n, k: -np.inf, "zero wherever"),
    ],
)
def test_a_bad_density_is_refused(density, message):
    with pytest.raises(ValueError, match=message):
        select(FORMULA, simulated(), prior=priors.GMixture(density))


@pytest.mark.parametrize(
    ("method", "limit"), [("enumerate", "_EXACT_TOLERANCE"), ("mcmc", "_SAMPLED_TOLERANCE")]
)
def test_empirical_bayes_says_when_it_does_not_converge(method, limit, monkeypatch):
    options = {"prior": "eb-global", "method": method, "seed": 0}
    settled = select(FORMULA, simulated(), **options)
    assert settled.converged
    monkeypatch.setattr(empirical_bayes, limit, 0.0)
    with pytest.warns(ConvergenceWarning, match="search for g"):
        res = select(FORMULA, simulated(), **options)
    assert not res.converged and "Converged: NO" in notes(res)
    with pytest.warns(ConvergenceWarning, match="'eb-global'"):
        settled.sensitivity(["bic", "eb-global"])
