"""Check models with random effects: noise within groups, calibration, and the warning of groups."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesglm

from ..problems import chain_correlated
from .calibration import P, draw_slopes, report
from .common import mean, replicate, table

_NOISE = ["z1", "z2", "z3", "z4"]
_UNDECLARED = "do not seem to be independent"


def _fit(formula, data, family="gaussian", **options):
    """Also say whether it warned of undeclared groups."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = bayesglm.select(formula, data, family, n_jobs=1, **options)
    return res, any(_UNDECLARED in str(each.message) for each in caught)


def _with_noise(rng, data, formula, grouping):
    groups, labels = pd.factorize(data[grouping])
    data = data.assign(**{name: rng.normal(size=len(labels))[groups] for name in _NOISE})
    formula += " + " + " + ".join(_NOISE)
    (plain, warned), (mixed, _) = (
        _fit(formula + more, data) for more in ("", f" + (1 | {grouping})")
    )
    return [*(res.inclusion_probs[_NOISE].max() > 0.95 for res in (plain, mixed)), warned]


def noise_in_groups(given):
    sets = {"Sleep study": (bayesglm.datasets.load("sleepstudy"), "Reaction ~ Days", "Subject")}
    if given.external:
        sets["Exam"] = (
            pd.read_csv(Path(given.external) / "Exam.csv"),
            "normexam ~ standLRT",
            "school",
        )
    count = 2 if given.quick else 400
    rows = [
        [name, *(mean(100 * x, 1) for x in replicate(_with_noise, count, *s).T)]
        for name, s in sets.items()
    ]
    header = ["data", "ignoring the groups", "with a random intercept", "warned when ignored"]
    table(f"Runs in which a column of noise passes 0.95, %, of {count}", header, rows)


def _from_the_prior(rng, family, groups, _):
    """Each group has eight rows. The first two predictors are constant within groups."""
    n, group = 8 * groups, np.append(np.repeat(np.arange(groups), 8), 0)
    X = chain_correlated(rng, n + 1, P, 0.5)
    X[:, :2] = chain_correlated(rng, groups, 2, 0.5)[group]
    X -= X[:n].mean(axis=0)
    while True:
        sd, is_gaussian = abs(rng.standard_cauchy()), family == "gaussian"
        g, weight = (rng.gamma(n / 4) / rng.gamma(0.25), 1) if is_gaussian else (n, 0.25)
        beta = draw_slopes(rng, X[:n], g * (1 + weight * sd**2), weight)
        centre = X @ beta + sd * rng.normal(size=groups)[group]
        centre = centre if is_gaussian else expit(centre)
        y = centre + rng.normal(size=n + 1) if is_gaussian else 1 * (rng.random(n + 1) < centre)
        if y[:n].reshape(groups, 8).std(axis=1).any():  # Choosing by the data biases nothing.
            break
    data = pd.DataFrame(X).rename(columns=lambda j: f"x{j + 1}").assign(y=y, group=group)
    prior = "ch-g" if is_gaussian else "unit-information"
    res, _ = _fit("y ~ . + (1 | group)", data[:n], family, prior=prior)
    covered = []
    for alpha in (0.5, 0.05):
        row, ends = res.get_prediction(data[n:]).summary_frame(alpha).iloc[0], res.conf_int(alpha)
        spread = res.variance_components(alpha).iloc[0]
        covered += [
            row.mean_ci_lower <= centre[n] <= row.mean_ci_upper,
            spread.ci_lower <= sd <= spread.ci_upper,
            ends.loc["x1", 0] <= beta[0] <= ends.loc["x1", 1],
        ]
    return [res.inclusion_probs, beta != 0, covered]


def group_calibration(given):
    settings = [(family, groups) for family in ("gaussian", "binomial") for groups in (8, 50)]
    kinds = "group's mean", "sd", "coefficient"
    settings, count = (settings[:1], 2) if given.quick else (settings, 150)
    report(count, settings, draw=_from_the_prior, size="groups", kinds=kinds)


def _independent(rng, family, groups):
    group = np.repeat(np.arange(groups), 400 // groups)
    data = pd.DataFrame(rng.normal(size=(len(group), 3)), columns=list("abc")).assign(group=group)
    data[["u", "v"]] = rng.normal(size=(groups, 2))[group]
    eta = 0.3 * data.a + 0.12 * data.b + 0.3 * data.u
    draws = {
        "gaussian": lambda: eta + rng.normal(size=len(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }
    data["y"] = draws.get(family, lambda: 1 * (rng.random(len(eta)) < expit(2 * eta)))()
    plain, warned = _fit("y ~ a + b + c + u + v", data, family, information="null")
    gaps = (
        _fit("y ~ . + (1 | group)", data, family)[0].inclusion_probs - plain.inclusion_probs
    ).abs()
    return [gaps[list("abc")].max(), gaps[["u", "v"]].max(), warned]


def groups_with_no_effect(given):
    count, rows = 2 if given.quick else 60, []
    for family in ("gaussian", "binomial", "poisson")[: 1 if given.quick else None]:
        for groups in (8, 50):
            within, between, warned = replicate(_independent, count, family, groups).T
            rows.append([family, groups, mean(within, 3), mean(between, 3), int(warned.sum())])
    header = [
        "family",
        "groups",
        "terms that vary within groups",
        "terms that do not",
        "false warnings",
    ]
    table(
        f"Largest change in a probability from adding a needless random term, {count} runs",
        header,
        rows,
    )
