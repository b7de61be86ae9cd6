"""Model averaging done the slow and plain way: patsy, statsmodels, and a fine grid over g.

It shares no code with the package.
"""

import itertools

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import optimize, special, stats

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}
LOG_G = np.arange(-22, 40, 0.25)


def ch_g(g, n, k, a=None, b=0.5):
    a = a or n / 2
    return (a / 2 - 1) * np.log(g) - (a + b) / 2 * np.log1p(g) - special.betaln(a / 2, b / 2)


def hyper_g(g, n, k):
    return ch_g(g, n, k, 2, 1)


def log_likelihood(family, y, eta):
    if family == "poisson":
        return y * eta - np.exp(np.minimum(eta, 300))
    log_cdf = special.log_ndtr if family == "probit" else special.log_expit
    if ((y == 0) | (y == 1)).all():
        return log_cdf((2 * y - 1) * eta)
    return y * log_cdf(eta) + (1 - y) * log_cdf(-eta)


def model_priors(terms, heredity="strong", kind=(1, 1), max_terms=99, always=()):
    """Give each admissible model's prior.

    `kind` is "uniform", a dict, a beta's pair, or a function that weighs sizes.
    """
    parts = {term: set(term.split(":")) for term in [*terms, *always]}
    below = {t: [s for s in parts if parts[s] < parts[t] and heredity != "none"] for t in terms}
    parents = {
        t: [s for s in below[t] if not any(parts[s] < parts[r] for r in below[t])] for t in terms
    }

    def level(term):
        return max((1 + level(p) for p in parents[term] if p in terms), default=0)

    found, test = {}, all if heredity == "strong" else any
    for size in range(min(len(terms), max_terms) + 1):
        for model in itertools.combinations(terms, size):
            present = {*model, *always}
            eligible = [
                t for t in terms if not parents[t] or test(p in present for p in parents[t])
            ]
            if not set(model) <= set(eligible):
                continue
            found[model] = 1.0
            if isinstance(kind, dict):
                found[model] = np.prod([kind[t] if t in model else 1 - kind[t] for t in eligible])
            for depth in {level(t) for t in eligible}:
                e, s = (sum(level(t) == depth for t in some) for some in (eligible, model))
                if isinstance(kind, tuple):
                    found[model] *= special.beta(kind[0] + s, kind[1] + e - s) / special.beta(*kind)
                elif callable(kind):
                    found[model] *= kind(s) / special.comb(e, s) / sum(map(kind, range(e + 1)))
    total = sum(found.values())
    return {model: value / total for model, value in found.items()}


def gaussian_model_probs(frame):
    """Give the default posterior over every subset of the columns. It scales past `Reference`."""
    names, n, g = list(frame.columns.drop("y")), len(frame), np.exp(LOG_G)
    corr, logs = frame[[*names, "y"]].corr().to_numpy(), {(): 0.0}
    mixing = ch_g(g, n, None) + LOG_G + np.log(0.25)
    for k in range(1, len(names) + 1):
        own = np.array(list(itertools.combinations(range(len(names)), k)))
        among, with_y = corr[own[:, :, None], own[:, None]], corr[own, -1:]
        left = 1 - (with_y * np.linalg.solve(among, with_y)).sum(axis=1)
        at_g = (n - 1 - k) / 2 * np.log1p(g) - (n - 1) / 2 * np.log1p(g * left)
        values = special.logsumexp(at_g + mixing, axis=1) - np.log(len(own))
        logs.update(zip(itertools.combinations(names, k), values, strict=True))
    return dict(zip(logs, special.softmax(list(logs.values())), strict=True))


class Reference:
    """Holds every model at every g as one normal or t component."""

    def __init__(
        self, frame, terms, family="gaussian", density=ch_g, always=(), intercept="normal",
        offset=None, var_weights=None, scale=None, **space
    ):  # fmt: skip
        design = patsy.dmatrix(" + ".join([*always, *terms]), frame)
        self.info, self.X, self.y = design.design_info, np.asarray(design), frame.y.to_numpy(float)
        self.names, self.family, self.n = self.info.column_names, family, len(frame)
        self.offset = np.zeros(self.n) if offset is None else np.asarray(offset)
        self.w = np.ones(self.n) if var_weights is None else np.asarray(var_weights)
        self.scale, self.normal = scale, intercept == "normal" and family != "gaussian"
        self.prior = model_priors(terms, always=always, **space)
        self.fits = {}
        self.base, self.density = self.columns(["Intercept", *always]), density
        fits = {model: self.fit(self.columns(model)) for model in self.prior}
        self.log_bf = {
            m: special.logsumexp(f[0]) - special.logsumexp(fits[()][0]) for m, f in fits.items()
        }
        logs = np.concatenate([f[0] + np.log(self.prior[m]) for m, f in fits.items()])
        weights = special.softmax(logs)
        owners = [m for m, f in fits.items() for _ in f[0]]
        self.prob = dict.fromkeys(fits, 0.0)
        for model, weight in zip(owners, weights, strict=True):
            self.prob[model] += weight
        self.inclusion = [sum(p for m, p in self.prob.items() if t in m) for t in terms]
        keep = weights > 1e-13
        self.weights, self.owners = weights[keep], pd.Series(owners)[keep].tolist()
        self.means, self.covs, self.noise = (
            np.concatenate([f[i] for f in fits.values()])[keep] for i in (1, 2, 3)
        )
        self.dof = self.n - len(self.base) if family == "gaussian" and not scale else 1e12
        self.params = self.weights @ self.means
        gaps = self.means - self.params
        self.cov = np.tensordot(self.weights, self.covs + gaps[:, :, None] * gaps[:, None], 1)

    def columns(self, terms):
        return [i for term in terms for i in range(len(self.names))[self.info.slice(term)]]

    def fit(self, own):
        n, k, p0 = self.n, len(own), len(self.base)
        every = self.base + own
        model = sm.GLM(
            self.y, self.X[:, every], FAMILIES[self.family], offset=self.offset, var_weights=self.w
        )
        fit = model.fit(tol=1e-13, tol_criterion="params", maxiter=200)
        W = self.w * FAMILIES[self.family].weights(fit.mu) / (self.scale or 1)
        self.fits[tuple(own)] = W, fit.mu
        # Centre the always-included columns on the intercept, and the rest on all of those.
        undo, Z = np.eye(p0 + k), self.X[:, every]
        for start, end in ((1, p0), (p0, p0 + k)):
            left = Z[:, :start]
            undo[:start, start:end] = -np.linalg.solve(
                left.T * W @ left, left.T * W @ Z[:, start:end]
            )
        Z, b = Z @ undo, np.linalg.solve(undo, fit.params)
        information = Z.T * W @ Z
        Q = b[p0:] @ information[p0:, p0:] @ b[p0:]
        g = np.exp(LOG_G) if k else np.zeros(1)
        logs = self.density(g, n, k) + LOG_G + np.log(0.25) if k else np.zeros(1)
        z, precision, noise = g / (1 + g), information.copy(), np.ones(len(g))
        if self.family == "gaussian" and not self.scale:
            m, tss = n - p0, Q + fit.deviance
            logs += (m - k) / 2 * np.log1p(g) - m / 2 * np.log1p(g * fit.deviance / tss)
            noise = (tss - z * Q) / (m - 2)
        else:
            logs += -fit.deviance / 2 / (self.scale or 1) - k / 2 * np.log1p(g) - Q / (2 * (1 + g))
            if self.normal:
                c, total = 1 if self.family == "poisson" else 4, W.sum()
                logs -= np.log1p(total * n * c) / 2 + total * b[0] ** 2 / (2 * (1 + total * n * c))
                centred = self.X[:, self.base[1:]] - self.X[:, self.base[1:]].mean(axis=0)
                precision[1:p0, 1:p0] += centred.T @ centred / (n**2 * c)
                precision[0, 0] += 1 / (n * c)
                b[0] *= total / precision[0, 0]
            else:
                logs -= np.log(W.sum()) / 2
            logs -= np.linalg.slogdet(precision[1:p0, 1:p0])[1] / 2
        shrink = np.hstack([np.ones((len(g), p0)), np.outer(z, np.ones(k))])
        embed = np.eye(len(self.names))[:, every] @ undo
        covs = (
            noise[:, None, None]
            * np.sqrt(shrink[:, :, None] * shrink[:, None])
            * np.linalg.inv(precision)
        )
        return logs, (shrink * b) @ embed.T, embed @ covs @ embed.T, noise * (self.scale or 1)

    def along(self, x):
        return self.means @ x, np.sqrt(np.maximum(self.covs @ x @ x, 0))

    def quantile(self, x, p, observed=False):
        loc, sd = self.along(x)
        scale = np.sqrt((sd**2 + observed * self.noise) * (self.dof - 2) / self.dof) + 1e-100

        def excess(value):
            return self.weights @ special.stdtr(self.dof, (value - loc) / scale) - p

        return optimize.brentq(excess, -1e3, 1e3, xtol=1e-12, maxiter=500)

    def real_draws(self, size, rng):
        """Give weighted draws, with the real likelihood in place of each model's quadratic.

        Each model and g keeps its probability.
        """
        family, draws, weights = FAMILIES[self.family], [], []
        for model, prob in self.prob.items():
            own = np.flatnonzero([owner == model for owner in self.owners])
            if prob < 1e-5:
                continue
            count = 2000 + int(prob * size)
            picks = rng.choice(len(own), count, p=self.weights[own] / self.weights[own].sum())
            values, vectors = np.linalg.eigh(self.covs[own])
            real = values > 1e-12 * values.max(axis=1, keepdims=True)
            z = rng.standard_t(6, (count, len(self.names)))  # Wider than the target's long tail.
            log = ((stats.norm.logpdf(z) - stats.t.logpdf(z, 6)) * real[picks]).sum(axis=1)
            roots = vectors * np.sqrt(values * real)[:, None]
            beta = self.means[own][picks] + np.einsum("ijk,ik->ij", roots[picks], z)
            eta, (W, mu) = beta @ self.X.T + self.offset, self.fits[tuple(self.columns(model))]
            log += log_likelihood(self.family, self.y, eta) @ self.w
            log += (eta - family.link(mu)) ** 2 @ W / 2
            draws.append(beta)
            ratio = np.exp(log - log.max())
            weights.append(self.weights[own][picks] * ratio / np.bincount(picks, ratio)[picks])
        return np.concatenate(draws), np.concatenate(weights) / sum(map(np.sum, weights))

    def over_eta(self, function, x, offset=0):
        loc, sd = self.along(x)
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        values = function(offset + loc[:, None] + sd[:, None] * nodes)
        return self.weights @ values @ weights / weights.sum()
