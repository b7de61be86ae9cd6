"""Families with a dispersion, Cox's model and models with no intercept, from their definitions.

Densities are the textbooks', derivatives come from differences, and integrals from fine grids. It
shares no code with the package.
"""

import itertools

import numpy as np
from reference import ch_g, model_priors
from scipy import special

LOG_G = np.arange(-12, 50, 0.2)


# scipy.stats has these, but spends most of each call on its arguments.
def negative_binomial(y, mu, a):
    ways = special.gammaln(y + 1 / a) - special.gammaln(1 / a) - special.gammaln(y + 1)
    return ways + special.xlogy(y, a * mu) - (y + 1 / a) * np.log1p(a * mu)


def gamma(y, mu, phi):
    return (np.log(y / (mu * phi)) - y / mu) / phi - np.log(y) - special.gammaln(1 / phi)


def inverse_gaussian(y, mu, phi):
    return -((y / mu - 1) ** 2 / (phi * y) + np.log(2 * np.pi * phi * y**3)) / 2


#: The log density of y at a mean and dispersion, and a row's expected information.
ROWS = {
    "negative-binomial": (negative_binomial, lambda mu, a: mu / (1 + a * mu)),
    "gamma": (gamma, lambda mu, phi: 0 * mu + 1 / phi),
    "inverse-gaussian": (inverse_gaussian, lambda mu, phi: 1 / (mu * phi)),
    "poisson": (lambda y, mu, _: y * np.log(mu) - mu - special.gammaln(y + 1), lambda mu, _: mu),
    "gaussian": (
        lambda y, mu, s2: -((y - np.log(mu)) ** 2 / s2 + np.log(2 * np.pi * s2)) / 2,
        lambda mu, s2: 0 * mu + 1 / s2,
    ),
    "binomial": (
        lambda y, odds, _: y * np.log(odds) - np.log1p(odds),
        lambda odds, _: odds / (1 + odds) ** 2,
    ),
    "cloglog": (
        lambda y, rate, _: y * np.log(-np.expm1(-rate)) - (1 - y) * rate,
        lambda rate, _: rate**2 / np.expm1(rate),
    ),
}
C = {"negative-binomial": 1, "poisson": 1, "binomial": 4, "cloglog": 4}


class Rows:
    """A likelihood that is a sum over rows, at one dispersion."""

    def __init__(self, family, y, dispersion, offset):
        (self.density, self.weight), self.y = ROWS[family], np.asarray(y, float)
        self.dispersion, self.offset = dispersion, offset

    def __call__(self, Z, beta):
        """Give the log-likelihood, its score, and the observed and expected information."""
        eta, h = Z @ beta + self.offset, 1e-3
        far, low, middle, high, top = self.density(
            self.y, np.exp(eta + h * np.arange(-2, 3)[:, None]), self.dispersion
        )
        score = (8 * (high - low) - (top - far)) / (12 * h)
        observed, expected = (
            (2 * middle - low - high) / h**2,
            self.weight(np.exp(eta), self.dispersion),
        )
        return middle.sum(), Z.T @ score, Z.T * observed @ Z, Z.T * expected @ Z


class Partial:
    """Efron's partial likelihood, a risk set at a time. Weights are as in R's coxph."""

    def __init__(self, time, event, strata=0, offset=0.0, weights=1.0):
        self.time, self.event, self.strata, self.offset, self.w = np.broadcast_arrays(
            *map(np.asarray, (time, event, strata, offset, weights))
        )

    def __call__(self, Z, beta):
        eta, is_event = Z @ beta + self.offset, self.event > 0
        loglik, score, H = self.w * is_event @ eta, self.w * is_event @ Z, 0
        for stratum, time in set(zip(self.strata[is_event], self.time[is_event], strict=True)):
            at_risk = (self.strata == stratum) & (self.time >= time)
            tied = at_risk & is_event & (self.time == time)
            for left in np.arange(tied.sum()) / tied.sum():
                own = (self.w * (1 - left * tied))[at_risk]
                log_total = np.logaddexp.reduce(eta[at_risk] + np.log(own))
                share, w = own * np.exp(eta[at_risk] - log_total), self.w[tied].mean()
                gaps = Z[at_risk] - share @ Z[at_risk]
                loglik, score = loglik - w * log_total, score - w * share @ Z[at_risk]
                H = H + w * gaps.T * share @ gaps
        return loglik, score, H, H


def maximum(likelihood, Z, beta, precision=0):
    """Give the mode, and the likelihood's four values there."""
    precision = precision + np.zeros((len(beta), len(beta)))
    found = likelihood(Z, beta)
    for _ in range(200):
        convex = np.all(np.linalg.eigvalsh(found[2] + precision) > 0)
        slope = found[1] - precision @ beta
        step = np.linalg.solve(found[2 if convex else 3] + precision, slope)
        if slope @ step < 1e-11:
            return beta + step, found
        height = found[0] - beta @ precision @ beta / 2
        step /= max(1, np.abs(Z @ step).max() / 3)
        while (
            not (new := likelihood(Z, beta + step))[0]
            - (beta + step) @ precision @ (beta + step) / 2
            > height - 1e-7
        ):
            step /= 2
        beta, found = beta + step, new
    raise AssertionError("no maximum")


def centring(information, ends):
    """Give U for which Z U has each block of columns centred on those before, under a matrix."""
    undo = np.eye(len(information))
    for start, end in itertools.pairwise(ends):
        undo[:start, start:end] = -np.linalg.solve(
            information[:start, :start], information[:start, start:end]
        )
    return undo


class Average:
    """Every subset of the columns of X, as one normal for each dispersion and g.

    `likelihoods` has pairs of a likelihood and its log prior weight, `dispersions` their values,
    and `always` the base's columns after any intercept.
    """

    def __init__(
        self, likelihoods, X, n, dispersions=(1.0,), intercept=0.0, always=None, c=None,
        null=False, density=ch_g, g=None
    ):  # fmt: skip
        X, self.n, self.c, self.density, self.g = np.asarray(X, float), n, c, density, g
        always = np.empty((len(X), 0)) if always is None else np.asarray(always, float)
        self.lead, self.level = int(intercept is not None), intercept or 0.0
        self.base = np.column_stack([np.ones((len(X), self.lead)), always])
        p0, p = self.base.shape[1], X.shape[1]
        self.log_bf, self.mean_dispersion, parts = {}, {}, []
        for model, prior in model_priors([str(j) for j in range(p)]).items():
            model, own = tuple(map(int, model)), []
            Z = np.column_stack([self.base, X[:, list(model)]])
            embed = np.eye(p0 + p)[:, [*range(p0), *(p0 + j for j in model)]]
            self.beta = self.level * np.eye(1, Z.shape[1])[0] * self.lead
            for (likelihood, weight), dispersion in zip(likelihoods, dispersions, strict=True):
                logs, means, covs = (self.under_null if null else self.under_model)(likelihood, Z)
                own.append(
                    (logs + weight, means @ embed.T, embed @ covs @ embed.T, dispersion + 0 * logs)
                )
            logs, *rest = map(np.concatenate, zip(*own, strict=True))
            self.log_bf[model] = special.logsumexp(logs)
            self.mean_dispersion[model] = special.softmax(logs) @ rest[2]
            parts.append(
                (logs + np.log(prior), *rest, np.tile(embed.any(axis=1)[p0:], (len(logs), 1)))
            )
        self.log_bf = {model: value - self.log_bf[()] for model, value in self.log_bf.items()}
        logs, *rest = map(np.concatenate, zip(*parts, strict=True))
        kept = logs > logs.max() - 22
        self.weights = special.softmax(logs[kept])
        self.means, self.covs, self.dispersions, present = (part[kept] for part in rest)
        self.inclusion, self.params = self.weights @ present, self.weights @ self.means
        variances = np.einsum("ijj->ij", self.covs) + (self.means - self.params) ** 2
        self.bse, self.dispersion = (
            np.sqrt(self.weights @ variances),
            self.weights @ self.dispersions,
        )

    def grid(self, k, step=1):
        if not k or self.g:
            return np.array([self.g or 1.0]), np.zeros(1)
        g = np.exp(LOG_G[::step])
        return g, self.density(g, self.n, k) + np.log(0.2 * step * g)

    def base_precision(self, size):
        """Of the centred intercept, and of the always-included columns."""
        precision, p0 = np.zeros((size, size)), self.base.shape[1]
        if self.c:
            own = self.base[:, self.lead :]
            own = own - self.lead * own.mean(axis=0)
            precision[self.lead : p0, self.lead : p0] = own.T @ own / (self.n**2 * self.c)
            precision[: self.lead, : self.lead] = 1 / (self.n * self.c)
        return precision

    def under_model(self, likelihood, Z):
        self.beta, (loglik, _, _, information) = maximum(likelihood, Z, self.beta)
        p0, size = self.base.shape[1], Z.shape[1]
        information = information + np.zeros((size, size))
        undo = centring(information, [self.lead, p0, size])
        b, information = np.linalg.solve(undo, self.beta), undo.T @ information @ undo
        Q, (g, logs) = b[p0:] @ information[p0:, p0:] @ b[p0:], self.grid(size - p0)
        precision = information + self.base_precision(size)
        logs = logs + loglik - ((size - p0) * np.log1p(g) + Q / (1 + g)) / 2
        logs -= np.linalg.slogdet(precision[:p0, :p0])[1] / 2
        if self.lead:
            kept = information[0, 0] / precision[0, 0]
            logs -= information[0, 0] * b[0] ** 2 * (1 - kept) / 2
            b[0] *= kept
        z = np.where(np.arange(size) < p0, 1, (g / (1 + g))[:, None])
        covs = np.sqrt(z[:, :, None] * z[:, None]) * np.linalg.inv(precision)
        return logs, z * b @ undo.T, undo @ covs @ undo.T

    def under_null(self, likelihood, Z):
        p0, size = self.base.shape[1], Z.shape[1]
        theta = np.zeros(size)
        theta[: self.lead] = maximum(likelihood, Z[:, : self.lead], np.full(self.lead, self.level))[
            0
        ]
        information = likelihood(Z, theta)[3] + np.zeros((size, size))
        undo = centring(information, [self.lead, p0, size])
        free, Z = undo.T @ information @ undo, Z @ undo
        free[:p0] = free[:, :p0] = 0
        (grid, logs), means, covs = self.grid(size - p0, 4), [], []
        for j, g in enumerate(grid):
            precision = self.base_precision(size) + free / g
            theta, (loglik, _, observed, _) = maximum(likelihood, Z, theta, precision)
            logs[j] += loglik - theta @ precision @ theta / 2
            logs[j] += np.linalg.slogdet(free[p0:, p0:] / g)[1] / 2
            logs[j] -= np.linalg.slogdet(observed + precision)[1] / 2
            means.append(undo @ theta)
            covs.append(undo @ np.linalg.inv(observed + precision) @ undo.T)
        return logs, np.array(means), np.array(covs)

    def draws(self, x, size, rng):
        """Draw a row's linear predictor and the dispersion together."""
        picks = rng.choice(len(self.weights), size, p=self.weights)
        sd = np.sqrt(np.maximum(self.covs @ x @ x, 0))
        return rng.normal((self.means @ x)[picks], sd[picks]), self.dispersions[picks]


def average(family, y, X, span=None, points=60, offset=0.0, intercept=True, scale=1.0, **options):
    """Average over the dispersions within `span`, or take `scale`."""
    y, values, weights = np.asarray(y, float), [scale], [0.0]
    if span and family == "negative-binomial":  # By the root of alpha, so that 0 is in reach.
        edges = np.linspace(*np.sqrt(span), points + 1)
        values = ((edges[1:] + edges[:-1]) / 2) ** 2
        weights = -np.sqrt(values)
    elif span:
        values, weights = np.geomspace(*span, points), np.zeros(points)
    likelihoods = [(Rows(family, y, v, offset), w) for v, w in zip(values, weights, strict=True)]
    level = np.mean(y) if family == "gaussian" else np.log(np.mean(y)) - np.mean(offset)
    options = {"c": C.get(family), "intercept": level if intercept else None} | options
    return Average(likelihoods, X, len(y), values, **options)
