"""The problems that are timed, as keywords of `select`."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesglm

OZONE_PAIRS = "vh:wind + hum:temp + hum:ibt + ibh:dpg + temp:ibt + dpg:vis + wind:vis"
PIMA_PAIRS = "glu:bmi + glu:ped + npreg:age + bmi:age + glu:age + bp:skin + ped:age + npreg:glu"


def chain_correlated(rng, n, p, r):
    """Standard normal columns with correlation r ** |i - j|."""
    X = rng.normal(size=(p, n))
    for j in range(1, p):
        X[j] = r * X[j - 1] + np.sqrt(1 - r * r) * X[j]
    return X.T


def true_columns(p, effects):
    return np.linspace(0, p - 1, effects).astype(int)


def simulated(n, p, family, effects, size):
    rng = np.random.default_rng(0)
    X = chain_correlated(rng, n, p, 0.5)
    eta = X[:, true_columns(p, effects)] @ np.resize([size, -size], effects)
    y = eta + rng.normal(size=n) if family == "gaussian" else 1 * (rng.random(n) < expit(eta))
    data = pd.concat([pd.DataFrame(X, copy=False).add_prefix("x"), pd.Series(y, name="y")], axis=1)
    return {"formula": "y ~ .", "data": data, "family": family}


def ozone35(external, count):
    """The first `count` terms of Casella and Moreno's data, or simulated data of the same size."""
    if external is None:
        return simulated(178, count, "gaussian", 4, 0.5)
    data = pd.read_csv(Path(external) / "ozone35.csv").iloc[:, : 1 + count]
    return {"formula": "y ~ .", "data": data, "family": "gaussian"}


def protein(external):
    """The 88-column design in section 3.5 of Li's thesis.

    The thesis does not name its response. This one reproduces its least-squares error.
    """
    import patsy

    data = pd.read_csv(Path(external) / "protein.csv")
    squares = " + ".join(f"I({name}**2)" for name in ("pH", "NaCl", "con", "temp"))
    X = patsy.dmatrix(
        f"({' + '.join(data.columns[:8])})**2 + {squares}", data, return_type="dataframe"
    )
    return X.iloc[:, 1:].assign(y=data["prot.act4"])


def with_cancelling_columns(seed, n, p, size):
    """Simulate `size` columns whose sum predicts the response, though none of them does alone."""
    rng = np.random.default_rng(seed)
    X, signal = rng.normal(size=(n, p)), rng.normal(size=n)
    chosen = rng.choice(p, size, replace=False)
    X[:, chosen] += signal[:, None] / 40 - X[:, chosen].mean(axis=1, keepdims=True)
    data = pd.DataFrame(X).add_prefix("x").assign(y=signal + 0.5 * rng.normal(size=n))
    return {"formula": "y ~ .", "data": data}, [f"x{j}" for j in chosen]


def real(external, file, response="y", family="gaussian"):
    data = pd.read_csv(Path(external) / file, keep_default_na=False)
    return {"formula": f"{response} ~ .", "data": data, "family": family}


def in_family(counts, family):
    """Give a Poisson problem another family. For Cox's model the counts become tied times."""
    if family != "cox":
        return counts | {"family": family}
    left, right = counts["formula"].split("~")
    events = np.random.default_rng(0).random(len(counts["data"])) < 0.7
    data = counts["data"].assign(event=events)
    return counts | {"formula": f"Surv({left}, event) ~ {right}", "data": data, "family": family}


def overdispersed(n, p):
    """Enumerate p columns. The counts are positive, so that they suit every family."""
    rng = np.random.default_rng(0)
    X = chain_correlated(rng, n, p, 0.5)
    y = 1 + rng.poisson(np.exp(1 + X[:, :4] @ [0.4, -0.3, 0.2, 0.1]) * rng.gamma(2, 0.5, n))
    data = pd.DataFrame(X).add_prefix("x").assign(y=y)
    enumerated = {"method": "enumerate", "information": "model", "max_terms": p}
    return {"formula": "y ~ .", "data": data, "family": "poisson"} | enumerated


def few_rows(family, seed):
    """Simulate 60 rows of 200 columns, which many large models nearly separate."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(60, 200))).add_prefix("x")
    eta = data.x0 - data.x1 + data.x2
    if family == "cox":
        data = data.assign(time=rng.exponential(np.exp(-eta)), event=rng.random(60) < 0.75)
        return {"formula": "Surv(time, event) ~ .", "data": data, "family": family}
    data = data.assign(y=eta + rng.logistic(size=60) > 0)
    return {"formula": "y ~ .", "data": data, "family": family}


def problem(name, external):
    load, enumerated = bayesglm.datasets.load, {"heredity": "none", "method": "enumerate"}
    headline = {"formula": "ozone ~ (.)^2", "data": load("ozone"), "family": "poisson"}
    if name.startswith("few-rows:"):  # few-rows:family:seed
        _, family, seed = name.split(":")
        return few_rows(family, int(seed))
    if ":" in name:  # family:rows:columns, for scaling.
        family, n, p = name.split(":")
        return simulated(int(n), int(p), family, 5, 0.7) | {"max_terms": 10}
    return {
        "gaussian-20": lambda: ozone35(external, 20) | enumerated | {"prior": "hyper-g"},
        "gaussian-30": lambda: ozone35(external, 30) | enumerated,
        "poisson-15": lambda: headline | enumerated | {"formula": f"ozone ~ . + {OZONE_PAIRS}"},
        "logistic-15": lambda: (
            enumerated
            | {"formula": f"type ~ . + {PIMA_PAIRS}", "data": load("pima"), "family": "binomial"}
        ),
        "logistic-15-null": lambda: problem("logistic-15", external) | {"information": "null"},
        "probit-15": lambda: problem("logistic-15", external) | {"family": "probit"},
        "ames": lambda: real(external, "ames.csv.gz", "log(Sale_Price)"),
        "breast-cancer": lambda: real(external, "wdbc.csv", "target", "binomial"),
        "n3": lambda: real(external, "n3.csv.gz"),
        "riboflavin": lambda: real(external, "riboflavin.csv.gz"),
        "leukemia": lambda: real(external, "leukemia.csv.gz", family="binomial"),
        "wide-20000": lambda: simulated(500, 20_000, "gaussian", 10, 0.4),
        "wide-100000": lambda: simulated(500, 100_000, "gaussian", 10, 0.4),
        "headline": lambda: headline,
        "headline-no-heredity": lambda: headline | {"heredity": "none"},
        "wide-gaussian": lambda: simulated(500, 5000, "gaussian", 10, 0.4),
        "wide-logistic": lambda: simulated(500, 5000, "binomial", 10, 1.0) | {"max_terms": 20},
        "tall-gaussian": lambda: simulated(10**6, 20, "gaussian", 10, 0.5),
        "tall-logistic": lambda: simulated(10**5, 12, "binomial", 6, 0.5) | enumerated,
        "lori-protein": lambda: {"formula": "y ~ .", "data": protein(external), "prior": "lori"},
    }[name]()
