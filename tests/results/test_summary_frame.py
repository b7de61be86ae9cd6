"""The table of coefficients, against brute force and against draws."""

import numpy as np
import pandas as pd
import pytest
from family_reference import Average, Partial, average
from helpers import SLAB, fit, simulated
from numpy.testing import assert_allclose
from reference import Reference
from scipy import optimize, special

from bayesglm import select

COLUMNS = "term inclusion_prob inclusion_mcse mean sd median ci_lower ci_upper".split()
TERMS = ["a", "b", "f", "a:b"]


def exact_row(want, column, conditional, levels):
    """Give the mean, sd and quantiles of one coefficient."""
    loc, sd = want.along(np.eye(len(want.names))[want.names.index(column)])
    weights = want.weights * (sd > 0 if conditional else 1)
    weights, scale = weights / weights.sum(), sd * np.sqrt(1 - 2 / want.dof) + 1e-100
    mean = weights @ loc
    ends = [
        optimize.brentq(
            lambda x, p=p: weights @ special.stdtr(want.dof, (x - loc) / scale) - p, -9, 9
        )
        for p in levels
    ]
    return [mean, np.sqrt(weights @ (sd**2 + (loc - mean) ** 2)), *ends]


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_against_brute_force(family, conditional):
    data = simulated(family, n=120)
    res, want = select("y ~ a*b + f", data, family), Reference(data, TERMS, family)
    found = res.summary_frame(0.1, conditional=conditional)
    assert list(found) == COLUMNS and found.index.equals(res.params.index)
    assert list(found.term) == ["Intercept", "a", "b", "a:b", "f", "f"]
    inclusion = dict(zip(TERMS, want.inclusion, strict=True), Intercept=1)
    assert_allclose(found.inclusion_prob, found.term.map(inclusion), atol=1e-7)
    rows = np.array([exact_row(want, name, conditional, [0.5, 0.05, 0.95]) for name in found.index])
    assert_allclose(found[["mean", "sd"]], rows[:, :2], rtol=1e-5, atol=1e-8)
    assert (abs(found[COLUMNS[5:]] - rows[:, 2:]) <= 0.01 * rows[:, 1:2]).all(axis=None)


def exact_ratios(want, column, conditional):
    """Give the mean, sd and interval of a mixture of log-normals."""
    loc, variance = want.means[:, column], want.covs[:, column, column]
    weights = want.weights * (variance > 0 if conditional else 1)
    weights, sd = weights / weights.sum(), np.sqrt(variance) + 1e-100
    mean, square = (weights @ np.exp(j * loc + j**2 * variance / 2) for j in (1, 2))
    ends = [
        optimize.brentq(lambda x, p=p: weights @ special.ndtr((x - loc) / sd) - p, -9, 9)
        for p in (0.025, 0.975)
    ]
    return [mean, np.sqrt(square - mean**2), *np.exp(ends)]


def assert_ratios(res, conditional, want):
    found = res.summary_frame(conditional=conditional, eform=True)
    gap = abs(found[["mean", "sd", "ci_lower", "ci_upper"]] - want) / want[:, 1:2]
    assert (gap.iloc[:, :2] < 0.06).all(axis=None) and (gap < 0.25).all(axis=None)


@pytest.mark.parametrize(
    ("family", "ours", "theirs"),
    [
        ("cox", {}, {}),
        ("negative-binomial", {}, {"span": (0, 3), "points": 24}),
        ("binomial", {"information": "null"}, {"null": True}),
        ("poisson", {"method": "mcmc"}, {}),
    ],
    ids=lambda x: str(x)[:20],
)
def test_ratios_against_brute_force(family, ours, theirs):
    data = simulated(family, n=150, effect=0.3)
    res, X = fit("a + b + c", data, family, seed=0, **ours), data[["a", "b", "c"]]
    if family == "cox":
        want = Average([(Partial(data.t, data.y), 0)], X, data.y.sum(), intercept=None)
    else:
        want = average(family, data.y, X, **theirs)
    for conditional in (False, True):
        rows = [exact_ratios(want, column, conditional) for column in range(len(want.params))]
        assert_ratios(res, conditional, np.array(rows))


@pytest.mark.parametrize("prior", [SLAB, "lori"], ids=lambda x: str(x)[:9])
def test_ratios_against_draws(prior):
    """These priors have no closed form. test_independent.py checks their chains."""
    res = select("y ~ a + b + c", simulated(n=150, effect=0.3), prior=prior, seed=0)
    draws = res.sample(40_000, seed=0)
    for conditional in (False, True):
        ratios = np.exp(draws.where(draws != 0) if conditional else draws)
        want = [ratios.mean(), ratios.std(), *ratios.quantile([0.025, 0.975]).to_numpy()]
        assert_ratios(res, conditional, np.transpose(want))


@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
def test_a_term_that_the_sample_lacks(method):
    """Its posterior is that of the models which have it, whose weights are known."""
    data = simulated(n=400, effect=0.15).assign(g=np.resize(list("klmnopqrstuvwxyz"), 400))
    res = select("y ~ a + b + g", data, method=method, prior="bic", model_prior="uniform", seed=0)
    models = [["g"], ["a", "g"], ["b", "g"], ["a", "b", "g"]]
    weights = special.softmax([res.log_bf(model) for model in models])
    each = [res.submodel(model).summary_frame().query("term == 'g'") for model in models]
    mean = sum(w * own["mean"] for w, own in zip(weights, each, strict=True))
    second = sum(w * (own["mean"] ** 2 + own.sd**2) for w, own in zip(weights, each, strict=True))
    found = res.summary_frame(conditional=True).query("term == 'g'")
    assert res.inclusion_probs["g"] < 1e-10
    assert_allclose(found["mean"], mean, atol=1e-9 if method == "enumerate" else 0.002)
    assert_allclose(found.sd, np.sqrt(second - mean**2), rtol=0.002)
    assert_allclose(found.ci_upper - found["mean"], 1.96 * found.sd, rtol=0.01)


def test_an_interaction_whose_parents_were_never_drawn():
    data = simulated(n=300, effect=0).assign(g=np.resize(list("klmnopqrstuvwxyz"), 300))
    res = select("y ~ g*a", data, method="mcmc", prior="bic", seed=0)
    found, want = (
        res.summary_frame(conditional=True),
        res.submodel(["g", "a", "g:a"]).summary_frame(),
    )
    assert_allclose(*(own.query("term == 'g:a'")[COLUMNS[3:]] for own in (found, want)))


def test_nothing_is_known_of_a_term_that_cannot_be_in():
    sub = select("y ~ a + b", simulated()).submodel(["a"])
    found = sub.summary_frame(conditional=True)
    assert found.loc["b", COLUMNS[3:]].isna().all() and found.loc["a"].equals(
        sub.summary_frame().loc["a"]
    )
    assert sub.summary_frame(eform=True).loc["b", COLUMNS[3:]].tolist() == [1, 0, 1, 1, 1]


def test_a_coefficient_a_billion_errors_from_zero_keeps_its_spread():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=50)}).eval("b = a")
    data["y"] = data.a + 1e-8 * rng.normal(size=50)
    with pytest.warns(UserWarning, match="Aliased"):
        res = select("y ~ a + b", data, max_terms=1, prior="bic")
    want = res.submodel(["a"]).to_statsmodels().bse["a"]
    assert res.summary_frame(conditional=True).sd["a"] == pytest.approx(want, rel=0.05)


def test_a_ratio_that_overflows_is_infinite():
    data = simulated().eval("y = y + 2000")
    assert np.isinf(select("y ~ a", data).summary_frame(eform=True).iloc[0, 3:].astype(float)).all()


@pytest.mark.parametrize("options", [{"alpha": 2}, {"eform": "yes"}, {"conditional": 1}], ids=str)
def test_bad_options(options):
    res = select("y ~ a", simulated())
    for member in (res.summary_frame, res.summary, res.plot_forest):
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            member(**options)
