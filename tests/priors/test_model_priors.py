"""Priors on the size of a model, against their definitions in `reference.model_priors`."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SLAB, expected, logged_crime, notes, simulated
from numpy.testing import assert_allclose
from reference import model_priors
from scipy import stats

import bayesglm
from bayesglm import select
from bayesglm.model_priors import BetaBinomial, BySize

FLAT, PAIRS = list("abcdf"), "a b c a:b a:c b:c a:b:c".split()
WEIGHTS = {
    "poisson": lambda s: 1.5**s / math.factorial(s),
    "truncated": lambda s: s <= 2,
    "no base": lambda s: s * (s < 4),
    "one size": lambda s: s == 2,
    "gaps": lambda s: 1 - s % 2,
}
SPACES = [(FLAT, "none", name) for name in WEIGHTS] + [
    (PAIRS, heredity, name)
    for heredity in ("strong", "weak")
    for name in ("poisson", "truncated", "gaps")
]


def inclusion(probabilities, terms):
    return [sum(p for model, p in probabilities.items() if term in model) for term in terms]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("terms", "heredity", "name"), SPACES, ids=lambda x: str(x)[:12])
def test_by_size(terms, heredity, name, family):
    prior = model_priors(terms, heredity, WEIGHTS[name])
    options = {"heredity": heredity, "model_prior": BySize(WEIGHTS[name])}
    res = select("y ~ " + " + ".join(terms), simulated(family), family, **options)
    weights = {model: p * math.exp(res.log_bf(model)) for model, p in prior.items()}
    want = np.array(inclusion(weights, terms)) / sum(weights.values())
    assert_allclose(res.prior_inclusion_probs, inclusion(prior, terms), atol=1e-12)
    assert_allclose(res.inclusion_probs, want, atol=1e-9)
    assert res.top_models(1).log_bf[0] == pytest.approx(res.log_bf(res.best_model))
    if name == "gaps":
        with pytest.raises(ValueError, match="never cross that gap"):
            res.model.fit("mcmc")
    elif family == "gaussian":
        sampled = res.model.fit("mcmc", seed=0)
        assert (abs(sampled.inclusion_probs - want) < 4 * sampled.inclusion_mcse).all()


@pytest.mark.parametrize("name", ["no base", "one size", "truncated"])
def test_by_size_under_spike_and_slab(name):
    """Its posterior is that under a uniform prior, times the prior."""
    data, prior = simulated(effect=0.2), model_priors(list("abcd"), kind=WEIGHTS[name])
    plain = select("y ~ a + b + c + d", data, prior=SLAB, model_prior="uniform", seed=0)
    weights = {m: p * prior[m] for m, p in plain.top_models(16)[["terms", "post_prob"]].to_numpy()}
    res = select("y ~ a + b + c + d", data, prior=SLAB, model_prior=BySize(WEIGHTS[name]), seed=0)
    want = np.array(inclusion(weights, "abcd")) / sum(weights.values())
    assert_allclose(res.inclusion_probs, want, atol=0.04)
    assert (res.submodel(list("abcd")).bse > 0).all() and not res.submodel([]).bse.iloc[1:].any()


def test_the_prior_of_a_space_too_large_to_list():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 10)), columns=list("abcdefghiy"))
    res = select("y ~ (.)^2", data, model_prior=BySize(lambda s: 0.5**s), seed=0)

    def mean_size(eligible):
        sizes = np.arange(eligible + 1)
        return np.average(sizes, weights=0.5**sizes)

    pairs = np.average(
        [mean_size(math.comb(s, 2)) for s in range(10)], weights=0.5 ** np.arange(10)
    )
    found = res.prior_inclusion_probs
    assert_allclose([found[:9].sum(), found[9:].sum()], [mean_size(9), pairs], rtol=0.03)
    assert "are estimates" in notes(res)


def test_a_list_of_weights_and_a_limit():
    res = select("y ~ a + b + c + d", simulated(), model_prior=BySize([1, 2, 3, 0, 0]))
    assert res.prior_inclusion_probs.sum() == pytest.approx(8 / 6) and res.n_models == 11
    assert "gives no weight past 2 terms" in notes(res) and "by size" in notes(res)
    limited = select(
        "y ~ a + b + c + d", simulated(), model_prior=BySize([1, 2, 3, 0, 0]), max_terms=1
    )
    assert limited.prior_inclusion_probs.sum() == pytest.approx(2 / 3)


@pytest.mark.parametrize(("a", "always"), [(1, []), (2.5, []), (1, ["c"])])
def test_mean_size_is_the_prior_of_ley_and_steel(a, always):
    count, data = 5 - len(always), simulated()
    res = select("y ~ .", data, model_prior=BetaBinomial(a, mean_size=1.5), always=always)
    by_size = BySize(stats.betabinom(count, a, a * (count - 1.5) / 1.5).pmf)
    assert_allclose(res.params, select("y ~ .", data, model_prior=by_size, always=always).params)
    assert res.prior_inclusion_probs.sum() == pytest.approx(1.5 + len(always))
    assert "mean size 1.5" in notes(res) and BetaBinomial().b == BetaBinomial(2).b == 1


@pytest.mark.parametrize(
    ("name", "prior"),
    [
        ("random4", BetaBinomial(mean_size=4)),
        ("customk", BySize(lambda s: 0.5**s * math.comb(15, s))),
    ],
)
def test_against_bms(name, prior):
    res = select("y ~ .", logged_crime(), prior="unit-information", model_prior=prior)
    plain, given = (res.summary_frame(conditional=flag)[1:] for flag in (False, True))
    found = np.column_stack([plain[["inclusion_prob", "mean", "sd"]], given[["mean", "sd"]]])
    assert_allclose(found, expected("bms_uscrime.csv").loc[name].set_index("term"), rtol=1e-9)


@pytest.mark.parametrize("heredity", ["strong", "weak"])
@pytest.mark.parametrize("formula", ["a*b*c", "(a + b + c + d)^4", "a*b + I(a**2) + I(a**3)"])
def test_mean_size_counts_every_level(formula, heredity):
    prior = BetaBinomial(0.7, mean_size=2.2)
    res = select("y ~ " + formula, simulated(), model_prior=prior, heredity=heredity)
    assert res.prior_inclusion_probs.sum() == pytest.approx(2.2)  # From a walk over the models.


@pytest.mark.parametrize(
    "prior", [BySize(lambda s: 1 / (1 + s)), BetaBinomial(mean_size=2)], ids=type
)
def test_they_are_saved_without_a_function(prior, tmp_path):
    res = select("y ~ a*b + f", simulated(), model_prior=prior)
    res.save(tmp_path / "fit")
    for copy in (bayesglm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert_allclose(copy.model.fit().inclusion_probs, res.inclusion_probs)
        assert str(copy.summary()) == str(res.summary())


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: BetaBinomial(b=1, mean_size=2), {}, "only one"),
        (lambda: BetaBinomial(mean_size=0), {}, "above 0"),
        (lambda: BetaBinomial(mean_size=3), {}, "below the number of free terms, 3"),
        (lambda: BySize(3), {}, "function of the size"),
        (lambda: BySize({0: 1}), {}, "function of the size"),
        (lambda: BySize([1, 1]), {}, "needs 3"),
        (lambda: BySize([1, -1, 1]), {}, "size 1 must be at least 0"),
        (lambda: BySize(lambda s: np.nan), {}, "finite"),
        (lambda: BySize(lambda s: 1 / s), {}, "failed at size 0"),
        (lambda: BySize(lambda s: 0), {}, "0 for every size"),
        (lambda: BySize(lambda s: s), {}, "size 0 needs a positive weight"),
        (lambda: BySize(lambda s: s > 1), {"heredity": "none", "max_terms": 1}, "2 or more terms"),
    ],
)
def test_refusals(make, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        select("y ~ a*b", simulated(), model_prior=make(), **options)
