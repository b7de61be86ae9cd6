"""Do the probabilities, intervals and standard errors mean what they say?"""

import itertools

import numpy as np
import pandas as pd

import bayesglm
from bayesglm.model_priors import Bernoulli
from bayesglm.priors import FixedG

from ..problems import chain_correlated, problem, simulated
from .common import FAMILIES, mean, replicate, table

P = 6
LEVELS = {"binomial": 0.5, "poisson": np.e}  # The mean response.


def draw_slopes(rng, X, g, weight):
    """Draw a model from the default prior, and its slopes given g and each row's information."""
    present, beta = rng.random(P) < rng.random(), np.zeros(P)
    own = X[:, present]
    root = np.linalg.cholesky(min(g, 1e16) * np.linalg.inv(weight * own.T @ own))
    beta[present] = root @ rng.normal(size=present.sum())
    return beta


def _response(rng, family, mean):
    return rng.poisson(mean) if family == "poisson" else 1 * (rng.random(len(mean)) < mean)


def _with_total(rng, family, X, level):
    """Draw the intercept, slopes and response from the prior, given the response's total.

    The total fixes the null model's information, so by rejection this is the very prior.
    """
    n, link = len(X), FAMILIES[family].link
    total, variance = round(n * level), n * (1 if family == "poisson" else 4)
    weight = FAMILIES[family].variance(np.array(total / n))
    while True:
        beta, intercept = draw_slopes(rng, X, n, weight), 0.0
        eta = X @ beta
        for _ in range(4):  # Towards the intercepts that could give the total.
            intercept += link(total / n) - link(link.inverse(intercept + eta).mean())
        intercept += rng.uniform(-10, 10) / np.sqrt(n * weight)
        y = _response(rng, family, link.inverse(intercept + eta))
        if y.sum() == total and rng.exponential() > intercept**2 / (2 * variance):
            return intercept, beta, y


def _from_the_prior(rng, family, n, information):
    X = chain_correlated(rng, n + 1, P, 0.5)
    X -= X[:n].mean(axis=0)
    if family == "gaussian":
        beta = draw_slopes(rng, X[:n], rng.gamma(n / 4) / rng.gamma(0.25), 1)  # The default on g.
        centre, prior = X @ beta, "ch-g"
        y = centre + rng.normal(size=n + 1)
    else:
        twin, level, prior = FAMILIES[family], LEVELS[family], "unit-information"
        intercept, beta = (
            twin.link(level),
            draw_slopes(rng, X[:n], n, twin.variance(np.array(level))),
        )
        if information == "null":
            intercept, beta, fitted = _with_total(rng, family, X[:n], level)
        centre = twin.link.inverse(intercept + X @ beta)
        y = _response(rng, family, centre)
        if information == "null":
            y[:n] = fitted
    options = {"prior": prior, "max_terms": P, "information": information}
    res = bayesglm.BayesGLM(y[:n], X[:n], family, **options).fit(n_jobs=1)
    return judged(res, beta, X[n:], centre[n], y[n])


def judged(res, beta, x, centre, y):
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


def report(count, settings, information="model", draw=_from_the_prior):
    edges, reliability, coverage = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.001], [], []
    for family, n in settings:
        runs = replicate(draw, count, family, n, information)
        said, present, covered = runs.transpose(1, 0, 2)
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
    report(2 if given.quick else 4000, [("gaussian", 20)])


def glm_calibration(given):
    report(2 if given.quick else 2000, list(itertools.product(FAMILIES, (100, 1000))))


def null_calibration(given):
    report(2 if given.quick else 2000, list(itertools.product(FAMILIES, (100, 1000))), "null")


def _copies(directions=200, copies=6, prob=0.002, g=50.0):
    """Copies of orthogonal columns. With a known variance, the directions are independent."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(directions + 1, directions))
    basis = np.linalg.qr(noise - noise.mean(axis=0))[0]
    z = np.append(np.linspace(2.5, 6, 8), rng.normal(size=directions - 8))
    factor, none = np.exp(z**2 / 2 * g / (1 + g)) / np.sqrt(1 + g), (1 - prob) ** copies
    data = pd.DataFrame(np.tile(basis, copies)).add_prefix("x").assign(y=basis @ z)
    priors = {"prior": FixedG(g), "model_prior": Bernoulli(prob), "scale": 1}
    exact = np.tile(prob * factor / (none + (1 - none) * factor), copies)
    return {"formula": "y ~ .", "data": data} | priors, exact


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
        limited = {"max_terms": 3, "method": "enumerate"}
        spaces["50 rows, 300 columns, 3 terms"] = simulated(50, 300, "gaussian", 3, 0.8) | limited
    known = {name: (own, bayesglm.select(**own).inclusion_probs) for name, own in spaces.items()}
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
        ["problem", "terms", "within 2 errors, %", "RMS of z", "other terms within 2, %"],
        rows,
    )
