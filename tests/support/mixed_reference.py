"""Mixed models by brute force: dense matrices, and grids over every variance and over g."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

LOG_SD = np.linspace(-9, 4, 66)


def _half_cauchy(log_sd):
    return log_sd - np.log1p(np.exp(2 * log_sd))


def dummies(groups):
    return 1.0 * (np.asarray(groups)[:, None] == np.unique(groups))


class GaussianReference:
    """One model under a fixed g, with an intercept and independent random effects.

    `blocks` has a dense Z for each sd, already standardised. The coefficients and the effects have
    one joint normal posterior at each point of the grid.
    """

    def __init__(self, y, X, blocks, g, weights=None, scale=None, grid=LOG_SD):
        n, w = len(y), np.ones(len(y)) if weights is None else np.asarray(weights, float)
        centred = X - np.average(X, axis=0, weights=w)
        D, k = np.column_stack([np.ones(n), X, *blocks]), X.shape[1]
        products, sums = D.T * w @ D, D.T @ (w * y)
        self.points, self.dof = [], np.inf if scale else n - 1
        for log_sd in map(np.array, itertools.product(grid, repeat=len(blocks))):
            variances = np.exp(2 * log_sd)
            inflation = 1 + w.mean() * variances @ [(Z**2).sum(axis=1).mean() for Z in blocks]
            prior = np.zeros_like(products)
            prior[1 : k + 1, 1 : k + 1] = centred.T * w @ centred / (g * inflation)
            effects = np.arange(k + 1, D.shape[1])
            prior[effects, effects] = np.repeat(1 / variances, [Z.shape[1] for Z in blocks])
            covariance = np.linalg.inv(products + prior)
            mean = covariance @ sums
            left = w @ y**2 - mean @ sums
            log_dets = np.linalg.slogdet(prior[1:, 1:])[1] + np.linalg.slogdet(covariance)[1]
            fit = left / scale if scale else (n - 1) * np.log(left)
            noise = scale or left / (n - 3)
            height = (log_dets - fit) / 2 + _half_cauchy(log_sd + np.log(w.mean()) / 2).sum()
            self.points.append((height, mean, noise * covariance, noise, noise * variances))
        heights, self.means, self.covariances, self.noise, self.variances = map(
            np.array, zip(*self.points, strict=True)
        )
        self.log_marginal, self.weights = special.logsumexp(heights), special.softmax(heights)
        self.mean = self.weights @ self.means

    def along(self, d, between=0.0):
        """Give the mean, sd and distribution of d'(coefficients, effects), plus some noise."""
        loc, variance = self.means @ d, self.covariances @ d @ d + between
        mean = self.weights @ loc
        scale = np.sqrt(variance * (1 - 2 / self.dof))

        def cdf(x):
            return self.weights @ stats.t.cdf((x - loc) / scale, min(self.dof, 1e9))

        def log_pdf(x):
            return np.log(self.weights @ stats.t.pdf(x, min(self.dof, 1e9), loc, scale))

        return mean, np.sqrt(self.weights @ (variance + (loc - mean) ** 2)), cdf, log_pdf


def _nb(y, eta, alpha):
    shape, log_odds = 1 / alpha, eta + np.log(alpha)
    ways = special.gammaln(y + shape) - special.gammaln(shape)
    return ways + y * log_odds - (y + shape) * np.logaddexp(0, log_odds)


#: The log density; an observation's information at the mean; the intercept's c; and a grid of the
#: dispersion with its log prior.
_ALPHA, _PHI = np.linspace(0.06, 1.5, 13) ** 2, np.exp(np.linspace(-1.9, -0.3, 9))
_FAMILIES = {
    "probit": (
        lambda y, eta, _: special.log_ndtr((2 * y - 1) * eta),
        lambda mean, _: stats.norm.pdf(special.ndtri(mean)) ** 2 / (mean * (1 - mean)),
        4,
        [(1, 0)],
    ),
    "cloglog": (
        lambda y, eta, _: np.where(y, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
        lambda mean, _: (1 - mean) * np.log1p(-mean) ** 2 / mean,
        4,
        [(1, 0)],
    ),
    "negative-binomial": (
        _nb,
        lambda mean, alpha: mean / (1 + alpha * mean),
        1,
        list(zip(_ALPHA, -np.sqrt(_ALPHA), strict=True)),
    ),
    "gamma": (
        lambda y, eta, phi: (
            (np.log(y / phi) - eta - y / np.exp(eta)) / phi - special.gammaln(1 / phi)
        ),
        lambda mean, phi: 1 / phi,
        np.inf,
        list(zip(_PHI, 0 * _PHI, strict=True)),
    ),
}


def _laplace(height, start, step=1e-3):
    """Give the log integral of exp(height), and its mode, with the Hessian by differences."""
    mode = optimize.minimize(lambda beta: -height(beta), start, method="BFGS", tol=1e-3).x
    steps = step * np.eye(len(mode))
    hessian = [
        [sum(i * j * height(mode + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    log_det = np.linalg.slogdet(-np.array(hessian) / (4 * step**2))[1]
    return height(mode) + (len(mode) * np.log(2 * np.pi) - log_det) / 2, mode


def glm_reference(family, y, x, groups, g):
    """Give the log marginal likelihood, and the posterior means of the slope, sd and dispersion.

    There is one random intercept, and a slope of `x` unless that is None.
    """
    density, information, c, dispersions = _FAMILIES[family]
    n, Z, z, points, beta = (
        len(y),
        dummies(groups),
        np.linspace(-5, 5, 41),
        [],
        np.zeros(1 if x is None else 2),
    )
    X = np.column_stack([np.ones(n), *([] if x is None else [x - x.mean()])])
    for log_sd, (dispersion, log_prior) in itertools.product(
        np.linspace(-2.4, 0.8, 11), dispersions
    ):
        sd, w = np.exp(log_sd), information(y.mean(), dispersion)
        variances = np.append(n * c, g * (1 + w * sd**2) / (w * (X[:, 1:] ** 2).sum(axis=0)))
        proper = np.isfinite(variances)

        def height(beta, sd=sd, dispersion=dispersion, variances=variances, proper=proper):
            each = Z.T @ density(y[:, None], (X @ beta)[:, None] + sd * z, dispersion) - z**2 / 2
            prior = beta[proper] ** 2 / variances[proper] + np.log(2 * np.pi * variances[proper])
            return np.logaddexp.reduce(each, axis=1).sum() - prior.sum() / 2

        value, beta = _laplace(height, beta)
        points.append([value + log_prior + _half_cauchy(log_sd), beta[-1], sd, dispersion])
    heights, *values = np.transpose(points)
    return special.logsumexp(heights), *(np.array(values) @ special.softmax(heights))


def grouped(family="gaussian", groups=10, size=6, seed=0):
    """x and w vary within the groups g, and z does not. h is crossed with g, and t is a weight."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    data = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=["x", "w"])
    data = data.assign(
        z=rng.normal(size=groups)[g],
        g=g,
        h=rng.integers(0, 5, len(g)),
        t=rng.uniform(0.5, 3, len(g)),
    )
    eta = (0.5 * data.x + 0.4 * data.z + 0.8 * rng.normal(size=groups)[g]).to_numpy()
    draws = {
        "gaussian": lambda: eta + rng.normal(size=len(g)),
        "poisson": lambda: rng.poisson(np.exp(eta + 0.5)),
        "negative-binomial": lambda: rng.poisson(np.exp(eta + 1.5) * rng.gamma(2, 0.5, len(g))),
        "gamma": lambda: np.exp(eta) * rng.gamma(3, 1 / 3, len(g)),
    }
    return data.assign(y=draws.get(family, lambda: 1 * (rng.random(len(g)) < special.expit(eta)))())
