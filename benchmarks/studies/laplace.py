"""Compare Laplace's approximation with importance sampling of the exact likelihood."""

import itertools

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import bayesglm

from ..problems import chain_correlated
from .common import FAMILIES, replicate, table

# At each g: the number of importance draws, and the most times that the proposal is adapted.
DRAWS, ROUNDS = 4000, 8
NAMES = ["x1", "x2", "x3"]


def _log_joint(family, y, Z, precision, theta):
    eta = theta @ Z.T
    cumulant = np.logaddexp(0, eta) if family == "binomial" else np.exp(eta.clip(max=300))
    return eta @ y - cumulant.sum(axis=-1) - ((theta @ precision) * theta).sum(axis=-1) / 2


def _mode(family, y, Z, precision, theta):
    glm_family = FAMILIES[family]
    for _ in range(50):
        mean = glm_family.link.inverse(np.maximum(Z @ theta, -300))
        H = Z.T * glm_family.variance(mean) @ Z + precision
        step = np.linalg.solve(H, Z.T @ (y - mean) - precision @ theta)
        theta = theta + step / max(1, np.sqrt(step @ H @ step) / 3)
        if step @ H @ step < 1e-6:
            break
    return theta, np.linalg.inv(H)


def _given_g(rng, family, y, Z, precision, mean, covariance):
    """Give the log integral, its squared error, and the posterior's mean and covariance."""
    for _ in range(ROUNDS):
        proposal = stats.multivariate_t(mean, covariance, df=5, seed=rng, allow_singular=True)
        theta = proposal.rvs(DRAWS).reshape(DRAWS, -1)
        log = _log_joint(family, y, Z, precision, theta) - proposal.logpdf(theta)
        weights = special.softmax(log)
        mean = weights @ theta
        covariance = (theta - mean).T * weights @ (theta - mean) + 0.05 * covariance
        if weights @ weights < 3 / DRAWS:
            break
    log_norm = (np.linalg.slogdet(precision)[1] - len(mean) * np.log(2 * np.pi)) / 2
    log_integral = special.logsumexp(log) - np.log(DRAWS) + log_norm
    return log_integral, weights @ weights - 1 / DRAWS, mean, covariance


def log_marginal(rng, family, y, X, information):
    """Give the log marginal likelihood under the default prior, and its standard error."""
    (n, k), glm_family = X.shape, FAMILIES[family]
    W = glm_family.weights(np.full(n, y.mean()))
    if information == "model":
        W = glm_family.weights(sm.GLM(y, np.column_stack([np.ones(n), X]), glm_family).fit().mu)
    centred = X - W @ X / W.sum()
    root = np.linalg.cholesky(centred.T * W @ centred)
    Z = np.column_stack([np.ones(n), np.linalg.solve(root, centred.T).T])
    grid, prior = n * np.exp(np.arange(-4, 14.1, 0.75)), stats.betaprime(n / 4, 0.25)
    log_weights = prior.logpdf(grid) + np.log(0.75 * grid)
    log_weights[-1] = prior.logsf(grid[-1] * np.exp(-0.375))
    mean, terms, errors, skewed = np.append(glm_family.link(y.mean()), np.zeros(k)), [], [], None
    for g, log_weight in zip(grid, log_weights if k else [0], strict=False):
        precision = np.diag([1 / (n * (4 if family == "binomial" else 1)), *[1 / g] * k])
        start = skewed or _mode(family, y, Z, precision, mean)
        log, error, mean, covariance = _given_g(rng, family, y, Z, precision, *start)
        skewed = (mean, 1.3 * covariance) if g > n else None  # The mode is a poor start there.
        terms.append(log + log_weight)
        errors.append(error)
        if g > n and log + prior.logsf(g) < special.logsumexp(terms) - 7:
            break
    return special.logsumexp(terms), np.sqrt(special.softmax(terms) ** 2 @ errors)


def _data(rng, family, kind, n):
    X = chain_correlated(rng, n, 3, 0.5)
    eta = X @ [0.8, 0.3, 0] / (1 if family == "binomial" else 2)
    if kind == "complete separation":
        return 1.0 * (eta > np.median(eta)), X
    if kind == "five events":
        chosen = rng.choice(n, 5, replace=family == "poisson", p=special.softmax(eta))
        return 1.0 * np.bincount(chosen, minlength=n), X
    mean = FAMILIES[family].link.inverse(eta)
    y = 1.0 * (rng.random(n) < mean if family == "binomial" else rng.poisson(mean))
    if kind == "a level with no events":
        X[:, 2] = np.arange(n) < 8
        y[:8] = 0
    return y, X


def _errors(rng, family, kind, n, information):
    y, X = _data(rng, family, kind, n)
    res = bayesglm.BayesGLM(y, X, family, information=information).fit(n_jobs=1)
    if information == "model" and "Separation" in str(res.summary()):
        return [np.nan] * 3  # Li's prior is then not defined.
    models = res.top_models(8).sort_values("n_terms")
    present = np.array([[name in terms for name in NAMES] for terms in models.terms])
    exact, error = np.transpose(
        [log_marginal(rng, family, y, X[:, included], information) for included in present]
    )
    gap = exact - exact[0] - models.log_bf.to_numpy()
    inclusion = special.softmax(np.log(models.post_prob) + gap) @ present
    return [
        abs(gap).max(),
        abs(inclusion - res.inclusion_probs).max(),
        np.hypot(error[0], error[1:].max()),
    ]


def laplace_error(given):
    settings = [
        (f, "moderate effects", n, "model") for f, n in itertools.product(FAMILIES, (30, 100, 1000))
    ]
    settings += [(f, "moderate effects", 30, "null") for f in FAMILIES]
    settings += [(f, "five events", 200, i) for f in FAMILIES for i in ("model", "null")]
    settings += [(f, "a level with no events", 60, "null") for f in FAMILIES]
    settings += [("binomial", "complete separation", 60, "null")]
    count, rows = 2 if given.quick else 40, []
    for setting in [s for s in settings if s[2] == 30] if given.quick else settings:
        found = pd.DataFrame(replicate(_errors, count, *setting)).dropna()
        cells = [f"{found[j].median():.3f}, {found[j].max():.3f}" for j in (0, 1)]
        rows.append([*setting, len(found), *cells, f"{found[2].median():.3f}"])
    header = ["family", "data", "n", "information", "data sets", "log Bayes factor", "inclusion"]
    title = "Largest error of Laplace's approximation in a data set: median, worst"
    table(title, [*header, "standard error of the reference log Bayes factor"], rows)
