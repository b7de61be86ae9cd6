"""Held-out R2, as in Porwal and Raftery.

The paper is "Comparing methods for statistical inference with model uncertainty".
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesglm

from .common import mean, replicate, table
from .held_out import PRIORS, lasso_predictions

SPLITS, TRAINING_SHARE = 25, 0.75
MCSE_TOL = 0.04  # Predictions need less than inclusion probabilities do.
#: The paper's means over its own 100 splits: for g = sqrt(n), Zellner-Siow and the lasso.
PUBLISHED = {
    "diabetes": (0.494, 0.486, 0.492),
    "ozone": (0.718, 0.717, 0.714),
    "boston": (0.840, 0.833, 0.841),
    "nutrimouse": (0.620, 0.589, 0.569),
    "multidrug": (0.111, 0.052, 0.140),
    "nir": (0.851, 0.846, 0.826),
    "liver": (0.482, 0.454, 0.422),
}


def _split(rng, data):
    """Give the R2 of each prior, and then of the lasso, measured from the training mean."""
    is_held = rng.permutation(len(data)) >= TRAINING_SHARE * len(data)
    y, X = data.y.to_numpy(), data.drop(columns="y").to_numpy(float)
    X = X[:, X[~is_held].std(axis=0) > 0]
    X = (X - X[~is_held].mean(axis=0)) / X[~is_held].std(axis=0)
    options = {"mcse_tol": MCSE_TOL, "seed": rng, "n_jobs": 1, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About limits on size, and the lasso's slow solver.
        fits = (bayesglm.BayesGLM(y[~is_held], X[~is_held], prior=p).fit(**options) for p in PRIORS)
        predictions = [np.asarray(res.predict(X[is_held])) for res in fits]
        predictions.append(lasso_predictions(X[~is_held], y[~is_held], X[is_held]))
    errors = ((y[is_held] - predictions) ** 2).sum(axis=1)
    return 1 - errors / ((y[is_held] - y[~is_held].mean()) ** 2).sum()


def held_out_r_squared(given):
    if not given.external:
        return
    rows, count = [], 2 if given.quick else SPLITS
    for name, published in PUBLISHED.items():
        data = pd.read_csv(Path(given.external) / "porwal" / f"{name}.csv.gz")
        default, root, lasso = replicate(_split, count, data).T
        ours = [mean(default, 3), mean(root - default, 3), mean(lasso - default, 3)]
        size = f"{len(data):,} by {data.shape[1] - 1:,}"
        rows.append([name, size, *ours, *(f"{value:.3f}" for value in published)])
        print(f"{name}: done", flush=True)
    header = ["data", "rows by terms", "default", "sqrt-n, gain", "lasso, gain"]
    header += ["published sqrt-n", "published Zellner-Siow", "published lasso"]
    table(f"Mean held-out R2 over {count} splits", header, rows)
