"""Liang et al., "Mixtures of g-priors for Bayesian Variable Selection"."""

import numpy as np

import bayesglm
from bayesglm import priors

from .common import mean, replicate, table

# Each prior, and then the size, R2 and RMSE of its best model in the paper's table 3.
PRIORS = {
    "hyper-g": ("hyper-g", 7, 0.762, 4.4),
    "hyper-g(4)": (priors.HyperG(4), 6, 0.757, 4.5),
    "hyper-g/n": ("hyper-g/n", 6, 0.757, 4.5),
    "ZS null": ("zellner-siow", 6, 0.757, 4.5),
    "ZS full": (priors.ZellnerSiow("full"), 11, 0.780, 4.4),
    "EB local": ("eb-local", 6, 0.757, 4.5),
    "EB global": ("eb-global", 6, 0.757, 4.5),
    "BRIC": ("bric", 3, 0.715, 4.6),
    "BIC": ("bic", 6, 0.757, 4.5),
    "AIC": ("aic", 18, 0.798, 4.6),
}
SIMULATED = [name for name in PRIORS if name not in ("hyper-g(4)", "hyper-g/n")]


def _losses(rng, g, size):
    X = np.linalg.qr(np.column_stack([np.ones(100), rng.normal(size=(100, 15))]))[0][:, 1:]
    truth = 2 + X[:, :size] @ rng.normal(0, np.sqrt(g), size)
    y, losses = truth + rng.normal(size=100), []
    for name in SIMULATED:
        res = bayesglm.BayesGLM(y, X, prior=PRIORS[name][0], model_prior="uniform").fit(n_jobs=1)
        fits = (res, res.submodel("best"), res.submodel("median"))
        losses.append([((fit.fittedvalues - truth) ** 2).sum() for fit in fits])
    return losses


def squared_error(given):
    count, sizes = (2, [5]) if given.quick else (100, [0, 3, 8, 15])
    losses = {(g, size): replicate(_losses, count, g, size) for g in (5, 25) for size in sizes}
    for column, estimator in enumerate(["model average", "best model", "median model"]):
        rows = [
            [g, size, size + 1, *(mean(x, 1) for x in loss[..., column].T)]
            for (g, size), loss in losses.items()
        ]
        table(
            f"Squared error of the {estimator}, {count} runs",
            ["g", "true terms", "oracle", *SIMULATED],
            rows,
        )


def _split(rng, names):
    data = bayesglm.datasets.load("ozone").sample(frac=1, random_state=rng)
    formula = "ozone ~ (.)^2 + " + " + ".join(f"I({name}^2)" for name in data.columns[1:])
    options = {"heredity": "none", "model_prior": "uniform", "n_jobs": 1, "mcse_tol": 0.03}
    found = []
    for name in names:
        best = bayesglm.select(
            formula, data[:165], prior=PRIORS[name][0], seed=rng, **options
        ).submodel("best")
        error = np.sqrt(((best.predict(data[165:]) - data.ozone[165:]) ** 2).mean())
        found.append([len(best.best_model), best.to_statsmodels().rsquared, error])
    return found


def ozone_splits(given):
    count, names = (2, ["hyper-g"]) if given.quick else (30, list(PRIORS))
    found, rows = replicate(_split, count, names), []
    for name, (size, fit, error) in zip(names, found.transpose(1, 2, 0), strict=True):
        paper = PRIORS[name][1:]
        rows.append(
            [
                name,
                f"{mean(size, 1)} ({paper[0]})",
                f"{mean(fit, 3)} ({paper[1]:.3f})",
                f"{mean(error)} ({paper[2]})",
                f"{error.std(ddof=1):.2f}",
            ]
        )
    table(
        f"The best ozone model, {count} random splits into halves",
        ["prior", "terms", "R²", "RMSE", "standard deviation of RMSE over splits"],
        rows,
    )
