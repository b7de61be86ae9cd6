import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import bayesglm
from bayesglm import priors

EXPECTED = Path(__file__).parents[1] / "expected"
DATA = Path(__file__).parents[1] / "data"
FAMILIES = ["gaussian", "binomial", "probit", "poisson"]
TWEEDIE = sm.families.Tweedie(var_power=1.5)
#: Those that `simulated` draws data for, beyond the four above.
MORE_FAMILIES = [
    *"negative-binomial gamma inverse-gaussian cloglog quasipoisson quasibinomial cox".split(),
    "tweedie",
]
#: For the data of `with_sets`: a response, its family, and what the formula needs besides.
OTHER_RESPONSES = [
    ("rating", "ordinal", ""),
    ("rating", "ordinal-probit", ""),
    ("rating", "multinomial", ""),
    ("Surv(start, stop, y)", "cox", " + strata(s % 2)"),
    ("y", "binomial", " + strata(s)"),
]
SLAB = priors.SpikeSlab(1.0, intercept_sd=5, sigma0=1, nu=1)


def expected(name):
    return pd.read_csv(EXPECTED / name, index_col=0)


def logged_crime():
    crime = bayesglm.datasets.load("uscrime")
    return np.log(crime.drop(columns="So")).assign(So=crime.So)[crime.columns]


def simulated(family="gaussian", n=80, seed=0, effect=0.5):
    """Correlated a, b, c, d, a three-level f, and a y that depends on a, b and a:b."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 4)) + 0.7 * rng.normal(size=(n, 1))
    frame = pd.DataFrame(x, columns=list("abcd")).assign(
        f=rng.permutation(np.resize(list("uvw"), n))
    )
    eta = effect * (frame.a - 0.6 * frame.b + 0.3 * frame.a * frame.b).to_numpy()
    if family == "gaussian":
        return frame.assign(y=1 + eta + rng.normal(size=n))
    if family in ("negative-binomial", "quasipoisson", "tweedie"):
        return frame.assign(y=rng.poisson(np.exp(0.6 + eta) * rng.gamma(2, 0.5, n)))
    if family == "gamma":
        return frame.assign(y=np.exp(1 + eta) * rng.gamma(2, 0.5, n))
    if family == "inverse-gaussian":
        return frame.assign(y=rng.wald(np.exp(eta / 2), 4))
    if family == "cox":  # Rounded, so that some times are tied.
        return frame.assign(t=rng.exponential(np.exp(-eta)).round(1), y=1 * (rng.random(n) < 0.75))
    if family == "poisson":
        return frame.assign(y=rng.poisson(np.exp(0.3 + eta / 2)))
    return frame.assign(y=(rng.random(n) < expit(1.5 * eta)).astype(int))


def with_sets():
    data = simulated("cox", 61).assign(s=np.arange(61) // 6, start=np.arange(61) % 5 / 4)
    return data.assign(stop=data.start + data.t + 0.25, rating=np.digitize(data.t, [0.3, 0.8, 2]))


def fit(terms, data, family, **options):
    """Fit data from `simulated` in any family."""
    left = "Surv(t, y)" if family == "cox" else "y"
    family = TWEEDIE if family == "tweedie" else family
    return bayesglm.select(f"{left} ~ {terms}", data, family, **options)


def usual(family):
    return simulated(family, n=120, effect=0.8)


def fit_usual(family, prior="ch-g", method="enumerate"):
    options = {"prior": prior, "method": method, "always": ["c"], "seed": 0}
    return bayesglm.select("y ~ a*b + f + c", usual(family), family, **options)


def eight_rows():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(8, 11)), columns=list("abcdefghijy"))


def assert_same(one, other, tolerance=1e-8):
    for name in ("inclusion_probs", "params", "bse"):
        assert_allclose(
            getattr(one, name), getattr(other, name), rtol=10 * tolerance, atol=tolerance
        )


def notes(results):
    return " ".join(str(results.summary()).split())


def run(code, cwd=None, **environment):
    """Run some code in a new process, with more environment variables."""
    done = subprocess.run(
        [sys.executable, "-c", "import gc; gc.set_threshold(50_000)\n" + textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=600,
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
    )
    assert done.returncode == 0, done.stderr
    return done
