"""Each tuned kernel against a plain twin."""

import functools

import mpmath as mp
import numba
import numpy as np
import pytest
import reference
import statsmodels.api as sm
from helpers import simulated
from numpy.testing import assert_allclose
from scipy import integrate, signal, special, stats

from bayesglm import select
from bayesglm._compile import compiled
from bayesglm.families.links import LOG, LOGIT, PROBIT
from bayesglm.numerics import bits, elementary, linalg, lists, normal, ridge, vector
from bayesglm.numerics.counts import count_quantiles
from bayesglm.numerics.mixtures import quantile
from bayesglm.search.mcmc.errors import standard_errors


@pytest.fixture(params=["interpreted", "compiled"])
def route(request):
    """Turn a function that only kernels call into one that a test can."""
    return (lambda function: function) if request.param == "interpreted" else from_python


@functools.cache
def from_python(function):
    twin = compiled(function)
    return numba.njit(lambda *arguments: twin(*arguments))


def test_exp_and_log():
    exp, log, log1p = map(compiled, (elementary.exp, elementary.log, elementary.log1p))

    @numba.njit
    def each(x, positive):
        return [(exp(a), log(b), log1p(b)) for a, b in zip(x, positive)]  # noqa: B905

    x = np.linspace(-699, 699, 20001) + 0.123
    positive = np.append(np.exp(x[:10000] * 0.9 + 300), np.linspace(0.5, 2, 10001))
    assert_allclose(
        each(x, positive),
        np.transpose([np.exp(x), np.log(positive), np.log1p(positive)]),
        rtol=2e-15,
    )


@pytest.mark.parametrize("count", [1, 3, 8])
def test_cross_products(count, route):
    rng = np.random.default_rng(0)
    X, w, columns = rng.normal(size=(10, 300)), rng.random(171), rng.permutation(10)[:count]
    H, own = np.zeros((count + 3, count + 2)), X[columns, 100:271]
    route(vector.add_products)(X, columns, 100, w, w**2, H)
    assert_allclose(H[-1, :count], own @ w**2)
    assert_allclose(np.tril(H[:count, :count]), np.tril(own * w @ own.T), atol=1e-11)


def test_triangular_factors(route):
    rng = np.random.default_rng(0)
    Z, x = rng.normal(size=(5, 9)), rng.normal(size=5)
    want, L = np.linalg.cholesky(Z @ Z.T), np.pad(np.tril(Z @ Z.T), (0, 2), constant_values=np.nan)
    assert route(linalg.cholesky)(L, 5) == pytest.approx(min(np.diag(want) ** 2 / (Z**2).sum(1)))
    assert_allclose(np.tril(L[:5, :5]), want)
    L[np.triu_indices(7, 1)] = np.nan  # Nothing may read these.
    inverse = np.linalg.inv(want)
    for function, matrix in [
        (linalg.forward, inverse),
        (linalg.backward, inverse.T),
        (linalg.times_transposed, want.T),
    ]:
        route(function)(L, found := x.copy(), 5)
        assert_allclose(found, matrix @ x)
    route(linalg.scatter_inverse)(L, 5, kept := np.array([0, 1, 3, 4, 6]), out := np.zeros((7, 7)))
    assert_allclose(out[kept, :5], inverse.T, atol=1e-14)
    assert route(linalg.cholesky)(np.array([[1.0, 0], [2, 1]]), 2) == 0


@pytest.mark.parametrize("aliased", [False, True])
def test_orthogonalising(aliased, route):
    rows = np.random.default_rng(0).normal(size=(5, 9))
    rows[2] = rows[0] - rows[1] if aliased else rows[2]
    Z, L, kept = rows.copy(), np.empty((5, 5)), np.empty(5, np.int64)
    rank = route(linalg.orthogonalise)(Z, 4, np.full(4, 1e-9), 9, L, kept)
    assert list(kept[:rank]) == ([0, 1, 3] if aliased else [0, 1, 2, 3])
    assert_allclose(Z[:rank] @ Z[:rank].T, np.eye(rank), atol=1e-14)
    assert_allclose(np.tril(L[:rank, :rank]) @ Z[:rank], rows[kept[:rank]], atol=1e-14)
    basis = rows[kept[:rank]].T
    assert_allclose(Z[4], sm.OLS(rows[4], basis).fit().resid, atol=1e-14)
    assert_allclose(L[rank, :rank] @ Z[:rank] + Z[4], rows[4], atol=1e-14)


@pytest.mark.parametrize("stored", [0, 24, 2**22])
def test_the_updated_factor(stored, route, monkeypatch):
    monkeypatch.setattr(ridge, "_MAX_GRAM_CELLS", stored)
    rng = np.random.default_rng(0)
    remove, append = route(ridge.remove), route(ridge.append)
    X, y, extra = rng.normal(size=(12, 9)), rng.normal(size=9), rng.random(12)
    products, cov_root, present = (
        ridge.storing(ridge.products_of(X), np.array([5, 2, 7])),
        ridge.new_cholesky(12),
        [],
    )
    for column in rng.integers(12, size=200):
        if column in present:
            remove(cov_root, len(present), column)
            present.remove(column)
        else:
            append(cov_root, len(present), products, column, extra[column], X[column] @ y)
            present.append(column)
        size, L = (
            len(present),
            np.linalg.cholesky(X[present] @ X[present].T + np.diag(extra[present])),
        )
        assert_allclose(np.tril(cov_root.L[:size, :size]), L, atol=1e-10)
        assert_allclose(L @ cov_root.theta[:size], X[present] @ y, atol=1e-10)


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
@pytest.mark.parametrize("rounded", [False, True])
def test_every_fit_agrees_with_statsmodels(family, rounded):
    data = simulated(family, n=2500, effect=1)
    data = data.round() if rounded else data  # Repeated rows are merged before fitting.
    res = select("y ~ a*b + f", data, family, prior="aic")
    base = sm.GLM.from_formula("y ~ 1", data, family=reference.FAMILIES[family]).fit()
    for terms, log_bf in res.top_models()[["terms", "log_bf"]].to_numpy():
        formula = " + ".join(["y ~ 1", *terms])
        fit = sm.GLM.from_formula(formula, data, family=base.family).fit(
            tol=1e-12, tol_criterion="params"
        )
        assert log_bf == pytest.approx(fit.llf - base.llf - fit.df_model, abs=1e-7)
        sub = res.submodel(terms)
        assert_allclose(
            [sub.params[fit.params.index], sub.bse[fit.params.index]],
            [fit.params, fit.bse],
            atol=1e-7,
        )


@pytest.mark.parametrize("p", [1e-6, 0.025, 0.4])
def test_mixture_quantiles(p):
    rng = np.random.default_rng(0)
    loc, sd = rng.normal(size=(20, 6)) * [1, 1, 9, 1, 0, 50], np.exp(2 * rng.normal(size=(20, 6)))
    weights, dof = rng.dirichlet(np.ones(6)), np.array([3, 3, 5.5, 40, np.inf, np.inf])
    scale = sd * np.sqrt(1 - 2 / dof)
    for upper, tail in ((False, stats.t.cdf), (True, stats.t.sf)):
        x = quantile(loc, sd, weights, dof, p, upper)
        assert_allclose(tail(x[:, None], dof, loc, scale) @ weights, p, rtol=1e-4)


@pytest.mark.parametrize("level", [-3, 0.5, 4, 14])
@pytest.mark.parametrize("spread", [1e-5, 0.05, 0.8])
def test_count_quantiles(level, spread):
    loc, sd, weights = (
        level + spread * np.array([0, 1.5]),
        spread * np.array([1, 0.5]),
        np.array([0.7, 0.3]),
    )
    z = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    for p in (0.025, 0.975):
        ((count,),) = count_quantiles(loc[None], sd[None], weights, [p])
        below, at = (
            stats.poisson.cdf(c, np.exp(loc + sd * z[:, None])).mean(axis=0) @ weights
            for c in (count - 1, count)
        )
        assert below < p + 2e-5 and at > p - 2e-5


@pytest.mark.parametrize(
    ("link", "inverse"), [(LOGIT, special.expit), (PROBIT, special.ndtr), (LOG, np.exp)]
)
@pytest.mark.parametrize(("loc", "sd"), [(0.3, 0.01), (-2, 1), (4, 2.5), (-9, 0.5)])
def test_mean_of_the_inverse_link(link, inverse, loc, sd):
    def expectation(f):
        return integrate.quad(
            lambda z: f(inverse(loc + sd * z)) * stats.norm.pdf(z), -15, 15, epsabs=1e-13
        )[0]

    mean = expectation(lambda x: x)
    found = link.moments(np.array([[loc]], float), np.array([[sd]], float), with_variance=True)
    assert_allclose(
        np.ravel(found), [mean, expectation(lambda x: (x - mean) ** 2)], rtol=1e-5, atol=1e-13
    )


@pytest.mark.parametrize(
    ("low", "high"),
    [(-1, 0.5), (-2, np.inf), (0, np.inf), (3, 3.1), (40, np.inf), (-np.inf, -300), (-9, -7)],
)
def test_truncated_normal(low, high, route):
    draw_between, log_mass = route(normal.draw_between), route(normal.log_mass)
    rng, twin = np.random.default_rng(0), stats.truncnorm(low, high, 3, 2)
    draws = [draw_between(rng, 3.0, 2.0, 3.0 + 2 * low, 3.0 + 2 * high) for _ in range(4000)]
    assert stats.kstest(draws, twin.cdf).pvalue > 0.001
    x = twin.median()
    assert log_mass(float(low), float(high)) == pytest.approx(
        stats.norm.logpdf(x, 3, 2) - twin.logpdf(x), rel=1e-10
    )


def test_truncated_normal_a_million_deviations_out():
    rng = np.random.default_rng(0)
    draws = [normal.draw_between(rng, -1e6, 1.0, 0.0, np.inf) for _ in range(4000)]
    assert stats.kstest(draws, stats.expon(scale=1e-6).cdf).pvalue > 0.001


def test_standard_errors_of_autocorrelated_and_of_stuck_chains():
    noise = np.random.default_rng(0).normal(size=(8, 4096, 200))
    blocks = signal.lfilter([1], [1, -0.9], noise, axis=1).reshape(8, 32, 128, 200).mean(axis=2) + 5
    assert standard_errors(blocks, 128).mean() == pytest.approx(10 / np.sqrt(8 * 4096), rel=0.05)
    blocks[0] += 4
    assert_allclose(standard_errors(blocks, 128), 0.5, rtol=0.2)


def test_a_gap_between_the_groups_is_the_error():
    blocks = 0.5 + np.random.default_rng(0).normal(size=(8, 32, 50)) / 100
    blocks[4:] += 0.1
    assert_allclose(standard_errors(blocks, 128), 0.05, rtol=0.05)


def test_the_factors_rank_is_that_of_its_columns_in_any_order(route):
    rng = np.random.default_rng(0)
    levels = np.eye(5)[[0, 1, 1, *rng.integers(2, 5, 2000)]]
    X = np.column_stack([levels, levels[:, 0], rng.normal(size=(2003, 2))]).T
    X = np.vstack([X, X[-1] + 1e-4 * rng.normal(size=2003)])
    X -= X.mean(axis=1, keepdims=True)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    products, cov_root = ridge.products_of(X), ridge.new_cholesky(9)
    append, rank_of = route(ridge.append), route(ridge.rank_of)
    for _ in range(30):
        order = rng.permutation(9)
        for size, column in enumerate(order):
            append(cov_root, size, products, column, 1e-9, 0.0)
            rank = np.linalg.matrix_rank(X[order[: size + 1]], 1e-9)
            assert rank_of(cov_root, size, size + 1, 1e-9) == rank


def test_sets_as_lists():
    included = np.random.default_rng(0).random((50, 21)) < np.linspace(0, 1, 50)[:, None]
    rows = lists.from_bits(bits.pack(included))
    assert [set(lists.members_of(row)) for row in rows] == [
        set(np.flatnonzero(x)) for x in included
    ]
    joined = lists.stacked([lists.sorted_and_trimmed(rows[:9]), rows[9:]])
    assert (lists.as_bits(joined, 21) == np.packbits(included, axis=1, bitorder="little")).all()
    assert (lists.indicators(joined, np.array([20, 0, 7]), 21) == included[:, [20, 0, 7]]).all()
    assert (lists.occurrences(joined, 21) == included.sum(axis=0)).all()


def test_mills_ratio(route):
    for t in [0.0, 1e-9, 0.3, 1.0, 2.5, 7.0, 38.0, 1e3, 1e6]:
        with mp.workdps(40):
            exact = float(mp.ncdf(-t) / mp.npdf(t))
        assert route(normal.mills_ratio)(t) == pytest.approx(exact, rel=1e-13)
