"""Ordinal and multinomial posteriors under a fixed g, written plainly."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

FAMILIES = ["ordinal", "ordinal-probit", "multinomial"]


def classes(n=90, seed=0, count=4):
    """Correlated a, b and c, a factor f, and a y in 1, 2, ... that depends on a and b."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3)) + 0.7 * rng.normal(size=(n, 1))
    frame = pd.DataFrame(x, columns=list("abc")).assign(f=np.resize(list("uvw"), n))
    latent = frame.a - 0.5 * frame.b + rng.logistic(size=n)
    return frame.assign(y=1 + np.searchsorted(np.linspace(-1.5, 1.5, count - 1), latent))


class Posterior:
    """The parameters are K - 1 flat ones, and then the coefficients of the centred columns."""

    def __init__(self, family, y, free, always, g, offset=0.0):
        self.family, self.offset = family, np.zeros(len(y)) + offset
        self.y, n = np.unique(y, return_inverse=True)[1], len(y)
        self.shares = shares = np.bincount(self.y) / n
        self.m, self.X = len(shares) - 1, np.zeros((n, 0))
        self.link = stats.norm if family == "ordinal-probit" else stats.logistic
        self.precision, weights = np.zeros((self.m, self.m)), np.ones(n)
        if family == "multinomial":
            W = W_always = np.diag(shares[1:]) - np.outer(shares[1:], shares[1:])
        else:
            thresholds = self.link.ppf(shares.cumsum()[:-1])
            W, W_always = np.eye(1), self._information(thresholds[None])[None]
            weights = self._information(self.mode()[None] - self.offset[:, None])
        base = np.column_stack([np.ones(n), always - always.mean(axis=0)])
        root = np.sqrt(weights)[:, None]
        free = free - base @ np.linalg.lstsq(base * root, free * root, rcond=None)[0]
        self.X, always = np.column_stack([base[:, 1:], free]), base[:, 1:]
        blocks = (
            np.kron(always.T @ always, W_always) / n**2,
            np.kron(free.T * weights @ free, W) / g,
        )
        self.precision = linalg.block_diag(self.precision, *blocks)
        self.log_det = sum(np.linalg.slogdet(block / (2 * np.pi))[1] for block in blocks)

    def _information(self, cuts):
        slopes = np.diff(self.link.pdf(cuts), prepend=0, append=0)
        return (slopes**2 / np.diff(self.link.cdf(cuts), prepend=0, append=1)).sum(axis=1)

    def probabilities(self, theta):
        """`theta` is (draws, parameters). Give (draws, rows, classes)."""
        flat, beta = theta[:, None, : self.m], theta[:, self.m :]
        if self.family == "multinomial":
            eta = flat + self.X @ beta.reshape(len(theta), -1, self.m)
            return special.softmax(np.pad(eta, [(0, 0), (0, 0), (1, 0)]), axis=2)
        cdf = special.ndtr if self.family == "ordinal-probit" else special.expit
        return np.diff(cdf(flat - (beta @ self.X.T + self.offset)[..., None]), prepend=0, append=1)

    def log_density(self, theta):
        theta = np.atleast_2d(theta)
        own = self.probabilities(theta)[:, np.arange(len(self.y)), self.y]
        return (
            np.log(own.clip(1e-300)).sum(axis=1) - (theta @ self.precision * theta).sum(axis=1) / 2
        )

    def mode(self):
        start = np.zeros(len(self.precision))
        start[: self.m] = self.link.ppf(self.shares.cumsum()[:-1])
        return optimize.minimize(lambda t: -self.log_density(t)[0], start, tol=1e-7).x

    def laplace(self):
        """Give the log marginal likelihood, the mode and the covariance."""
        mode = self.mode()
        information = -approx_hess(mode, lambda t: self.log_density(t)[0])
        log_det = np.linalg.slogdet(information / (2 * np.pi))[1]
        return (
            self.log_density(mode)[0] + (self.log_det - log_det) / 2,
            mode,
            np.linalg.inv(information),
        )

    def over_two_thresholds(self, slopes):
        """Give the log marginal likelihood of three ordered classes and at most one column."""
        parts, has_slope = [], self.X.shape[1] > 0
        for slope in slopes if has_slope else [0.0]:
            eta = self.X.sum(axis=1) * slope
            cuts = np.linspace(eta.min() - 4, eta.max() + 4, 300)
            low, middle, high = (self.link.cdf(cuts[:, None] - eta[self.y == c]) for c in range(3))
            between = (middle[None] - middle[:, None]).clip(0).prod(axis=2)
            parts.append(
                low.prod(axis=1) @ between @ (1 - high).prod(axis=1) * np.diff(cuts)[0] ** 2
            )
        if not has_slope:
            return np.log(parts[0])
        prior = stats.norm.pdf(slopes, 0, self.precision[-1, -1] ** -0.5)
        return np.log(prior @ parts * np.diff(slopes)[0])

    def metropolis(self, chains=400, steps=600):
        """Give draws of the probabilities, from the last half of some long random walks."""
        rng, (_, mode, covariance), kept = np.random.default_rng(0), self.laplace(), []
        theta, root = np.tile(mode, (chains, 1)), np.linalg.cholesky(covariance / len(mode))
        height = self.log_density(theta)
        for step in range(steps):
            new = theta + 2.2 * rng.normal(size=theta.shape) @ root.T
            good = (value := self.log_density(new)) > height - rng.exponential(size=chains)
            theta[good], height[good] = new[good], value[good]
            if step >= steps / 2 and step % 20 == 0:
                kept.append(self.probabilities(theta))
        return np.concatenate(kept)
