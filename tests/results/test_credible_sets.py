"""Credible sets, against sums over every model."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import SLAB, fit, logged_crime, notes, simulated
from numpy.testing import assert_allclose
from reference import gaussian_model_probs
from statsmodels.multivariate.cancorr import CanCorr

from bayesglm import select
from bayesglm.model_priors import Bernoulli


def clusters(seed=0, n=150, sizes=(5, 3, 1, 2), noise=0.08):
    """Groups of nearly equal columns. The first of each group but the last has an effect."""
    rng, data = np.random.default_rng(seed), {}
    for name, size in zip("abcd", sizes, strict=False):
        common = rng.normal(size=n)
        data |= {f"{name}{i}": common + noise * rng.normal(size=n) for i in range(size)}
    data = pd.DataFrame(data)
    return data.assign(y=0.5 * (data.a0 - data.b0 + data.c0) + rng.normal(size=n))


def chance(models, terms):
    return sum(prob for model, prob in models.items() if not set(terms).isdisjoint(model))


@pytest.mark.parametrize("seed", range(4))
def test_each_set_is_the_smallest_that_reaches_its_level(seed):
    data = clusters(seed)
    res, models = select("y ~ .", data), gaussian_model_probs(data)
    for level in (0.8, 0.95):
        sets = res.credible_sets(level)
        assert list(sets) == ["terms", "prob", "min_corr"] and sets.prob.is_monotonic_decreasing
        assert sorted("".join({name[0] for name in own}) for own in sets.terms) == ["a", "b", "c"]
        for terms, prob, least in sets.to_numpy():
            assert level <= prob == pytest.approx(chance(models, terms), abs=1e-6)
            assert least == pytest.approx(data[list(terms)].corr().abs().min(axis=None))
            smaller = itertools.combinations(data.filter(like=terms[0][0]), len(terms) - 1)
            assert max(chance(models, own) for own in smaller) < level


def test_police_spending():
    res = select("y ~ .", logged_crime())
    sets = res.credible_sets().set_index("terms")
    assert set(sets.index) == {("Ed",), ("Ineq",), ("Po1", "Po2")}
    assert sets.prob[[("Po1", "Po2")]].item() == pytest.approx(
        chance(gaussian_model_probs(logged_crime()), ["Po1", "Po2"]), abs=0.002
    )
    assert list(res.credible_sets(min_corr=0.999).terms) == [("Ineq",), ("Ed",)]
    assert "credible_sets" not in notes(res)  # Po1 is above one half.


def test_terms_that_come_together_do_not_add_up():
    """Their probabilities sum to over 1, but a model has both or neither."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"a": rng.normal(size=100), "gap": 0.1 * rng.normal(size=100)})
    data = data.assign(b=data.a + data.gap, y=1.9 * data.gap + rng.normal(size=100))
    res = select("y ~ a + b", data)
    assert 0.95 < res.inclusion_probs.sum() < 1.8 and res.credible_sets().empty
    assert list(res.credible_sets()) == ["terms", "prob", "min_corr"]


@pytest.mark.filterwarnings("ignore:Aliased")
def test_copies_go_together_and_the_summary_mentions_them():
    data = clusters(sizes=(1, 1, 1))
    data = data.assign(**{f"a{i}": data.a0 * (-1) ** i for i in range(1, 25)})
    res = select("y ~ .", data, model_prior=Bernoulli(0.05), seed=0)
    assert sorted(map(len, res.credible_sets().terms)) == [1, 1, 25]
    assert "and 20 more are correlated (1.00 or more) and each has P(incl) below 0.5" in notes(res)


def test_two_signals_among_the_same_correlated_columns():
    data = clusters(n=600, sizes=(2, 2, 1), noise=0.03)
    data[["b0", "b1"]] += 1.5 * data[["a0", "a1"]].to_numpy()
    assert data.corr().loc["a0", "b0"] > 0.8
    found = select("y ~ .", data).credible_sets()
    assert sorted(found.terms) == [("a0", "a1"), ("b0", "b1"), ("c0",)]


@pytest.mark.filterwarnings("ignore:Aliased")
def test_factors_have_a_canonical_correlation():
    data = simulated(n=300, effect=0)
    data["g"] = data.f.mask(data.index < 3, "u")
    data["y"] += 0.4 * (data.f == "v") + 0.4 * (data.g == "v")
    found = select("y ~ a + f + g", data, always=["a"]).credible_sets()
    dummies = [pd.get_dummies(data[name], drop_first=True, dtype=float) for name in "fg"]
    assert list(found.terms) == [("f", "g")]
    assert found.min_corr[0] == pytest.approx(CanCorr(*dummies).cancorr[0])


@pytest.mark.parametrize(
    ("family", "prior"), [("cox", "ch-g"), ("binomial", "bic"), ("gaussian", SLAB)], ids=str
)
def test_other_families_and_priors_against_draws(family, prior):
    data = simulated(family, n=200, effect=1)
    data["twin"] = data.a + 0.02 * data.d
    res = fit("a + twin + b", data, family, prior=prior, seed=0)
    sets, present = res.credible_sets(), res.sample(20_000, seed=0) != 0
    assert ("a", "twin") in list(sets.terms)
    assert_allclose(
        sets.prob, [present[list(t)].any(axis=1).mean() for t in sets.terms], atol=0.005
    )


@pytest.mark.parametrize(
    "options", [{"level": 1}, {"level": 95}, {"min_corr": -1}, {"min_corr": 2}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        select("y ~ a", simulated()).credible_sets(**options)
