"""Check the calibration of the families of classes, and the coverage of survival intervals."""

import numpy as np
import pandas as pd
from scipy import special

import bayesglm

from ..problems import chain_correlated
from .calibration import P, draw_slopes, report
from .common import mean, replicate, table

_SHARES = np.array([0.4, 0.3, 0.2, 0.1])
_MOST_WEIGHT = 50.0  # In the rejection step below. Few draws have more.


def _probabilities(family, intercepts, eta):
    """`eta` is (rows, 1 or 3). Give (rows, 4)."""
    if family == "ordinal":
        return np.diff(special.expit(intercepts - eta), prepend=0, append=1)
    return special.softmax(np.pad(intercepts + eta, [(0, 0), (1, 0)]), axis=1)


def _intercepts(family, eta):
    """Find those that give the classes their shares, and the determinant of that map."""

    def shares(intercepts):
        return _probabilities(family, intercepts, eta).mean(axis=0)[1:]

    intercepts = special.logit(_SHARES.cumsum()[:-1]) if family == "ordinal" else np.zeros(3)
    for _ in range(30):
        slopes = np.transpose(
            [shares(intercepts + h) - shares(intercepts) for h in 1e-6 * np.eye(3)]
        )
        intercepts += np.linalg.solve(slopes / 1e-6, _SHARES[1:] - shares(intercepts)).clip(-1, 1)
    return intercepts, abs(np.linalg.det(slopes))


def _from_the_prior(rng, family, n, _):
    """The prior depends on the classes' shares, so the intercepts are chosen to keep those.

    Flat intercepts then favour the slopes under which more intercepts would do so.
    """
    X = chain_correlated(rng, n + 1, P, 0.5)
    X -= X[:n].mean(axis=0)
    information = np.diag(_SHARES[1:]) - np.outer(_SHARES[1:], _SHARES[1:])
    information = information if family == "multinomial" else [[(1 - (_SHARES**3).sum()) / 3]]
    mixing, g = np.linalg.inv(np.linalg.cholesky(information)), n / 4
    _, at_null = _intercepts(family, np.zeros((1, 1)))
    while True:
        present, beta = rng.random(P) < rng.random(), np.zeros((P, len(mixing)))
        root = np.linalg.cholesky(g * np.linalg.inv(X[:n, present].T @ X[:n, present]))
        beta[present] = root @ rng.normal(size=beta[present].shape) @ mixing
        intercepts, determinant = _intercepts(family, X[:n] @ beta)
        if rng.random() * _MOST_WEIGHT < at_null / determinant:
            break
    p = _probabilities(family, intercepts, X @ beta)
    y = (rng.random(n + 1)[:, None] > p.cumsum(axis=1)).sum(axis=1)[:n]
    res = bayesglm.BayesGLM(y, X[:n], family, prior=bayesglm.priors.FixedG(g)).fit(n_jobs=1)
    prediction, covered = res.get_prediction(X[n:]), []
    for alpha in (0.5, 0.05):
        ends, slope = prediction.conf_int(alpha).to_numpy(), res.conf_int(alpha).iloc[-1]
        covered += [ends[at, 0] <= p[n, at] <= ends[at, 1] for at in (0, -1)]
        covered += [slope[0] <= beta[-1, -1] <= slope[1]]
    return [res.inclusion_probs, present, covered]


def class_calibration(given):
    settings = [(family, n) for family in ("ordinal", "multinomial") for n in (100, 1000)]
    settings, count = (settings[::2], 2) if given.quick else (settings, 300)
    kinds = "commonest class", "rarest class", "coefficient"
    report(count, settings, draw=_from_the_prior, kinds=kinds)


def _survival(rng, n, enters_late):
    """The baseline is a Weibull, under which survival is 0.8 and 0.4 at the two times."""
    X = chain_correlated(rng, 3 * n + 1, P, 0.5)
    risk = np.exp(X @ draw_slopes(rng, X[:n], n / 4, 1))
    time = (rng.exponential(size=len(X)) / risk) ** (2 / 3)
    start = enters_late * rng.uniform(-0.3, 0.5, len(X)).clip(0)
    end = start + rng.exponential(2, len(X))
    data = pd.DataFrame(X).add_prefix("x").assign(start=start, stop=np.minimum(time, end))
    data["event"] = time < end
    formula = "Surv(start, stop, event) ~ ." if enters_late else "Surv(stop, event) ~ . - start"
    res = bayesglm.select(formula, data[:-1][time[:-1] > start[:-1]][:n], "cox", n_jobs=1)
    hazards = -np.log([0.8, 0.4])
    curves, truth = res.get_survival(data[-1:], hazards ** (2 / 3)), np.exp(-hazards * risk[-1])
    ends = [curves.conf_int(alpha).to_numpy() for alpha in (0.5, 0.05)]
    return np.ravel([(each[:, 0] <= truth) & (truth <= each[:, 1]) for each in ends])


def survival_coverage(given):
    count, rows = 2 if given.quick else 400, []
    for n, enters_late in [(60, False), (60, True), (400, False), (400, True)][given.quick * 3 :]:
        covered = replicate(_survival, count, n, enters_late)
        rows.append([n, "yes" if enters_late else "no", *(mean(100 * x, 1) for x in covered.T)])
    columns = [f"{when}, {percent}%" for percent in (50, 95) for when in ("early", "late")]
    table(
        f"Coverage of survival intervals, %, {count} runs", ["n", "delayed entry", *columns], rows
    )
