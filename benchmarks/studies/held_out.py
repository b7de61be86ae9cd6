"""Held-out error on real data, compared with the lasso and with the full model."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import xlogy
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

import bayesglm
from bayesglm.datasets import load

from .common import replicate, table

FOLDS, PENALTIES = 5, 30
PRIORS = ["ch-g", "sqrt-n"]  # The default comes first.
# A separated fit predicts probabilities of 0 and 1, whose log loss could otherwise be infinite.
MIN_PROBABILITY = 1e-15


def _bundled():
    crime, pima = load("uscrime"), load("pima")
    crime = np.log(crime.drop(columns="So")).assign(So=crime.So)
    births = load("birthwt").drop(columns="bwt").astype({"race": "category"})
    return {
        "Crime": (crime, "y", "gaussian"),
        "Ozone": (load("ozone"), "ozone", "poisson"),
        "Pima": (pima.assign(type=pima.type == "Yes"), "type", "binomial"),
        "Birth weight": (births, "low", "binomial"),
    }


def _external(folder):
    def read(name):
        # Read nothing as missing: a vote that was not cast is a level, as is a house's "None".
        return pd.read_csv(Path(folder) / name, keep_default_na=False)

    ames, votes, cards = read("ames.csv.gz"), read("HouseVotes84.csv"), read("CreditCard.csv")
    protein = read("protein.csv").drop(columns=["prot.act1", "prot.act2", "prot.act3"])
    trips, genotypes = read("RecreationDemand.csv"), read("n3.csv.gz")
    return {
        "Ozone, 35 terms": (read("ozone35.csv"), "y", "gaussian"),
        "Protein": (protein, "prot.act4", "gaussian"),
        "Ames": (ames.assign(Sale_Price=np.log(ames.Sale_Price)), "Sale_Price", "gaussian"),
        "N3": (genotypes, "y", "gaussian"),
        "Riboflavin": (read("riboflavin.csv.gz"), "y", "gaussian"),
        "Recreation": (trips, "trips", "poisson"),
        "Recreation, negative binomial": (trips, "trips", "negative-binomial"),
        "House votes": (votes.assign(Class=votes.Class == "republican"), "Class", "binomial"),
        "Credit cards": (cards.assign(card=cards.card == "yes"), "card", "binomial"),
        "Breast cancer": (read("wdbc.csv"), "target", "binomial"),
        "Leukemia": (read("leukemia.csv.gz"), "y", "binomial"),
    }


def _deviance(y, mean):
    return 2 * (xlogy(y, y / mean) - y + mean)


def _loss(family, y, mean):
    if family == "gaussian":
        return (y - mean) ** 2
    if family == "binomial":
        return -np.log(np.where(y == 1, mean, 1 - mean).clip(MIN_PROBABILITY))
    return _deviance(y, mean)


def _poisson_lasso(X, y, new):
    def predict(rows, alpha, at):
        model = sm.GLM(y[rows], X[rows], sm.families.Poisson())
        return np.exp(at @ model.fit_regularized(alpha=alpha * (np.arange(X.shape[1]) > 0)).params)

    alphas = np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-3, PENALTIES // 2)
    folds = list(KFold(FOLDS, shuffle=True, random_state=0).split(X))
    losses = [
        sum(_deviance(y[test], predict(train, alpha, X[test])).sum() for train, test in folds)
        for alpha in alphas
    ]
    return predict(slice(None), alphas[np.argmin(losses)], new)


def lasso_predictions(X, y, new):
    lasso = LassoCV(alphas=PENALTIES, cv=KFold(FOLDS, shuffle=True, random_state=0))
    return lasso.fit(X, y).predict(new)


def _other_methods(family, X, y, new):
    """Give the predictions of the lasso, tuned by cross-validation, and of the full model."""
    if family == "gaussian":
        return [lasso_predictions(X, y, new), LinearRegression().fit(X, y).predict(new)]
    if family == "binomial":
        lasso = LogisticRegressionCV(
            Cs=np.geomspace(1e-2, 1e2, PENALTIES),
            l1_ratios=[1],
            cv=StratifiedKFold(FOLDS, shuffle=True, random_state=0),
            scoring="neg_log_loss",
            solver="liblinear",
            intercept_scaling=10,  # This weakens liblinear's penalty on the intercept.
            random_state=0,
        )
        full = LogisticRegression(C=np.inf, max_iter=1000)
        return [model.fit(X, y).predict_proba(new)[:, 1] for model in (lasso, full)]
    X, new = (np.column_stack([np.ones(len(rows)), rows]) for rows in (X, new))
    return [_poisson_lasso(X, y, new), sm.GLM(y, X, sm.families.Poisson()).fit().predict(new)]


def _fold(rng, data, response, family):
    """Hold out the fold whose number is the seed of `rng`.

    The result has a row of losses for each method, with 0 outside that fold. Its last row says
    whether a search failed to converge.
    """
    fold = rng.bit_generator.seed_seq.entropy
    held = np.random.default_rng(0).permutation(len(data)) % FOLDS == fold
    y, predictors = data[response].to_numpy(float), data.drop(columns=response)
    X = pd.get_dummies(predictors, drop_first=True, dtype=float).to_numpy(float)
    X = StandardScaler().fit(X[~held]).transform(X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About separation, unseen levels and slow solvers.
        models = (bayesglm.BayesGLM(y[~held], predictors[~held], family, prior=p) for p in PRIORS)
        fits = [model.fit(seed=fold, n_jobs=1) for model in models]
        means = [res.predict(predictors[held], unseen="commonest").to_numpy() for res in fits]
        means += _other_methods(family, X[~held], y[~held], X[held])
    out = np.zeros((len(means) + 1, len(data)))
    out[:-1, held] = [_loss(family, y[held], mean) for mean in means]
    out[-1] = not all(res.converged for res in fits)
    return out


def _figure(value):
    return f"{value:#.3g}" if value < 100 else f"{value:,.0f}"


def held_out_error(given):
    sets = _bundled() | (_external(given.external) if given.external else {})
    names = {"gaussian": "squared error", "binomial": "log loss"}
    rows = []
    for name, (data, response, family) in list(sets.items())[: 1 if given.quick else None]:
        ours, *others, unconverged = replicate(_fold, FOLDS, data, response, family).sum(axis=0)
        row = [name + "*" * bool(unconverged[0]), f"{len(data):,} by {data.shape[1] - 1:,}"]
        row += [names.get(family, "Poisson deviance"), _figure(ours.mean())]
        for theirs in others:
            error = np.std(theirs - ours, ddof=1) / np.sqrt(len(ours))
            row.append(f"{_figure(theirs.mean())} ({(theirs - ours).mean() / error:+.1f})")
        rows.append(row)
    header = ["data", "rows by terms", "loss", "default", "sqrt-n", "lasso", "full model"]
    table(f"Mean loss over {FOLDS} folds", header, rows)
