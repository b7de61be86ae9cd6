"""The prior whose width comes from the null model, and the choice between it and Li's."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import EXPECTED, SLAB, assert_same, notes, simulated
from null_reference import NullModel
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

import bayesglm
from bayesglm import BayesGLM, priors, select

pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")
NEWTON = ["binomial", "probit", "poisson"]
CASES = json.loads((EXPECTED / "null_information.json").read_text())


def sparse(family, kind, n=60):
    data = simulated(family, n, seed=1).assign(o=np.resize([0, 0.8, -0.5], n))
    if kind == "complete":
        return data.assign(y=1 * (data.a > 0.1))
    return (
        data.assign(b=1.0 * (data.f == "w"), y=data.y * (data.f != "w"))
        if kind == "level"
        else data
    )


def wards():
    events = np.concatenate([np.arange(100) < count for count in [40] + [1] * 11])
    noise = np.random.default_rng(0).normal(size=1200)
    return pd.DataFrame({"ward": np.repeat(list("abcdefghijkl"), 100), "x": noise, "y": events})


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"][:4])
@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
def test_against_independent_values(case, method):
    data, options = bayesglm.datasets.load(case["data"]), {"method": method, "seed": 0}
    res = select(case["formula"], data, case["family"], **case["options"], **options)
    error = (res.inclusion_probs - pd.Series(case["inclusion"])).abs().dropna()
    assert (error < 0.01 + 4 * res.inclusion_mcse[error.index]).all()
    assert ((res.params - pd.Series(case["params"])).abs() / res.bse).max() < 0.05
    assert set(res.best_model) == set(case["best"])
    assert res.top_models(1).log_bf[0] == pytest.approx(res.log_bf(case["best"]), abs=1e-9)
    assert res.log_bf(case["best"]) == pytest.approx(case["best_log_bf"], abs=0.05)


@pytest.mark.parametrize(
    ("family", "kind", "terms", "base"),
    [  # Each family and kind of data meets every model and every base, and so do those two.
        (family, kind, terms, ("intercept", "always", "flat")[(i + j + k) % 3])
        for i, family in enumerate(NEWTON)
        for j, kind in enumerate(["plain", "level", "complete"])
        for k, terms in enumerate([["b"], ["a"], ["a", "b", "d"]])
        if (family, kind) != ("poisson", "complete")
    ],
    ids=str,
)
def test_one_model_against_its_definition(family, kind, terms, base):
    data, always = sparse(family, kind), [] if base == "intercept" else ["c"]
    flat = base == "flat" and kind != "complete"  # There the integral over g has no limit.
    options = {"always": always, "offset": "o", "intercept_prior": "flat" if flat else "normal"}
    res = select("y ~ c + a + b + d", data, family, information="null", **options)
    null, own = (
        NullModel(family, data.y, data[t].to_numpy(), data[always], data.o.to_numpy(), flat)
        for t in ([], terms)
    )
    log_marginal, weights, means, covariances = own.laplace()
    assert res.log_bf(terms) == pytest.approx(log_marginal - null.laplace()[0], abs=0.015)
    one, names = res.submodel(terms), ["Intercept", *always, *terms]
    assert_allclose((one.params[names] - weights @ means) / one.bse[names], 0, atol=0.01)
    if kind == "plain":
        gaps = means - weights @ means
        want = np.tensordot(weights, covariances, 1) + gaps.T * weights @ gaps
        unit = np.sqrt(np.outer(np.diag(want), np.diag(want)))
        assert_allclose(one.cov_params().loc[names, names] / unit, want / unit, atol=0.005)
        sds = np.sqrt(covariances[:, -1, -1])
        below = [
            weights @ special.ndtr((x - means[:, -1]) / sds) for x in one.conf_int().loc[terms[-1]]
        ]
        assert_allclose(below, [0.025, 0.975], atol=0.001)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("hyper-g", reference.hyper_g),
        ("hyper-g/n", lambda g, n, k: stats.lomax.logpdf(g, 0.5, scale=n)),
        ("zellner-siow", lambda g, n, k: stats.invgamma.logpdf(g, 0.5, scale=n / 2)),
        ("beta-prime", lambda g, n, k: reference.ch_g(g, n, k, n - k - 1.5)),
        (
            priors.GMixture(lambda g, n, k: -k * np.log(g / n) ** 2 - np.log(g)),
            lambda g, n, k: stats.lognorm.logpdf(g, (2 * k) ** -0.5, scale=n),
        ),
    ],
    ids=range(5),
)
def test_mixtures(prior, density):
    data = sparse("binomial", "level")
    res = select("y ~ a + b", data, "binomial", prior=prior, information="null")
    null, own = (NullModel("binomial", data.y, data[t].to_numpy()) for t in ([], ["a", "b"]))
    want = own.laplace(density)[0] - null.laplace()[0]
    assert res.log_bf(["a", "b"]) == pytest.approx(want, abs=0.015)


@pytest.mark.parametrize(
    ("prior", "quantile"),
    [
        ("unit-information", lambda p: 60 + 0 * p),
        (priors.FixedG(0.01), lambda p: 0.01 + 0 * p),
        (priors.FixedG(1e7), lambda p: 1e7 + 0 * p),
        ("robust", lambda p: 61 / 3 / (1 - p) ** 2 - 1),
        (
            priors.GMixture(lambda g, n, k: np.where(g < 3, 0, -np.inf), g_min=1),
            lambda p: 1 + 2 * p,
        ),
    ],
    ids=range(5),
)
def test_priors_with_an_edge(prior, quantile):
    data = sparse("binomial", "level")
    res = select("y ~ a + b", data, "binomial", prior=prior, information="null")
    null, own = (NullModel("binomial", data.y, data[t].to_numpy()) for t in ([], ["a", "b"]))
    nodes, weights = special.roots_sh_legendre(30)
    want = special.logsumexp([own.laplace(g=g)[0] for g in quantile(nodes)], b=weights)
    assert res.log_bf(["a", "b"]) == pytest.approx(want - null.laplace()[0], abs=0.01)


@pytest.mark.parametrize(
    "prior", ["intrinsic", priors.TruncatedGamma(1, 5), priors.CHg(a=1e5, b=1e3), "ric"], ids=str
)
@pytest.mark.parametrize("columns", [1, 40])
def test_with_huge_counts_and_tiny_effects_the_two_informations_agree(prior, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, columns))
    y, terms = (
        rng.poisson(1e6 * np.exp(2e-4 * X.sum(axis=1))),
        [f"x{j + 1}" for j in range(columns)],
    )
    li, null = (
        BayesGLM(y, X, "poisson", prior=prior, information=i, max_terms=1).fit().log_bf(terms)
        for i in ("model", "null")
    )
    assert null == pytest.approx(li, abs=0.02)


@pytest.mark.parametrize("family", NEWTON)
def test_weights_count_as_rows(family):
    data = sparse(family, "level").assign(w=np.resize([1, 3, 2, 0], 60))
    options = {"information": "null", "always": ["c"], "offset": "o"}
    weighted = select("y ~ a + b + c", data, family, freq_weights="w", **options)
    expanded = select("y ~ a + b + c", data.loc[data.index.repeat(data.w)], family, **options)
    assert_same(weighted, expanded, 1e-7)
    assert_allclose(weighted.predict(data), expanded.predict(data), atol=1e-6)


def test_units_order_and_aliases_do_not_matter():
    data = sparse("binomial", "level")
    plain = select("y ~ a + b + c", data, "binomial", information="null")
    moved = data.assign(a=1e8 * data.a, c=1e6 + data.c, twin=data.a - data.b)[::-1]
    with pytest.warns(CollinearityWarning):
        res = select("y ~ c + b + a + twin", moved, "binomial", information="null")
    assert res.log_bf(["a", "b", "c", "twin"]) == pytest.approx(
        plain.log_bf(["a", "b", "c"]), abs=1e-6
    )
    one, other = res.submodel(["a", "b", "c", "twin"]), plain.submodel(["a", "b", "c"])
    assert_allclose(one.fittedvalues[::-1], other.fittedvalues, atol=0.002)


@pytest.mark.parametrize("family", NEWTON)
def test_auto_keeps_the_method_of_li_where_it_is_valid(family):
    data = simulated(family)
    auto, li = (select("y ~ a*b + f", data, family, information=i) for i in ("auto", "model"))
    assert auto.inclusion_probs.equals(li.inclusion_probs) and "Information: model" in notes(auto)


def test_a_factor_that_the_size_limit_would_exclude():
    with pytest.warns(SpecificationWarning, match="more than 10 of these 12.*'null' was") as caught:
        res = select("y ~ ward + x", wards(), "binomial")
    assert len(caught) == 1 and "Information: null" in notes(res)
    assert res.inclusion_probs["ward"] > 0.99 and res.inclusion_probs["x"] < 0.5
    assert "Information: model" in notes(select("y ~ ward + x", wards(), "binomial", max_terms=2))


@pytest.mark.parametrize("options", [{"information": "model"}, {"prior": "bic"}], ids=str)
def test_an_excluded_term_is_never_a_plain_zero(options):
    with pytest.warns(SpecificationWarning, match="excludes 'ward', 'ward:x'.*information='null'"):
        res = select("y ~ ward*x", wards(), "binomial", **options)
    assert "ward excluded" in notes(res) and "ward:x excluded" in notes(res)
    assert "excluded" in res.plot_inclusion().axes[0].texts[0].get_text()


@pytest.mark.parametrize(("heredity", "excluded"), [("strong", True), ("weak", False)])
def test_exclusion_counts_the_parents_that_a_term_needs(heredity, excluded):
    with pytest.warns(SpecificationWarning) as caught:  # Five rows leave room for two columns.
        res = select("y ~ a*b + c", simulated(n=5), heredity=heredity)
    assert (
        ("excludes 'a:b'" in str(caught[0].message)) == ("a:b excluded" in notes(res)) == excluded
    )
    res = select("y ~ a*b + c", simulated(), heredity=heredity, max_terms=2)
    assert ("a:b excluded" in notes(res)) == excluded


@pytest.mark.parametrize("prior", ["aic", "bic", "eb-local", "eb-global", "jeffreys"])
def test_priors_that_always_take_the_information_of_the_model(prior):
    data = sparse("binomial", "complete")
    with pytest.warns(PerfectSeparationWarning, match="unreliable.*'ch-g' with information='null'"):
        assert "Information: model" in notes(select("y ~ a + c", data, "binomial", prior=prior))
    with pytest.raises(ValueError, match="information='null' needs a fixed g"):
        select("y ~ a + c", data, "binomial", prior=prior, information="null")


def test_the_gaussian_family_has_one_information():
    data = simulated()
    assert_same(select("y ~ a + b", data, information="null"), select("y ~ a + b", data), 0)
    for prior in ("lori", SLAB, "pcep"):
        with pytest.raises(ValueError, match="information='null' needs"):
            select("y ~ a + b", data, prior=prior, information="null")
    with pytest.raises(ValueError, match="Did you mean 'null'"):
        select("y ~ a + b", data, information="nul")


@pytest.mark.parametrize(("zeros", "want"), [(0, "model"), (1, "null")])
def test_more_columns_than_rows(zeros, want, recwarn):
    rng = np.random.default_rng(0)
    y = np.append(np.zeros(zeros), 1 + rng.poisson(5, 12))
    res = BayesGLM(y, rng.normal(size=(len(y), 30)), "poisson", max_terms=2).fit()
    assert f"Information: {want}" in notes(res) and len(recwarn) == zeros


def test_a_flat_intercept_under_separation():
    data, flat = sparse("binomial", "complete"), {"intercept_prior": "flat"}
    with pytest.warns(PerfectSeparationWarning, match="arbitrary. Use intercept_prior='normal'"):
        select("y ~ a + c", data, "binomial", information="null", **flat)
    with pytest.raises(ValueError, match="no posterior mode"):
        select("y ~ a + c", data, "binomial", information="null", always=["a"], **flat)
    with pytest.warns(PerfectSeparationWarning):
        assert "Information: model" in notes(
            select("y ~ a + c", data, "binomial", always=["a"], **flat)
        )


def test_sensitivity_gives_what_each_prior_would():
    data, names = sparse("binomial", "level"), ["hyper-g", "unit-information", "bic"]
    with pytest.warns(PerfectSeparationWarning):
        fits = {name: select("y ~ a + b + c", data, "binomial", prior=name) for name in names}
    want = pd.DataFrame({name: res.inclusion_probs for name, res in fits.items()})
    assert_allclose(fits["hyper-g"].sensitivity(names[:2]), want[names[:2]], atol=1e-9)
    for start, match in (("hyper-g", "'bic', the prob"), ("bic", "'unit-information', inform")):
        with pytest.warns(PerfectSeparationWarning, match=match):
            assert_allclose(fits[start].sensitivity(names), want, atol=1e-9)


@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
def test_saving_and_pickling(method, tmp_path):
    data = sparse("binomial", "complete")
    with pytest.warns(PerfectSeparationWarning):
        res = select("y ~ a + c + f", data, "binomial", method=method, seed=0)
    res.save(tmp_path / "saved")
    for again in (bayesglm.load(tmp_path / "saved"), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary())
        assert again.get_prediction().summary_frame().equals(res.get_prediction().summary_frame())


def test_separable_data_select_few_terms():
    """Thirty columns separate these rows, and three make them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 30))
    y = rng.random(120) < special.expit(3 * X[:, :3].sum(axis=1))
    with pytest.warns(PerfectSeparationWarning):
        res = BayesGLM(y, X, "binomial").fit(seed=0, mcse_tol=0.02)
    assert res.inclusion_probs[:3].min() > 0.99 and res.inclusion_probs[3:].mean() < 0.15
