"""Check the calibration of inclusion probabilities, intervals and Monte Carlo standard errors."""

import itertools
import sys

import numpy as np
import pandas as pd

import bayesglm
from bayesglm.model_priors import Bernoulli
from bayesglm.priors import FixedG

from ..problems import chain_correlated, problem, simulated
from .common import FAMILIES, mean, replicate, table

P = 6
_KINDS = "mean", "observation", "coefficient"
MEAN_RESPONSE = {"binomial": 0.5, "poisson": np.e}


def draw_slopes(rng, X, g, weight):
    """Draw a model from the default prior, and its slopes given g and each row's information."""
    present, beta = rng.random(P) < rng.random(), np.zeros(P)
    columns = X[:, present]
    root = np.linalg.cholesky(min(g, 1e16) * np.linalg.inv(weight * columns.T @ columns))
    beta[present] = root @ rng.normal(size=present.sum())
    return beta


def _response(rng, family, mean):
    return rng.poisson(mean) if family == "poisson" else 1 * (rng.random(len(mean)) < mean)


def _with_total(rng, family, X, average):
    """Draw the intercept, slopes and response from the prior, given the response's total.

    The total fixes the null model's information, so rejecting data sets with another total gives
    exact draws from the prior that is used in fitting.
    """
    n, link = len(X), FAMILIES[family].link
    total, variance = round(n * average), n * (1 if family == "poisson" else 4)
    weight = FAMILIES[family].variance(np.array(total / n))
    while True:
        beta, intercept = draw_slopes(rng, X, n, weight), 0.0
        eta = X @ beta
        for _ in range(4):  # Move towards the intercepts that could give this total.
            intercept += link(total / n) - link(link.inverse(intercept + eta).mean())
        intercept += rng.uniform(-10, 10) / np.sqrt(n * weight)
        y = _response(rng, family, link.inverse(intercept + eta))
        if y.sum() == total and rng.exponential() > intercept**2 / (2 * variance):
            return intercept, beta, y


def _from_the_prior(rng, family, n, information):
    X = chain_correlated(rng, n + 1, P, 0.5)
    X -= X[:n].mean(axis=0)
    if family == "gaussian":
        beta = draw_slopes(rng, X[:n], rng.gamma(n / 4) / rng.gamma(0.25), 1)  # CH-g's prior.
        centre, prior = X @ beta, "ch-g"
        y = centre + rng.normal(size=n + 1)
    else:
        glm_family, average, prior = FAMILIES[family], MEAN_RESPONSE[family], "unit-information"
        intercept = glm_family.link(average)
        beta = draw_slopes(rng, X[:n], n, glm_family.variance(np.array(average)))
        if information == "null":
            intercept, beta, fitted = _with_total(rng, family, X[:n], average)
        centre = glm_family.link.inverse(intercept + X @ beta)
        y = _response(rng, family, centre)
        if information == "null":
            y[:n] = fitted
    options = {"prior": prior, "max_terms": P, "information": information}
    res = bayesglm.BayesGLM(y[:n], X[:n], family, **options).fit(n_jobs=1)
    return compare_with_truth(res, beta, X[n:], centre[n], y[n])


def compare_with_truth(res, beta, x, centre, y):
    """Give each term's probability and presence, and whether intervals covered at a new row."""
    covered = []
    for alpha in (0.5, 0.05):
        row, ends = res.get_prediction(x).summary_frame(alpha).iloc[0], res.conf_int(alpha)
        observed = row.obs_ci_lower <= y <= row.obs_ci_upper if "obs_ci_lower" in row else np.nan
        covered += [
            # With no terms, a relative hazard is exactly 1, and an interval may end there.
            row.mean_ci_lower - 1e-7 <= centre <= row.mean_ci_upper + 1e-7,
            observed,
            ends.loc["x1", 0] <= beta[0] <= ends.loc["x1", 1],
        ]
    return [res.inclusion_probs, beta != 0, covered]


def report(count, settings, information="model", draw=_from_the_prior, size="n", kinds=_KINDS):
    edges, reliability, coverage = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.001], [], []
    for family, n in settings:
        runs = replicate(draw, count, family, n, information)
        print(f"{family}, {size} {n}: done", file=sys.stderr)
        probabilities, present, covered = runs.transpose(1, 0, 2)
        reliability.append([family, n])
        for low, high in itertools.pairwise(edges):
            inside = (low <= probabilities) & (probabilities < high)
            total = max(inside.sum(), 1)
            share = (present * inside).sum() / total
            # Terms of one data set are not independent, so the unit of the error is a data set.
            error = np.linalg.norm(((present - share) * inside).sum(axis=1)) / total
            reliability[-1].append(
                f"{(probabilities * inside).sum() / total:.3f}: {share:.3f} ± {error:.3f}"
            )
        coverage.append(
            [family, n, *("" if np.isnan(x).any() else mean(100 * x, 1) for x in covered.T)]
        )
    bins = [f"{low:g} to {min(high, 1):g}" for low, high in itertools.pairwise(edges)]
    table(
        f"Mean inclusion probability: share of those terms truly present, {count} runs",
        ["family", size, *bins],
        reliability,
    )
    columns = [f"{kind}, {percent}%" for percent in (50, 95) for kind in kinds]
    table("Coverage of intervals, %", ["family", size, *columns], coverage)


def gaussian_calibration(given):
    report(2 if given.quick else 4000, [("gaussian", 20)])


def glm_calibration(given):
    report(2 if given.quick else 2000, list(itertools.product(FAMILIES, (100, 1000))))


def null_calibration(given):
    report(2 if given.quick else 2000, list(itertools.product(FAMILIES, (100, 1000))), "null")


def _copies(directions=200, copies=6, prob=0.002, g=50.0):
    """Give a problem made of copies of orthogonal columns, and its exact inclusion probabilities.

    With a known variance, the sets of copies are independent, so the answer has a closed form.
    """
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(directions + 1, directions))
    basis = np.linalg.qr(noise - noise.mean(axis=0))[0]
    z = np.append(np.linspace(2.5, 6, 8), rng.normal(size=directions - 8))
    bayes_factor, none = np.exp(z**2 / 2 * g / (1 + g)) / np.sqrt(1 + g), (1 - prob) ** copies
    data = pd.DataFrame(np.tile(basis, copies)).add_prefix("x").assign(y=basis @ z)
    priors = {"prior": FixedG(g), "model_prior": Bernoulli(prob), "scale": 1}
    exact = np.tile(prob * bayes_factor / (none + (1 - none) * bayes_factor), copies)
    return {"formula": "y ~ .", "data": data} | priors, exact


def _sampled(rng, arguments):
    res = bayesglm.select(**arguments | {"method": "mcmc"}, seed=rng, n_jobs=1)
    return [res.inclusion_probs, res.inclusion_mcse]


def monte_carlo_error(given):
    count, rows = 2 if given.quick else 100, []
    problems = {
        "Poisson, ozone, 2^15 models": problem("poisson-15", given.external),
        "Logistic, Pima, 2^15 models": problem("logistic-15", given.external),
    }
    if not given.quick:
        problems["Gaussian, 2^30 models"] = problem("gaussian-30", given.external)
        problems["Gaussian, ozone ~ (.)^2"] = problem("headline", None) | {
            "family": "gaussian",
            "method": "enumerate",
        }
        limited = {"max_terms": 3, "method": "enumerate"}
        problems["50 rows, 300 columns, at most 3 terms"] = (
            simulated(50, 300, "gaussian", 3, 0.8) | limited
        )
        problems["Separable, 50 rows, 40 columns, at most 4 terms"] = simulated(
            50, 40, "binomial", 2, 9.0
        ) | {"max_terms": 4, "method": "enumerate", "information": "null"}
    known = {
        name: (arguments, bayesglm.select(**arguments).inclusion_probs)
        for name, arguments in problems.items()
    }
    if not given.quick:
        known["201 rows, 1,200 columns, in closed form"] = _copies()
    for name, (arguments, exact) in known.items():
        exact = np.asarray(exact)
        values, errors = replicate(_sampled, count, arguments).transpose(1, 0, 2)
        every, uncertain = (values - exact) / errors, (exact > 0.02) & (exact < 0.98)
        z, rest = every[:, uncertain], every[:, ~uncertain]
        rows.append(
            [
                name,
                z.shape[1],
                mean(100 * (abs(z) < 2).mean(axis=1), 1),
                f"{np.sqrt((z**2).mean()):.2f}",
                f"{100 * (abs(rest) < 2).mean():.1f}" if rest.size else "",
            ]
        )
    table(
        f"Sampling against the exact answer, {count} seeds",
        [
            "problem",
            "uncertain terms",
            "within 2 standard errors, %",
            "RMS of z",
            "other terms within 2 standard errors, %",
        ],
        rows,
    )
