"""Check the methods for missing predictors: noise let in, coverage, and Monte Carlo error."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import bayesglm

from .common import mean, replicate, table

_SHORT = {"maxiter": 256, "mcse_tol": 1.0}  # Its error is small beside that between data sets.
_NAMES = [f"x{j}" for j in range(1, 9)]
_REAL, _NOISE, _EFFECT = _NAMES[:3], _NAMES[4:], 0.35


def _fit(formula, data, family="gaussian", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValueWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        options = {"prior": "unit-information", "seed": 0, "n_jobs": 1, **options}
        return bayesglm.select(formula, data, family, **options)


def _predictors(rng, n):
    values = np.sqrt(0.5) * (rng.normal(size=(n, 1)) + rng.normal(size=(n, len(_NAMES))))
    return pd.DataFrame(values, columns=_NAMES)


def _with_gaps(rng, data, names, probability):
    return data.assign(**{n: data[n].mask(rng.random(len(data)) < probability) for n in names})


def _gaussian_data(rng, share):
    full = _predictors(rng, 200)
    full["y"] = _EFFECT * full[_REAL].sum(axis=1) + rng.normal(size=200)
    probability = 2 * share * expit(full.y / full.y.std())
    return full, _with_gaps(rng, full, [*_REAL[1:], *_NOISE], probability)


def _completions(rng, data, count):
    """Impute by chained Bayesian normal regressions on every other column, the response too."""
    gaps = data.isna().to_numpy()
    values = np.column_stack([data.fillna(data.mean()), np.ones(len(data))])
    for sweep in range(5 * (count + 4)):
        for j in np.flatnonzero(gaps.any(axis=0)):
            X, seen = np.delete(values, j, axis=1), ~gaps[:, j]
            root = np.linalg.inv(np.linalg.cholesky(X[seen].T @ X[seen])).T
            fit = root @ root.T @ (X[seen].T @ values[seen, j])
            rss = ((values[seen, j] - X[seen] @ fit) ** 2).sum()
            sd = np.sqrt(rss / rng.chisquare(seen.sum() - len(fit)))
            beta = fit + sd * root @ rng.normal(size=len(fit))
            values[~seen, j] = rng.normal(X[~seen] @ beta, sd)
        if sweep >= 20 and sweep % 5 == 0:
            yield pd.DataFrame(values[:, :-1].copy(), columns=data.columns)


def _scores(probs, real, noise):
    return [probs[real].mean(), probs[noise].mean(), 100 * (probs[noise] > 0.5).mean()]


def _covered(res, terms, truth):
    ends = res.summary_frame(conditional=True).loc[terms]
    return 100 * ((ends.ci_lower <= truth) & (truth <= ends.ci_upper)).mean()


def _gaussian(rng, share):
    full, data = _gaussian_data(rng, share)
    frames = list(_completions(rng, data, 40))
    fits = [_fit("y ~ .", rows) for rows in (full, data, frames)]
    fits.append(_fit("y ~ .", data, missing="impute", **_SHORT))
    rows = [
        [*_scores(f.inclusion_probs, _REAL, _NOISE), _covered(f, _REAL[1:], _EFFECT)] for f in fits
    ]
    averaged = sum(_fit("y ~ .", frame).inclusion_probs for frame in frames) / len(frames)
    return [*rows, [*_scores(averaged, _REAL, _NOISE), np.nan]]


def _other(rng, family):
    """A factor and an interaction matter. Which values are missing depends on the outcome."""
    full = _predictors(rng, 400).drop(columns=["x7", "x8"])
    full["f"] = pd.cut(
        full.pop("x3") + rng.normal(size=400), [-np.inf, -0.6, 0.6, np.inf], labels=False
    ).map(dict(enumerate("bac")))
    size = 0.55 if family == "binomial" else 0.3
    eta = size * (full.x1 + full.x2 + full.x1 * full.x2 + 1.5 * (full.f == "c"))
    if family == "binomial":
        left, full["y"] = "y", 1 * (rng.random(400) < expit(eta - 0.5))
    else:
        times, ends = rng.exponential(np.exp(-eta)), rng.exponential(1.5, 400)
        left, full["time"], full["y"] = "Surv(time, y)", np.minimum(times, ends), 1 * (times < ends)
    data = _with_gaps(rng, full, ["x2", "f", "x5", "x6"], np.where(full.y, 0.4, 0.2))
    formula = f"{left} ~ x1 * x2 + f + x4 + x5 + x6"
    real = ["x2", "x1:x2", "f"]
    noise = ["x5", "x6"]
    runs = (full, {}), (data, {}), (data, {"missing": "impute", **_SHORT})
    fits = (_fit(formula, rows, family, **options) for rows, options in runs)
    return [[*_scores(f.inclusion_probs, real, noise), _covered(f, real[:2], size)] for f in fits]


def _rows(setting, methods, runs):
    for method, values in zip(methods, runs.swapaxes(0, 1), strict=True):
        cells = (
            mean(x, d) if np.isfinite(x).all() else ""
            for x, d in zip(values.T, (2, 2, 0, 0), strict=True)
        )
        yield [setting, method, *cells]


def missing_predictors(given):
    count, rows = 2 if given.quick else 60, []
    plain, together = ["No values missing", "Complete rows"], "Sampled together"
    methods = [*plain, "40 completions, pooled", together, "40 completions, averaged"]
    for share in (0.3,) if given.quick else (0.3, 0.5):
        rows += _rows(f"Gaussian, {share:.0%} missing", methods, replicate(_gaussian, count, share))
    for family in () if given.quick else ("binomial", "cox"):
        rows += _rows(family, [*plain, together], replicate(_other, count // 3 * 2, family))
    header = ["data", "method", "real terms", "noise", "noise above 0.5, %", "coverage, %"]
    table(f"Mean inclusion probabilities with missing predictors, {count} data sets", header, rows)


def _repeat(rng, data, options):
    seed = int(rng.integers(2**31))
    fits = (
        _fit("y ~ .", data, missing="impute", seed=seed, **options),
        _fit("y ~ .", list(_completions(rng, data, 100))),
    )
    return [[fit.inclusion_probs, fit.inclusion_mcse] for fit in fits]


def imputation_errors(given):
    count = 2 if given.quick else 20
    _, data = _gaussian_data(np.random.default_rng(0), 0.3)
    rows = []
    runs = replicate(_repeat, count, data, _SHORT if given.quick else {}).transpose(1, 2, 0, 3)
    for method, (probs, errors) in zip(("Sampled together", "100 completions"), runs, strict=True):
        gaps = (probs - probs.mean(axis=0)) * np.sqrt(count / (count - 1))
        actual, reported = (np.sqrt((x**2).mean()) for x in (gaps, errors))
        within = 100 * (np.abs(gaps) <= 1.96 * errors).mean()
        rows.append([method, f"{actual:.4f}", f"{reported:.4f}", f"{within:.0f}"])
    header = ["method", "actual error", "reported error", "within 1.96 errors, %"]
    table(f"Monte Carlo error with missing predictors, {count} runs on one data set", header, rows)
