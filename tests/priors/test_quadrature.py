"""The tables that the kernels read, against the papers' closed forms in mpmath."""

import math
from functools import cache

import mpmath as mp
import numpy as np
import pytest

from bayesglm import priors
from bayesglm.priors._base import Setting
from bayesglm.priors._table import Table


@pytest.fixture(autouse=True)
def _precision():
    with mp.workdps(40):
        yield


def check(prior, n, k, signal, integral, known, p0=1):
    """`integral(j)` is E[L(g) u^j] under the prior. The table leaves out the likelihood ratio."""
    m = math.inf if known else n - p0
    found = Table(prior, Setting(n, p0, m, rank=k))(np.array([k]), np.array([float(signal)]))[:, 0]
    mass, first, second = (integral(j) for j in range(3))
    ratio = 0 if known else m / 2 * math.log1p(signal / m)
    assert found[0] + ratio == pytest.approx(float(mp.log(mass)), abs=1e-8, rel=1e-12)
    assert found[2] == pytest.approx(float(first / mass), rel=1e-7)
    assert found[3] == pytest.approx(float(second / mass - (first / mass) ** 2), rel=1e-5)


def by_quadrature(log_integrand):
    """Give `integral` over t = log g, with the peak found first. Where the series are too slow."""

    @cache  # The three integrals share their nodes.
    def at(t):
        g = mp.exp(t)
        rise = mp.log1p(g)
        return log_integrand(t, g, rise), rise

    grid = np.arange(-60, 90, 0.25)
    logs, rises = np.array([at(mp.mpf(t)) for t in grid], float).T
    values = logs - np.arange(3)[:, None] * rises
    peaks = values.max(axis=1)
    alive = grid[(values > peaks[:, None] - 45).any(axis=0)]
    cuts = list(np.linspace(alive[0] - 0.25, alive[-1] + 0.25, 13))

    def integral(j):
        def integrand(t):
            log, rise = at(t)
            return mp.exp(log - j * rise - peaks[j])

        return mp.exp(peaks[j]) * mp.quad(integrand, cuts, method="gauss-legendre", maxdegree=5)

    return integral


def ch_g_integral(a, b, log_likelihood):
    norm = mp.log(mp.beta(a / 2, b / 2))
    return by_quadrature(
        lambda t, g, rise: a * t / 2 - (a + b) / 2 * rise - norm + log_likelihood(g, rise)
    )


@pytest.mark.parametrize(
    ("n", "k", "Q", "s"),
    [
        (330, 4, 1100, 0),
        (500, 300, 2e5, 0),
        (30, 1, 0, 0),
        (30, 2, 3.3, 7),
        (40, 3, 12, -9),
        (100, 1000, 990, 0),
        (50, 5, 1e9, 0),
    ],
)
def test_ch_g_is_1f1(n, k, Q, s):
    a, b = mp.mpf(n) / 2, mp.mpf(0.5)

    def kummer(b, s):
        return mp.beta(a / 2, b / 2) * mp.hyp1f1(b / 2, (a + b) / 2, -mp.mpf(s) / 2)

    check(priors.CHg(s=s), n, k, Q, lambda j: kummer(b + k + 2 * j, s + Q) / kummer(b, s), True)


@pytest.mark.parametrize("k", [1, 1000])
@pytest.mark.parametrize("Q", [0.01, 1e3, 6e6, 1e9])
def test_ch_g_at_ten_million_rows(k, Q):
    integral = ch_g_integral(
        mp.mpf(5e6), mp.mpf(0.5), lambda g, rise: -k * rise / 2 - Q / (2 + 2 * g)
    )
    check(priors.CHg(), 1e7, k, Q, integral, True)


@pytest.mark.parametrize(("n", "k"), [(1e7, 1), (1e7, 1000), (1003, 1000), (13, 2)])
@pytest.mark.parametrize("ratio", [1 - 1e-6, 0.3, 1e-12])
def test_ch_g_with_unknown_variance(n, k, ratio):
    m = mp.mpf(n - 1)
    signal = float(m * (1 / mp.mpf(ratio) - 1))
    exact = m / (m + signal)
    integral = ch_g_integral(
        mp.mpf(n) / 2, mp.mpf(0.5), lambda g, rise: (m - k) / 2 * rise - m / 2 * mp.log1p(g * exact)
    )
    check(priors.CHg(), n, k, signal, integral, False)


@pytest.mark.parametrize("a", [2.01, 3, 4])
@pytest.mark.parametrize(
    ("n", "k", "ratio"), [(47, 7, 0.17), (8, 5, 1e-9), (2000, 60, 0.97), (100, 1, 1e-12)]
)
def test_hyper_g_is_2f1(a, n, k, ratio):
    m = mp.mpf(n - 1)
    signal = float(m * (1 / mp.mpf(ratio) - 1))

    def integral(j):
        c = k + mp.mpf(a) + 2 * j
        return (mp.mpf(a) - 2) / (c - 2) * mp.hyp2f1(m / 2, 1, c / 2, signal / (m + signal))

    check(priors.HyperG(a), n, k, signal, integral, False)


@pytest.mark.parametrize(("k", "Q"), [(1, 0.2), (6, 30), (1000, 1000), (1000, 1e9), (40, 1e5)])
@pytest.mark.parametrize(("a", "b"), [(0.5, 0), (3, 25), (0, 0)])
def test_truncated_gamma_and_jeffreys_are_incomplete_gammas(k, Q, a, b):
    def area(shape, rate):
        return mp.gammainc(shape, 0, rate) / mp.mpf(rate) ** shape if rate else 1 / mp.mpf(shape)

    prior, norm = (priors.TruncatedGamma(a, b), area(a, b)) if a else (priors.Jeffreys(), 1)
    check(prior, 200, k, Q, lambda j: area(a + k / 2 + j, b + Q / 2) / norm, True)


@pytest.mark.parametrize(("k", "Q"), [(1, 0.5), (5, 80), (900, 5000), (3, 1e9)])
def test_robust_is_an_incomplete_gamma(k, Q):
    n, p0 = 5000, 3
    v = mp.mpf(n + 1) / (k + p0)

    def integral(j):
        shape = (k + 1) / 2 + j
        return mp.sqrt(v) / 2 * mp.gammainc(shape, 0, Q / (2 * v)) / mp.mpf(Q / 2) ** shape

    check(priors.Robust(), n, k, Q, integral, True, p0)


@pytest.mark.parametrize(
    ("t", "q", "r", "s", "v", "theta"),
    [(0.5, 0.5, 1, 0, 21.0, 1.05), (2, 3, -1.5, 4, 1, 0.6), (0.1, 0.2, 3, -6, 2.5, 1.7)],
)
@pytest.mark.parametrize(("k", "Q"), [(1, 0.3), (4, 35)])
def test_cch_is_phi1(t, q, r, s, v, theta, k, Q):
    def area(t, s):
        phi1 = mp.hyper2d({"m+n": [q], "m": [r]}, {"m+n": [t + q]}, 1 - mp.mpf(theta), s / v)
        return mp.mpf(v) ** -t * mp.exp(-s / v) * mp.beta(t, q) * phi1

    prior, (t, s) = priors.CCH(t=t, q=q, r=r, s=s, v=v, theta=theta), map(mp.mpf, (t, s))
    check(prior, 100, k, Q, lambda j: area(t + k / 2 + j, s + mp.mpf(Q) / 2) / area(t, s), True)


@pytest.mark.parametrize(("n", "k", "Q"), [(20, 1, 0.1), (1e7, 1000, 1e9), (500, 8, 300)])
def test_zellner_siow(n, k, Q):
    norm = mp.log(n / 2 / mp.pi) / 2
    integral = by_quadrature(
        lambda t, g, rise: norm - t / 2 - n / (2 * g) - k / 2 * rise - Q / (2 + 2 * g)
    )
    check(priors.ZellnerSiow(), n, k, Q, integral, True)


@pytest.mark.parametrize("Q", [1, 60, 1e4])
def test_a_density_with_jumps(Q):
    box = priors.GMixture(lambda g, n, k: np.where((g > 2.3) & (g < 77), 5.0, -np.inf))

    def integral(j):
        ends = mp.mpf(Q) / 2 / 78, mp.mpf(Q) / 2 / (1 + mp.mpf(2.3))
        return mp.gammainc(0.5 + j, *ends) / mp.mpf(Q / 2) ** (0.5 + j) / (77 - mp.mpf(2.3))

    check(box, 100, 3, Q, integral, True)


def test_a_density_with_two_narrow_modes():
    def log_density(g, n, k):
        return np.logaddexp(
            -((np.log(g) - 1) ** 2) / 0.02, -((np.log(g) - 9) ** 2) / 0.02
        ) - np.log(g)

    def integral(j):
        def integrand(t, centre):
            u = 1 / (1 + mp.exp(t))
            return mp.npdf(t, centre, 0.1) * u ** (2 + j) * mp.exp(-u * 118 / 2) / 2

        return sum(
            mp.quad(lambda t, c=c: integrand(t, c), np.linspace(c - 2, c + 2, 9)) for c in (1, 9)
        )

    check(priors.GMixture(log_density), 100, 4, 118, integral, True)
