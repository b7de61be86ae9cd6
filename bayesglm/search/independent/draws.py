"""Summarise the output of a sampler that draws the coefficients as well as the model."""

from __future__ import annotations

import numpy as np

from ..._compile import Array
from ...numerics.bits import sum_over
from ...posterior import Posterior
from ..mcmc.chains import Run
from ..moments import MAX_DENSE_COLUMNS

_MAX_STORED, _MAX_STORED_CELLS = 2**15, 2**23  # Limits on the draws, and on their cells: 64 MB.


def posterior_of_draws(
    run: Run, coefficients: Array, top: tuple[Array, Array], evaluations: int
) -> Posterior:
    """`coefficients` are on the user's scale. `top` has the best models, and their probability."""
    models, count, n_terms = run.draws["models"], len(coefficients), len(run.inclusion)
    stored = min(count, _MAX_STORED, max(_MAX_STORED_CELLS // coefficients.shape[1], 1024))
    # Drawn at random, as a regular step could fall on one chain alone.
    rows = np.sort(np.random.default_rng(0).permutation(count)[:stored])
    dense = coefficients.shape[1] <= MAX_DENSE_COLUMNS
    centred = coefficients - coefficients.mean(axis=0)
    return Posterior(
        **run.diagnostics(),
        sizes=np.bincount(sum_over(models, np.ones(n_terms)), minlength=n_terms + 1) / count,
        mean=coefficients.mean(axis=0),
        variance=coefficients.var(axis=0),
        covariance=centred.T @ centred / count if dense else None,
        scale=float(run.draws["variances"].mean()),
        top=top[0],
        top_log_bf=np.full(len(top[1]), np.nan),
        top_prob=top[1],
        top_is_all=False,
        stored=models[rows],
        stored_weights=np.full(stored, 1 / stored),
        n_models=run.iterations * evaluations,
        coefficients=coefficients[rows],
        variances=run.draws["variances"][rows],
        groups=run.draws["groups"][rows] if "groups" in run.draws else None,
    )
