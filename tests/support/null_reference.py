"""The prior from the null model's information, done plainly. It shares no code with the package.

`laplace` follows the definition on a fine grid over g. `draws` samples the real posterior.
"""

import numpy as np
import statsmodels.api as sm
from reference import FAMILIES, ch_g, log_likelihood
from scipy import special

LOG_G = np.arange(-10, 26, 0.1)


def derivatives(family, y, eta):
    """Give the score and the observed information."""
    if family == "probit":
        sign = 2 * y - 1
        ratio = np.exp(-(eta**2) / 2 - special.log_ndtr(sign * eta)) / np.sqrt(2 * np.pi)
        return sign * ratio, ratio * (ratio + sign * eta)
    if family == "poisson":
        return y - np.exp(eta), np.exp(eta)
    up, down = special.expit(eta), special.expit(-eta)
    return y * down - (1 - y) * up, up * down


class NullModel:
    """One model. Coefficients are those of `Z`; `undo` takes them to [1, always, X]."""

    def __init__(self, family, y, X, always=None, offset=0.0, flat=False):
        n, self.family, self.y = len(y), family, np.asarray(y, float)
        always = np.empty((n, 0)) if always is None else np.asarray(always, float)
        self.offset, self.p0, self.k = offset + np.zeros(n), 1 + always.shape[1], X.shape[1]
        null = sm.GLM(self.y, np.ones(n), FAMILIES[family], offset=self.offset).fit(tol=1e-13)
        W, Z = FAMILIES[family].weights(null.mu), np.column_stack([np.ones(n), always, X])
        self.undo = np.eye(Z.shape[1])
        for start, end in ((1, self.p0), (self.p0, Z.shape[1])):
            left = Z[:, :start].T * W
            self.undo[:start, start:end] = -np.linalg.solve(
                left @ Z[:, :start], left @ Z[:, start:end]
            )
        self.Z, self.start = Z @ self.undo, np.append(null.params, np.zeros(Z.shape[1] - 1))
        self.base, self.free = np.zeros((2, Z.shape[1], Z.shape[1]))
        own, c, centred = (
            self.Z[:, self.p0 :],
            1 if family == "poisson" else 4,
            always - always.mean(0),
        )
        self.free[self.p0 :, self.p0 :] = own.T * W @ own
        if not flat:
            self.base[0, 0] = 1 / (n * c)
            self.base[1 : self.p0, 1 : self.p0] = centred.T @ centred / (n**2 * c)
        self.log_det = np.linalg.slogdet(own.T * W @ own)[1]

    def log_joint(self, theta, g):
        """`theta` is one point, or a row for each."""
        fit = log_likelihood(self.family, self.y, theta @ self.Z.T + self.offset).sum(axis=-1)
        penalty = ((theta @ self.base) * theta).sum(-1) + ((theta @ self.free) * theta).sum(-1) / g
        return fit + (self.log_det - penalty - self.k * np.log(g)) / 2

    def mode(self, g, theta):
        precision = self.base + self.free / g
        for _ in range(200):
            score, weight = derivatives(self.family, self.y, self.Z @ theta + self.offset)
            H = self.Z.T * weight @ self.Z + precision
            step = np.linalg.solve(H, self.Z.T @ score - precision @ theta)
            while self.log_joint(theta + step, g) < self.log_joint(theta, g) - 1e-9:
                step /= 2
            theta = theta + step
            if np.abs(self.Z @ step).max() < 1e-4:
                return theta, H
        raise AssertionError("no mode")

    def laplace(self, density=ch_g, g=None):
        """Give the log marginal likelihood, and the weights, means and covariances over g."""
        grid = np.exp(LOG_G) if g is None and self.k else np.array([g or 1.0])
        logs = np.zeros(1)
        if len(grid) > 1:
            logs = density(grid, len(self.y), self.k) + LOG_G + np.log(0.1)
            logs[-1] = np.log(max(1 - np.exp(logs[:-1]).sum(), np.exp(logs[-1]), 1e-300))
        theta, means, covariances = self.start, [], []
        for j, own in enumerate(grid):
            theta, H = self.mode(own, theta)
            logs[j] += self.log_joint(theta, own) - np.linalg.slogdet(H)[1] / 2
            means.append(self.undo @ theta)
            covariances.append(self.undo @ np.linalg.inv(H) @ self.undo.T)
        return (
            special.logsumexp(logs),
            special.softmax(logs),
            np.array(means),
            np.array(covariances),
        )

    def draws(self, g, rng, chains=400, steps=1500):
        """Run random-walk Metropolis at one g, tuned to the spread of the chains."""
        mode, H = self.mode(g, self.start)
        theta = rng.multivariate_normal(mode, 0.01 * np.linalg.inv(H), chains)
        height, kept, scale = self.log_joint(theta, g), [], 1.2 / np.sqrt(len(mode))
        for step in range(steps):
            if step <= steps // 2 and step % 25 == 0:
                root = np.linalg.cholesky(np.atleast_2d(np.cov(theta.T)))
            new = theta + scale * rng.normal(size=theta.shape) @ root.T
            new_height = self.log_joint(new, g)
            accept = new_height - height > -rng.exponential(size=chains)
            theta, height = (
                np.where(accept[:, None], new, theta),
                np.where(accept, new_height, height),
            )
            if step > steps // 2 and step % 5 == 0:
                kept.append(theta)
        return np.concatenate(kept) @ self.undo.T
