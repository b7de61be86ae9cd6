"""Calibration and coverage in the families with a dispersion, and in Cox's model."""

import numpy as np

import bayesglm

from ..problems import chain_correlated
from .calibration import P, compare_with_truth, draw_slopes, report
from .common import mean, replicate, table

MEAN_RESPONSE = 5.0  # At the average row.
SCALES = {"gamma": 0.5, "inverse-gaussian": 0.02}


def _with_unit_information(rng, family, n, information):
    """Draw slopes from a g-prior with g = n and the null information, and alpha from its prior."""
    X = chain_correlated(rng, n + 1, P, 0.5)
    X -= X[:n].mean(axis=0)
    if family == "cox":
        beta = draw_slopes(rng, X[:n], n, 1)
        centre = np.exp(X @ beta)
        times, ends = rng.exponential(1 / centre), rng.exponential(2, n + 1)
        y = np.column_stack([np.minimum(times, ends), times < ends])
    elif family == "negative-binomial":
        alpha = rng.exponential() ** 2 + 1e-12
        beta = draw_slopes(rng, X[:n], n, MEAN_RESPONSE / (1 + alpha * MEAN_RESPONSE))
        centre = MEAN_RESPONSE * np.exp(X @ beta)
        y = rng.poisson(np.minimum(centre * rng.gamma(1 / alpha, alpha, n + 1), 1e15))
    else:
        phi, is_gamma = SCALES[family], family == "gamma"
        beta = draw_slopes(rng, X[:n], n, 1 / (phi if is_gamma else phi * MEAN_RESPONSE))
        centre = MEAN_RESPONSE * np.exp(X @ beta)
        y = centre * rng.gamma(1 / phi, phi, n + 1) if is_gamma else rng.wald(centre, 1 / phi)
    # bayesglm would refuse such a response. Redrawing depends only on the data, so it adds no bias.
    if not 0 < y[:n].max() < 1e12:
        return _with_unit_information(rng, family, n, information)
    options = {"prior": "unit-information", "max_terms": P, "information": information}
    res = bayesglm.BayesGLM(y[:n], X[:n], family, **options).fit(n_jobs=1)
    return compare_with_truth(res, beta, X[n:], centre[n], y[n])


def family_calibration(given):
    sizes = (100,) if given.quick else (100, 1000)
    settings = [(family, n) for family in ("negative-binomial", "cox") for n in sizes]
    report(2 if given.quick else 1000, settings, "model", _with_unit_information)


def amount_coverage(given):
    settings = [(family, n) for family in SCALES for n in ((30,) if given.quick else (30, 300))]
    report(2 if given.quick else 1000, settings, "model", _with_unit_information)


def _noise(rng, rows, columns):
    X, y = rng.normal(size=(rows, columns)), [rng.exponential(size=rows), rng.random(rows) < 0.3]
    choices = [{"information": "model", "max_terms": columns}, {}]
    models = (bayesglm.BayesGLM(np.transpose(y), X, "cox", **options) for options in choices)
    return [model.fit("enumerate", n_jobs=1).inclusion_probs.sum() for model in models]


def noise_with_few_events(given):
    count, rows = 2 if given.quick else 100, []
    for shape in [(40, 8)] if given.quick else [(40, 8), (60, 12), (100, 12), (300, 12)]:
        rows.append([*shape, *(mean(sizes, 1) for sizes in replicate(_noise, count, *shape).T)])
    header = ["rows", "columns", "Li's prior, no size limit", "the default"]
    table(f"Cox's model on noise: posterior mean number of terms, {count} runs", header, rows)
