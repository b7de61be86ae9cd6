"""Studies from Yingbo Li's thesis, "Bayesian Hierarchical Models for Model Choice"."""

import joblib
import numpy as np
from scipy.special import expit

import bayesglm
from bayesglm import priors

from ..problems import chain_correlated, protein
from .common import mean, median, replicate, table

PRIORS = [
    "ch-g",
    priors.HyperG(4),
    "hyper-g",
    "jeffreys",
    "beta-prime",
    "robust",
    "eb-local",
    "aic",
    "bic",
]
NAMES = ["CH-g", "uniform", "hyper-g", "Jeffreys", "beta-prime", "robust", "EB", "AIC", "BIC"]
TRUTH = {
    "binomial": {
        "null": [0] * 6,
        "sparse": [0, 2, 0, 0, 0, 0],
        "medium": [0, 3, 2, 2, 0, 0],
        "full": [0, 5, 1, 1, 1, 1],
    },
    "poisson": {
        "null": [-0.3, 0, 0, 0],
        "sparse": [-0.3, 0.3, 0, 0],
        "medium": [-0.3, 0.3, 0.2, 0],
        "full": [-0.3, 0.3, 0.2, -0.15],
    },
}
# Tables 2.4 to 2.7. Each line has a row of the selection table, then that row of the error table.
PAPER = {
    "binomial": """
        94 33 50  0 95 93  0 40 86   0.08  0.08  0.10  0.17  0.04  0.09  0.01    nan    nan
        93 36 55  0 94 93  0 48 90   0.08  0.11  0.15  0.24  0.04  0.09  0.01   0.96   0.00
        83 52 59 72 86 75 60 46 86   1.70  2.37  2.10  1.93  1.55  1.67  2.13   3.06   1.18
        83 54 64 74 84 79 65 52 84   1.97  3.17  2.67  2.37  1.78  1.94  2.67   4.22   1.06
        72 43 51 58 78 77 51 55 89   8.21 10.20  8.53  6.72  8.19  8.61  6.82  10.47   7.68
        48 44 49 50 46 50 48 57 41  35.59 25.47 21.40 24.97 37.23 37.81 21.28  42.35  51.16
        38 69 67 61 30 28 67 51 15  23.75 29.70 25.30 22.06 24.41 24.35 22.46  26.36  34.52
         1 17 13  9  0  0 15  1  0  67.25 45.30 38.87 40.50 71.08 72.80 38.39 101.58 108.97""",
    "poisson": """
        97 53 64  0  99 96  1 55 96   0.03  0.28  0.37  0.93  0.02  0.04  0.04  0.00  0.00
        99 59 76  0 100 99  1 61 97   0.02  0.32  0.42  1.00  0.01  0.03  0.03  0.00  0.00
        95 81 86 90  95 94 86 71 95   1.58  3.06  2.67  2.05  1.42  1.67  2.44  2.93  1.00
        97 86 89 94  97 97 89 78 97   1.87  4.69  3.75  3.09  1.95  1.99  3.28  1.98  1.42
        86 84 88 86  89 88 88 81 89   4.56  5.14  4.90  4.81  4.54  4.52  4.77  5.89  3.79
        53 65 61 56  47 54 61 70 49  26.05 18.40 18.69 22.48 29.74 24.73 18.94  9.66 41.85
        72 90 88 87  68 71 88 97 63  10.26  8.25  8.44  8.67 11.36 10.42  8.45  6.07 10.62
        17 46 41 34  12 18 41 61 12  48.66 35.03 34.20 37.01 51.96 48.14 33.94 27.04 66.11""",
}


def _glm(rng, family, truth, r):
    n, slopes = 100 if family == "binomial" else 500, np.array(truth[1:])
    X = chain_correlated(rng, n, len(slopes), r)
    eta = truth[0] + X @ slopes
    y = rng.random(n) < expit(eta) if family == "binomial" else rng.poisson(np.exp(eta))
    true, found = tuple(f"x{j + 1}" for j in np.flatnonzero(slopes)), []
    for prior in PRIORS:
        options = {"prior": prior, "model_prior": "uniform", "information": "model"}
        res = bayesglm.BayesGLM(y, X, family, **options).fit(n_jobs=1)
        estimates = (res.submodel("best") if prior in ("aic", "bic") else res).params[1:]
        found.append([100 * (res.best_model == true), ((estimates - slopes) ** 2).sum()])
    return found


def glm_selection(given):
    count = 2 if given.quick else 300
    for family, multiplier in (("binomial", 10), ("poisson", 1000)):
        paper, chosen, errors = np.array(PAPER[family].split()).reshape(8, 2, 9), [], []
        settings = [(name, r) for name in TRUTH[family] for r in (0, 0.75)]
        for (name, r), (right, error) in zip(settings, paper, strict=True):
            found = replicate(_glm, count, family, TRUTH[family][name], r).T
            chosen.append(
                [name, r, *(f"{mean(x, 0)} ({p})" for x, p in zip(found[0], right, strict=True))]
            )
            cells = zip(multiplier * found[1], error, strict=True)
            errors.append(
                [
                    name,
                    r,
                    *(
                        f"{median(x, 2 if name == 'null' else 1)} ({p})".replace("nan", "?")
                        for x, p in cells
                    ),
                ]
            )
        table(f"{family}: true model chosen, % of {count} runs", ["truth", "r", *NAMES], chosen)
        table(f"{family}: median squared error times {multiplier}", ["truth", "r", *NAMES], errors)


def _regression(rng, slopes, r):
    X = chain_correlated(rng, 200, 8, r)
    y, errors = X @ slopes + 3 * rng.normal(size=200), []
    for prior in ("lori", "zellner-siow", "unit-information"):
        model = bayesglm.BayesGLM(
            y, X, prior=prior, model_prior=None if prior == "lori" else "uniform"
        )
        params = model.fit(n_jobs=1, seed=rng, maxiter=4096, mcse_tol=0.05).params
        errors.append(((params[1:] - slopes) ** 2).sum())
    return errors


def lori_regression(given):
    count, rows = 2 if given.quick else 500, []
    paper = iter(
        [
            "0.14 0.13 0.13",
            "0.17 0.15 0.15",
            "5.85 8.76 8.35",
            "0.33 0.47 0.57",
            "0.46 1.20 1.41",
            "4.64 8.30 8.15",
        ]
    )
    for name, slopes in (("sparse", [3, 1.5, 0, 0, 2, 0, 0, 0]), ("dense", [0.85] * 8)):
        for r in (0, 0.5, 0.99):
            cells = zip(
                replicate(_regression, count, slopes, r).T, next(paper).split(), strict=True
            )
            rows.append([name, r, *(f"{median(x)} ({p})" for x, p in cells)])
    table(
        f"Median squared error of the slopes, {count} runs",
        ["truth", "r", "LoRI", "Zellner-Siow", "g = n"],
        rows,
    )


def _normal_means(rng, share, dof, n):
    means = 3 * rng.standard_t(dof, n) * (rng.random(n) < share)
    model = bayesglm.BayesGLM(rng.normal(means), np.eye(n), prior="lori", intercept=False)
    res = model.fit(n_jobs=1, seed=rng, maxiter=1024, mcse_tol=0.25)
    return [((res.params - means) ** 2).sum(), np.abs(res.param_medians - means).sum(), res.scale]


def lori_normal_means(given):
    count, rows = 2 if given.quick else 100, []
    n = 60 if given.quick else 250
    paper = [(27, 16), (30, 17), (90, 59), (91, 61), (175, 130), (174, 132)]  # Tables 3.2 and 3.3.
    settings = [(share, dof) for share in (0.05, 0.2, 0.5) for dof in (2, 10)]
    for setting, theirs in zip(settings[: 1 if given.quick else None], paper, strict=False):
        *errors, variance = replicate(_normal_means, count, *setting, n).T
        cells = (f"{median(ours, 1)} ({p})" for ours, p in zip(errors, theirs, strict=True))
        rows.append([*setting, *cells, median(variance)])
    header = [
        "share not zero",
        "degrees of freedom of the t",
        "squared error",
        "absolute error",
        "estimated error variance",
    ]
    table(f"Normal means under LoRI: medians of {count} runs", header, rows)


def _left_out(data, row, options):
    res = bayesglm.select("y ~ .", data.drop(row), seed=row, n_jobs=1, mcse_tol=0.05, **options)
    return (res.predict(data.loc[[row]]).iloc[0] - data.y[row]) ** 2


def protein_prediction(given):
    if given.external is None:
        print("\nThe protein study needs --external.")
        return
    data, rows = protein(given.external), []
    methods = {
        "LoRI": ({"prior": "lori"}, 0.484),
        "Zellner-Siow, uniform": ({"prior": "zellner-siow", "model_prior": "uniform"}, 0.646),
        "g = n, uniform": ({"prior": "unit-information", "model_prior": "uniform"}, 0.552),
        "least squares": ({"prior": "bic", "always": list(data.columns[:-1])}, 1.743),
    }
    for name, (options, paper) in methods.items():
        tasks = (
            joblib.delayed(_left_out)(data, row, options)
            for row in data.index[: 2 if given.quick else None]
        )
        squares = np.array(joblib.Parallel(-1)(tasks))
        root = np.sqrt(squares.mean())
        error = squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * root)
        rows.append([name, f"{root:.3f} ± {error:.3f} ({paper})"])
    table("Leave-one-out RMSE on the protein data", ["method", "RMSE"], rows)
