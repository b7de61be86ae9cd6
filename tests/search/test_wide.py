"""More columns than rows: known answers, hidden sets, disagreement, and bounded memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import SLAB, notes, simulated
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bayesglm import BayesGLM, model_priors, priors, select
from bayesglm.results.derived import pairs
from bayesglm.search.independent import spike_slab
from bayesglm.search.mcmc import best_models, group
from bayesglm.search.mcmc.proposals import neighbours
from bayesglm.search.schedule import Schedule

pytestmark = [
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.CollinearityWarning"),
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"),
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning"),
]


def needle(seed, size, rows=300, columns=2000):
    """Give a design, a signal, and the columns whose sum alone shows it."""
    rng = np.random.default_rng(seed)
    X, signal = rng.normal(size=(rows, columns)), rng.normal(size=rows)
    own = rng.choice(columns, size, replace=False)
    X[:, own] += signal[:, None] / 40 - X[:, own].mean(axis=1, keepdims=True)
    return X, signal, own, rng


@pytest.mark.parametrize(("size", "seed"), [(3, 0), (4, 1), (5, 0), (5, 1)])
def test_columns_that_explain_nothing_apart(size, seed):
    X, signal, own, rng = needle(seed, size)
    res = BayesGLM(signal + 0.5 * rng.normal(size=300), X).fit(seed=seed)
    assert res.log_bf(res.inclusion_probs.index[own]) > 150
    assert res.converged and res.inclusion_probs.iloc[own].min() > 0.99


def test_two_hidden_sets_behind_a_strong_effect_among_correlated_columns():
    X, first, own, rng = needle(2, 4, columns=600)
    other, second, *_ = needle(3, 5, columns=5)
    rest = np.setdiff1d(np.arange(600), own)
    X[:, rest[1:]] += X[:, rest[:-1]]
    X[:, rest[100:500:80]] = other * [1, -30, 1e3, 1, -1e-2]
    y = 20 * X[:, rest[7]] + first + second + 0.5 * rng.normal(size=300)
    found = BayesGLM(y, X).fit(seed=0).inclusion_probs.to_numpy()
    assert set(np.flatnonzero(found > 0.5)) == {*own, *rest[100:500:80], rest[7]}


@pytest.mark.parametrize("kind", ["binomial", "poisson", "slab"])
def test_other_families_and_priors_find_them_too(kind):
    X, signal, own, rng = needle(4, 4, columns=120)
    noisy = signal + 0.5 * rng.normal(size=300)
    y, options = {
        "binomial": (rng.random(300) < expit(2 * signal), {"family": kind, "max_terms": 8}),
        "poisson": (rng.poisson(np.exp(signal / 2)), {"family": kind}),
        "slab": (noisy, {"prior": priors.SpikeSlab(10, intercept_sd=5, sigma0=1, nu=1)}),
    }[kind]
    res = BayesGLM(y, X, **options).fit(seed=0, mcse_tol=0.2, maxiter=2048)
    assert res.inclusion_probs.iloc[own].min() > 0.95


def test_lori_starts_at_them_and_says_that_its_chains_stay_apart():
    X, signal, own, rng = needle(4, 4, rows=150, columns=80)
    with pytest.warns(ConvergenceWarning):
        res = BayesGLM(signal + 0.5 * rng.normal(size=150), X, prior="lori").fit(
            seed=0, maxiter=256
        )
    assert not res.converged and res.inclusion_mcse.iloc[own].min() > 0.1


def test_neighbours_are_the_most_correlated(monkeypatch):
    monkeypatch.setattr(neighbours, "_TILE", 7)
    monkeypatch.setattr(neighbours, "_BAND", 21)
    X = np.random.default_rng(0).normal(size=(60, 25))
    X -= X.mean(axis=1, keepdims=True)
    closeness = abs(np.corrcoef(X)) - np.eye(60)
    with Schedule(1) as threads:
        found = neighbours.neighbours_of(X, threads)
    assert (found.columns == np.argsort(-closeness)[:, :16]).all()


@pytest.mark.parametrize("rows", [450, 700])
def test_signs_find_correlated_pairs_in_any_tiles_on_any_threads(rows, monkeypatch):
    monkeypatch.setattr(neighbours, "MANY_COLUMNS", 0)
    rng = np.random.default_rng(0)
    X, (one, other) = rng.exponential(size=(2500, rows)) - 1, rng.permutation(2500).reshape(2, -1)
    X[one] -= 0.7 * X[other]  # A correlation of -0.57, which is six sds past the threshold.
    with Schedule(1) as single, Schedule(2) as double:
        found, again = (neighbours.neighbours_of(X, threads) for threads in (single, double))
    assert (found.columns[one, 0] == other).all() and (found.columns[other, 0] == one).all()
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    assert_allclose(found.strength[one, 0], -(unit[one] * unit[other]).sum(axis=1), atol=0.005)
    assert (found.columns == again.columns).all()


def blind(monkeypatch, which):
    """Keep the hidden sets from some of the groups, which are made in order."""
    made, sets = [], group.ChainGroup._hidden_sets

    def hidden_sets(self, model):
        made.extend([self] * (self not in made))
        return [] if made.index(self) in which else sets(self, model)

    monkeypatch.setattr(group.ChainGroup, "_hidden_sets", hidden_sets)


def test_groups_that_disagree_deny_convergence(monkeypatch):
    blind(monkeypatch, [1])
    X, signal, own, rng = needle(0, 4, columns=1000)
    with pytest.warns(
        ConvergenceWarning, match=r"give 'x\d+' inclusion probabilities of 0.00 and 1.00"
    ):
        res = BayesGLM(signal + 0.5 * rng.normal(size=300), X).fit(seed=0, maxiter=4096)
    assert not res.converged and res.inclusion_mcse.iloc[own].min() > 0.49


def test_a_heavy_model_that_no_chain_drew_denies_convergence(monkeypatch):
    blind(monkeypatch, [0, 1])
    X, signal, own, rng = needle(0, 4, columns=1000)
    anneal = best_models.BestModelSearch.anneal

    def lucky(self, states, draws):
        start = self._scanner.stepper.start(own, np.random.default_rng(0))
        self.remember(self._scanner.stepper.advance(start, 1)[1])
        return anneal(self, states, draws)

    monkeypatch.setattr(best_models.BestModelSearch, "anneal", lucky)
    with pytest.warns(ConvergenceWarning):
        res = BayesGLM(signal + 0.5 * rng.normal(size=300), X).fit(seed=0)
    assert not res.converged and res.inclusion_mcse.iloc[own].min() > 0.9


@pytest.mark.parametrize("data", [0, 4, 5])
def test_lucky_exact_fits_are_not_missed_with_confidence(data):
    rng = np.random.default_rng(data)
    X = rng.normal(size=(20, 22))
    model = BayesGLM(X[:, 0] + rng.normal(size=20), X, prior="aic")
    exact = model.fit("enumerate").inclusion_probs
    for seed in range(3):
        with pytest.warns(ConvergenceWarning, match="isolated modes"):
            res = model.fit("mcmc", seed=seed, maxiter=8192)
        # A term's own error cannot count a peak that no chain met, but the largest shows the doubt.
        assert not res.converged
        assert abs(res.inclusion_probs - exact).max() < 4 * res.inclusion_mcse.max()


def test_copies_of_orthogonal_columns_have_a_closed_form():
    rng, copies, prob, g = np.random.default_rng(0), 6, 0.002, 50.0
    basis = np.linalg.qr(np.column_stack([np.ones(101), rng.normal(size=(101, 100))]))[0][:, 1:]
    z = np.append([6, 4, 3.5, 3], rng.normal(size=96))
    options = {"prior": priors.FixedG(g), "model_prior": model_priors.Bernoulli(prob), "scale": 1}
    res = BayesGLM(basis @ z, np.tile(basis, copies), **options).fit(seed=0)
    factor, none = np.exp(z**2 / 2 * g / (1 + g)) / np.sqrt(1 + g), (1 - prob) ** copies
    exact = np.tile(prob * factor / (none + (1 - none) * factor), copies)
    assert res.converged and (abs(res.inclusion_probs - exact) < 4.5 * res.inclusion_mcse).all()
    assert np.median(abs(np.log(res.inclusion_probs / exact))) < 0.15
    assert res.inclusion_probs.sum() == pytest.approx(res.size_probs @ res.size_probs.index, 0.01)


@pytest.mark.parametrize(("family", "columns"), [("gaussian", 150), ("poisson", 12)])
def test_tiny_probabilities_have_real_values(family, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, columns))
    y = rng.poisson(np.exp(1 + 0.6 * X[:, 0]))
    model = BayesGLM(y, X, family, model_prior=model_priors.Bernoulli(1e-4), max_terms=3)
    exact, res = model.fit("enumerate"), model.fit("mcmc", seed=0)
    assert exact.inclusion_probs.median() < 1e-4 and exact.inclusion_bf.max() > 1e8
    assert_allclose(res.inclusion_bf, exact.inclusion_bf, rtol=0.25)


@pytest.fixture(scope="module")
def past_dense():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 600))
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
    return BayesGLM(X[:, 0] + X[:, 9] + rng.normal(size=60), X, always=["x3"]).fit(seed=0)


def test_tables_of_pairs_for_some_terms(past_dense):
    chosen = ["x1", "x2", "x3", "x10"]
    draws = past_dense.sample(40_000, seed=0)[chosen]
    assert_allclose(past_dense.cov_params(column=chosen), draws.cov(), atol=0.01)
    assert_allclose(
        past_dense.cov_params(column=chosen), past_dense.cov_params().loc[chosen, chosen]
    )
    present = (draws != 0) * 1.0
    assert_allclose(past_dense.joint_inclusion(chosen), present.T @ present / 40_000, atol=0.02)
    small = select("y ~ a + f", simulated())
    assert small.cov_params(column="a").equals(small.cov_params().loc[["a"], ["a"]])
    with pytest.raises(ValueError, match="'x0', which is not a coefficient"):
        past_dense.cov_params(column=["x0"])


def test_huge_tables_of_pairs_are_refused_with_a_remedy_that_works(past_dense, monkeypatch):
    monkeypatch.setattr(pairs, "MAX_TABLE_ROWS", 100)
    for method in (past_dense.cov_params, past_dense.joint_inclusion):
        with pytest.raises(ValueError, match="limit is 100 rows") as caught:
            method()
        advice = str(caught.value).split("such as ")[1].rstrip(".")
        assert eval(f"method({advice})", {"method": method, "results": past_dense}).shape == (
            50,
            50,
        )


def test_a_slab_takes_room_for_its_models_alone(monkeypatch):
    X = np.random.default_rng(0).normal(size=(30, 100))
    monkeypatch.setattr(spike_slab, "_MAX_COLUMNS", 30)
    sparse = BayesGLM(
        X[:, 5] + X[:, 6] / 9, X, prior=SLAB, model_prior=model_priors.Bernoulli(0.01)
    )
    assert sparse.fit(seed=0, mcse_tol=0.1, maxiter=1024).median_model == ("x6",)
    dense = BayesGLM(X[:, 5], X, prior=SLAB, model_prior=model_priors.Bernoulli(0.99))
    with pytest.raises(ValueError, match="limit of 30 columns"):
        dense.fit(seed=0)


@pytest.mark.parametrize("dtype", [float, np.float32, np.int8])
def test_a_wide_design_is_held_twice_and_apart_from_the_callers_data(dtype):
    values = np.random.default_rng(0).integers(3, size=(1000, 4001)).astype(dtype)
    data = pd.DataFrame(values, copy=False).add_prefix("x")
    BayesGLM.from_formula("x2000 ~ x0", data)
    tracemalloc.start()
    model = BayesGLM.from_formula("x2000 ~ .", data, max_terms=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 8 * values.size
    before = values.astype(float)
    values[:] = 0
    one = model.fit().submodel(["x4000"])
    assert_allclose(
        one.to_statsmodels().params, np.polyfit(before[:, -1], before[:, 2000], 1)[::-1]
    )
    assert "x4000" in notes(one)
