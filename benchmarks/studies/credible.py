"""Check how often a credible set contains a term that truly has an effect."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesglm

from ..problems import chain_correlated
from .common import replicate, table

ROWS, COLUMNS, CORRELATION = 300, 50, 0.97
EXPLAINED = 0.2  # Of the variance, as in the study of Wang, Sarkar, Carbonetto and Stephens.


def _run(rng, X, family, effects):
    """Simulate one data set, and give seven totals for its credible sets.

    They are the number of sets, and of right sets; the same two for sets of several terms; the sums
    of the sets' probabilities and sizes; and the number of true effects that are in a set.
    """
    X = chain_correlated(rng, ROWS, COLUMNS, CORRELATION) if X is None else X
    real = rng.choice(X.shape[1], effects, replace=False)
    eta = X[:, real] @ rng.normal(size=effects)
    if effects:
        eta = (eta - eta.mean()) / eta.std() * np.sqrt(EXPLAINED / (1 - EXPLAINED))
    y = eta + rng.normal(size=len(X))
    if family == "binomial":  # The logistic distribution has a standard deviation of 1.8.
        y = 1 * (rng.random(len(X)) < expit(1.8 * eta))
    sets = bayesglm.BayesGLM(y, X, family).fit(seed=rng, n_jobs=1).credible_sets()
    names, sizes = {f"x{j + 1}" for j in real}, np.array([len(members) for members in sets.terms])
    right = np.array([not names.isdisjoint(members) for members in sets.terms])
    found = len(names & set().union(*sets.terms))
    return (
        [
            len(sets),
            right.sum(),
            (sizes > 1).sum(),
            (right & (sizes > 1)).sum(),
            sets.prob.sum(),
            sizes.sum(),
            found,
        ]
        if len(sets)
        else [0] * 7
    )


def _share(part, whole):
    share = part / max(whole, 1)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / whole):.1f}" if whole else ""


def credible_set_coverage(given):
    cases = [("simulated", None, "gaussian", effects, 400) for effects in (0, 1, 3, 5)]
    cases.append(("simulated", None, "binomial", 3, 400))
    if given.external:
        genotypes = pd.read_csv(Path(given.external) / "n3.csv.gz").drop(columns="y").to_numpy()
        cases += [("N3", genotypes, "gaussian", effects, 100) for effects in (1, 3, 5)]
    rows = []
    for name, X, family, effects, runs in cases[2:3] if given.quick else cases:
        runs = 2 if given.quick else runs
        sets, right, several, of_those, stated, size, found = replicate(
            _run, runs, X, family, effects
        ).sum(axis=0)
        row = [
            name,
            family,
            effects,
            runs,
            int(sets),
            _share(right, sets),
            _share(of_those, several),
        ]
        means = [
            100 * stated / max(sets, 1),
            size / max(sets, 1),
            100 * found / max(runs * effects, 1),
        ]
        rows.append(row + [f"{mean:.1f}" if sets else "" for mean in means])
    header = [
        "design",
        "family",
        "true effects",
        "runs",
        "sets",
        "right, %",
        "right among sets of several terms, %",
        "mean stated probability, %",
        "mean size",
        "true effects in a set, %",
    ]
    table("Credible sets at 95%", header, rows)
