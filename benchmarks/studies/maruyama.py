"""Maruyama and George, "A g-prior extension for p > n", section 6."""

import numpy as np

import bayesglm

from .common import mean, replicate, table

LARGE, SMALL = list(range(14)), [0, 1, 4, 5, 8, 9, 10, 12]
# The paper's shares of runs in which the true model ranks first, and among the first three.
PAPER = {
    14: {
        "maruyama-george": (0.71, 0.90),
        "beta-prime": (0.47, 0.79),
        "aic": (0.38, 0.76),
        "bic": (0.54, 0.86),
    },
    8: {
        "maruyama-george": (0.68, 0.88),
        "beta-prime": (0.64, 0.84),
        "aic": (0.08, 0.13),
        "bic": (0.26, 0.46),
    },
}


def _ranks(rng, n, true, priors, keep, columns):
    X = rng.normal(size=(n, 16))
    for pair, r in enumerate([0.9, -0.7, 0.5, -0.3, 0.1]):
        X[:, 2 * pair + 1] = r * X[:, 2 * pair] + np.sqrt(1 - r * r) * X[:, 2 * pair + 1]
    X[:, [12, 13, 15]] = rng.uniform(-1, 1, (n, 3))
    X = X[:, :columns]
    y, ranks = 1 + 2 * X[:, true].sum(axis=1) + rng.normal(size=n), []
    for prior in priors:
        res = bayesglm.BayesGLM(y, X, prior=prior, model_prior="uniform").fit(
            "enumerate", keep=keep, n_jobs=1
        )
        true_log_bf = res.log_bf([f"x{j + 1}" for j in true])
        ranks.append(1 + (res.top_models(keep).log_bf > true_log_bf + 1e-7).sum())
    return ranks


def true_model_rank(given):
    count, rows = 2 if given.quick else 100, []
    columns = 14 if given.quick else 16
    for true in (SMALL,) if given.quick else (LARGE, SMALL):
        paper = PAPER[len(true)]
        ranks = replicate(_ranks, count, 30, true, list(paper), 4, columns).T
        for (prior, shares), rank in zip(paper.items(), ranks, strict=True):
            rows.append(
                [
                    len(true),
                    prior,
                    *(
                        f"{mean(rank <= top)} ({p:.2f})"
                        for top, p in zip((1, 3), shares, strict=True)
                    ),
                ]
            )
    table(
        f"Share of runs in which the true model ranks highly, at n = 30, {count} runs",
        ["true terms", "prior", "ranked first", "ranked in the first three"],
        rows,
    )
    (rank,) = replicate(_ranks, count, 12, LARGE, ["maruyama-george"], 2**columns, columns).T
    table(
        f"Rank of the true model among {2**columns:,}, at n = 12",
        ["mean rank", "share ranked first"],
        [[f"{mean(rank, 0)} (2101)", f"{mean(rank == 1)} (0)"]],
    )
