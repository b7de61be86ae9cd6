"""Do the probabilities, intervals and standard errors mean what they say?"""

import itertools

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import bayesglm

from ..problems import chain_correlated, problem
from .common import mean, replicate, table

P = 6
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def _from_the_prior(rng, family, n):
    """Give each term's probability and presence, and whether the intervals covered."""
    X = chain_correlated(rng, n + 1, P, 0.5)
    X -= X[:n].mean(axis=0)
    present, beta = rng.random(P) < rng.random(), np.zeros(P)
    # The default prior on g for Gaussian data. Otherwise g = n, at the base model's information.
    g = rng.gamma(n / 4) / rng.gamma(0.25) if family == "gaussian" else n
    intercept, weight = {"gaussian": (0, 1), "binomial": (0, 0.25), "poisson": (1, np.e)}[family]
    own = X[:n, present]
    beta[present] = np.linalg.cholesky(
        min(g, 1e16) * np.linalg.inv(weight * own.T @ own)
    ) @ rng.normal(size=present.sum())
    centre = intercept + X @ beta
    if family == "gaussian":
        y = centre + rng.normal(size=n + 1)
    else:
        centre = FAMILIES[family].link.inverse(centre)
        y = rng.poisson(centre) if family == "poisson" else 1 * (rng.random(n + 1) < centre)
    prior = "ch-g" if family == "gaussian" else "unit-information"
    res = bayesglm.BayesGLM(y[:n], X[:n], family, prior=prior, max_terms=P).fit(n_jobs=1)
    covered = []
    for alpha in (0.5, 0.05):
        row, ends = res.get_prediction(X[n:]).summary_frame(alpha).iloc[0], res.conf_int(alpha)
        observed = row.obs_ci_lower <= y[n] <= row.obs_ci_upper if "obs_ci_lower" in row else np.nan
        covered += [
            row.mean_ci_lower <= centre[n] <= row.mean_ci_upper,
            observed,
            ends.loc["x1", 0] <= beta[0] <= ends.loc["x1", 1],
        ]
    return [res.inclusion_probs, present, covered]


def _report(count, settings):
    edges, reliability, coverage = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.001], [], []
    for family, n in settings:
        said, present, covered = replicate(_from_the_prior, count, family, n).transpose(1, 0, 2)
        reliability.append([family, n])
        for low, high in itertools.pairwise(edges):
            inside = (low <= said) & (said < high)
            total = max(inside.sum(), 1)
            share = (present * inside).sum() / total
            # Terms of one data set are not independent, so the error is taken over data sets.
            error = np.linalg.norm(((present - share) * inside).sum(axis=1)) / total
            reliability[-1].append(
                f"{(said * inside).sum() / total:.3f}: {share:.3f} ± {error:.3f}"
            )
        coverage.append(
            [family, n, *("" if np.isnan(x).any() else mean(100 * x, 1) for x in covered.T)]
        )
    bins = [f"{low:g} to {min(high, 1):g}" for low, high in itertools.pairwise(edges)]
    table(
        f"Mean probability given: share truly present, {count} runs",
        ["family", "n", *bins],
        reliability,
    )
    kinds = [
        f"{kind}, {level}%" for level in (50, 95) for kind in ("mean", "observation", "coefficient")
    ]
    table("Coverage, %", ["family", "n", *kinds], coverage)


def gaussian_calibration(given):
    _report(2 if given.quick else 4000, [("gaussian", 20)])


def glm_calibration(given):
    _report(2 if given.quick else 2000, list(itertools.product(FAMILIES, (100, 1000))))


def _log_marginal(rng, family, y, X, draws=10_000):
    """Integrate the real likelihood under the default prior, by importance sampling."""
    (n, k), Z = X.shape, np.column_stack([np.ones(len(y)), X])
    fit = sm.GLM(y, Z, FAMILIES[family]).fit()
    W = FAMILIES[family].weights(fit.mu)
    proposal = stats.multivariate_t(fit.params, 1.3 * fit.cov_params(), df=5, seed=rng)
    theta = proposal.rvs(draws).reshape(draws, k + 1)
    eta, centre = theta @ Z.T, W @ X / W.sum()
    log = eta @ y - (
        np.logaddexp(0, eta) if family == "binomial" else np.exp(eta.clip(max=300))
    ).sum(axis=1)
    log += stats.norm.logpdf(
        theta[:, 0] + theta[:, 1:] @ centre, 0, np.sqrt(n * (4 if family == "binomial" else 1))
    )
    if k:
        information, g = (X - centre).T * W @ (X - centre), np.exp(np.arange(-4, 50, 0.5))
        square = ((theta[:, 1:] @ information) * theta[:, 1:]).sum(axis=1)
        mixing = (
            stats.betaprime.logpdf(g, n / 4, 0.25) + np.log(0.5 * g) - k / 2 * np.log(2 * np.pi * g)
        )
        log += (
            special.logsumexp(mixing - square[:, None] / (2 * g), axis=1)
            + np.linalg.slogdet(information)[1] / 2
        )
    weights = special.softmax(log - proposal.logpdf(theta))
    return special.logsumexp(log - proposal.logpdf(theta)) - np.log(draws), np.sqrt(
        weights @ weights - 1 / draws
    )


def _laplace(rng, family, n):
    X = chain_correlated(rng, n, 3, 0.5)
    eta = X @ [0.8, 0.3, 0] / (1 if family == "binomial" else 2)
    y = 1.0 * (
        rng.random(n) < special.expit(eta) if family == "binomial" else rng.poisson(np.exp(eta))
    )
    res = bayesglm.BayesGLM(y, X, family).fit(n_jobs=1)
    if "Separation" in str(res.summary()):
        return [np.nan] * 3
    models = res.top_models(8).sort_values("n_terms")
    present = np.array([[name in terms for name in ("x1", "x2", "x3")] for terms in models.terms])
    exact, error = np.transpose([_log_marginal(rng, family, y, X[:, own]) for own in present])
    gap = exact - exact[0] - models.log_bf.to_numpy()
    inclusion = special.softmax(np.log(models.post_prob) + gap) @ present
    return [
        abs(gap).max(),
        abs(inclusion - res.inclusion_probs).max(),
        np.hypot(error[0], error[1:].max()),
    ]


def laplace_error(given):
    count, rows = 2 if given.quick else 40, []
    for family, n in itertools.product(FAMILIES, (30,) if given.quick else (30, 100, 1000)):
        found = pd.DataFrame(replicate(_laplace, count, family, n)).dropna()
        cells = [f"{found[j].median():.3f}, {found[j].max():.3f}" for j in (0, 1)]
        rows.append([family, n, len(found), *cells, f"{found[2].median():.3f}"])
    header = ["family", "n", "data sets", "log BF", "inclusion", "sampling error of log BF"]
    table("Largest error of Laplace in a data set: median, worst", header, rows)


def _sampled(rng, arguments):
    res = bayesglm.select(**arguments | {"method": "mcmc"}, seed=rng, n_jobs=1)
    return [res.inclusion_probs, res.inclusion_mcse]


def monte_carlo_error(given):
    count, rows = 2 if given.quick else 100, []
    spaces = {name: problem(name, given.external) for name in ("poisson-15", "logistic-15")}
    if not given.quick:
        spaces["gaussian-30"] = problem("gaussian-30", given.external)
        spaces["Gaussian ozone ~ (.)^2"] = problem("headline", None) | {
            "family": "gaussian",
            "method": "enumerate",
        }
    for name, arguments in spaces.items():
        exact = bayesglm.select(**arguments).inclusion_probs.to_numpy()
        values, errors = replicate(_sampled, count, arguments).transpose(1, 0, 2)
        z = ((values - exact) / errors)[:, (exact > 0.02) & (exact < 0.98)]
        rows.append(
            [
                name,
                z.shape[1],
                mean(100 * (abs(z) < 2).mean(axis=1), 1),
                f"{np.sqrt((z**2).mean()):.2f}",
            ]
        )
    table(
        f"Sampling against enumeration, {count} seeds",
        ["problem", "terms", "within 2 errors, %", "RMS of z"],
        rows,
    )
