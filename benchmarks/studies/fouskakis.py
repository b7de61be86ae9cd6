"""Fouskakis and Ntzoufras, "Power-Conditional-Expected Priors", tables 1 and 3."""

import numpy as np

import bayesglm

from .common import mean, median, replicate, table

TRUE = [0, 4, 6, 10, 12]
# The paper's results: the true model's median and mean rank, how many of the 5 true effects are
# found, and how many of the 10 null terms are left out.
PAPER = {
    "pcep": (20.5, 87.5, 3.4, 9.2),
    "unit-information": (22.0, 110.1, 3.4, 9.2),
    "hyper-g": (29.5, 232.3, 3.8, 8.6),
}


def _nott_kohn(rng):
    X = rng.normal(size=(50, 15))
    X[:, 10:] += X[:, :5] @ np.array([[0.3], [0.5], [0.7], [0.9], [1.1]])
    y, found = 4 + X[:, TRUE] @ [2, -1, 1.5, 1, 0.5] + 2.5 * rng.normal(size=50), []
    for prior in PAPER:
        res = bayesglm.BayesGLM(y, X, prior=prior, model_prior="uniform").fit(keep=2**15, n_jobs=1)
        true_log_bf = res.log_bf([f"x{j + 1}" for j in TRUE])
        chosen = res.inclusion_probs.to_numpy() > 0.5
        rank = 1 + (res.top_models(2**15).log_bf > true_log_bf + 1e-7).sum()
        found.append([rank, chosen[TRUE].sum(), (~np.delete(chosen, TRUE)).sum()])
    return found


def nott_kohn(given):
    count, rows = 2 if given.quick else 300, []
    found = replicate(_nott_kohn, count).transpose(1, 2, 0)
    for (prior, paper), (rank, hits, left_out) in zip(PAPER.items(), found, strict=True):
        cells = (median(rank, 0), mean(rank, 0), mean(hits), mean(left_out))
        rows.append([prior, *(f"{cell} ({p})" for cell, p in zip(cells, paper, strict=True))])
    table(
        f"The true model's rank, {count} runs",
        ["prior", "median rank", "mean rank", "effects found", "null terms left out"],
        rows,
    )


def crime_models(given):
    data = bayesglm.datasets.load("uscrime")
    data = np.log(data.drop(columns="So")).assign(So=data.So)[data.columns]
    fits = [
        bayesglm.select("y ~ .", data, prior=prior, model_prior="uniform")
        for prior in ("pcep", "bic", "unit-information", "hyper-g")
    ]
    # Rows 3 and 5 of the published table each mix two models. Our last two rows are the models that
    # it lists there, and our rows 3 and 5 are those to which its PCEP odds belong.
    paper = ["1.00 1.00 1.00 1.00", "1.25 0.76 1.03 0.93", "1.40 - - -", "1.56 1.61 2.87 1.45"]
    paper += ["2.07 - - -", "- >9 6.88 >5", "- 4.39 1.52 2.87"]
    shared, rows = ("M", "Ed", "Ineq", "Prob"), []
    printed_only = [(*shared, "Po1", "U2", "Time"), (*shared, "Po1", "NW")]
    for terms, printed in zip([*fits[0].top_models(5).terms, *printed_only], paper, strict=True):
        odds = [np.exp(res.log_bf(fits[0].best_model) - res.log_bf(terms)) for res in fits]
        extra = ", ".join(term for term in terms if term not in shared)
        rows.append(
            [extra, *(f"{x:.2f} ({p})" for x, p in zip(odds, printed.split(), strict=True))]
        )
    table(
        "Odds of PCEP's best model against others",
        ["terms besides M, Ed, Ineq and Prob", "PCEP", "BIC", "g = n", "hyper-g"],
        rows,
    )
