"""Compare with BAS and mombf, and check enumeration against exact values."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import bayesglm

from .children import HERE, child, cost, has_package, ours, targets
from .problems import ozone35, problem


def in_r(script, arguments, *more):
    with tempfile.TemporaryDirectory() as folder:
        arguments["data"].to_csv(path := Path(folder) / "data.csv", index=False)
        given = path, arguments["formula"], arguments["family"], *more
        return child(["Rscript", HERE / script, *given])


def bas(arguments, models, prior="ch-g", seed=1):
    return in_r("bas.R", arguments, prior, models, seed)


def statsmodels_loop(arguments, models):
    """Time statsmodels on 300 random models, and extrapolate to `models` of them."""
    few = bayesglm.select(**arguments | {"max_terms": 0, "method": "auto"})
    full = few.submodel(list(few.inclusion_probs.index)).to_statsmodels().model
    rng, began = np.random.default_rng(0), time.perf_counter()
    for _ in range(300):
        X = full.exog[:, np.append(True, rng.random(full.exog.shape[1] - 1) < 0.5)]
        (
            sm.GLM(full.endog, X, full.family) if hasattr(full, "family") else sm.OLS(full.endog, X)
        ).fit()
    return {"seconds": (time.perf_counter() - began) / 300 * (models or 1e5), "MB": np.nan}


def distance(one, other):
    """Give the largest difference between two sets of inclusion probabilities."""
    one, other = ({frozenset(k.split(":")): v for k, v in dict(x).items()} for x in (one, other))
    return max(abs(one[term] - other[term]) for term in one)


def check(label, gap, tolerance):
    print(f"  {label}: largest difference {gap:.1e}")
    if not gap < tolerance:
        sys.exit(f"That exceeds the tolerance of {tolerance:g}.")


def _ratio(peer, theirs, ours):
    return f"{peer} {cost(theirs)}, {theirs['seconds'] / ours['seconds']:.0f} times as long"


def against_peer(external):
    """Compare with R's BAS or, if that is not installed, with a loop of statsmodels fits.

    mombf has other priors, so only its time is compared.
    """
    with_bas = has_package("BAS")
    print("Compared with BAS" if with_bas else "BAS was not found: compared with statsmodels fits")
    peer = bas if with_bas else statsmodels_loop
    sizes = {"gaussian-20": 2**20, "poisson-15": 2**15, "logistic-15": 2**15, "headline": 0}
    theirs = {name: peer(problem(name, external), models) for name, models in sizes.items()}
    theirs["gaussian-30"] = {"seconds": 2**10 * theirs["gaussian-20"]["seconds"], "MB": np.nan}
    theirs["headline-no-heredity"] = theirs["headline"]
    with_mombf = ["logistic-15", "poisson-15"] if has_package("mombf") else []
    mombf = {name: in_r("mombf.R", problem(name, external)) for name in with_mombf}
    for target, environment in targets().items():
        print(f"Compiled for {target}")
        for name, other in sorted(theirs.items()):
            one, every = (ours(name, external, n_jobs, **environment) for n_jobs in (1, -1))
            assert every["converged"]
            line = f"  {name}: {one['seconds']:.3f} s on one thread, {every['seconds']:.3f} s and "
            line += f"{every['MB']:.0f} MB on all; {_ratio('the peer', other, every)}"
            line += f"; {_ratio('mombf', mombf[name], every)}" if name in mombf else ""
            print(line, flush=True)
    print("  (their time for gaussian-30 is extrapolated: 1,024 times that for gaussian-20)")
    if not with_bas:
        return

    def gap(name, other=None, **options):
        arguments = problem(name, external) | options
        return distance(
            bayesglm.select(**arguments).inclusion_probs, (other or theirs[name])["inclusion"]
        )

    check("gaussian-20 against BAS", gap("gaussian-20"), 1e-5)
    check(
        "logistic-15 against BAS, flat intercept", gap("logistic-15", intercept_prior="flat"), 1e-5
    )
    by_bic = bas(problem("poisson-15", external), 2**15, "bic")
    check("poisson-15 against BAS, BIC", gap("poisson-15", by_bic, prior="bic"), 1e-5)
    wrong = gap("poisson-15", intercept_prior="flat")
    print(f"  poisson-15 under CH-g, where BAS miscalculates 1F1: largest difference {wrong:.2f}")
    again = bas(problem("headline", external), 0, seed=2)
    apart = distance(again["inclusion"], theirs["headline"]["inclusion"])
    print(f"  two seeds of BAS on ozone ~ (.)^2: largest difference {apart:.3f}")


def exact_values(external):
    if external is None:
        print("Skipped: needs --external.")
        return
    want = pd.read_csv(HERE / "ozone35_exact.csv", index_col=0)
    for count in (20, 25):
        res = bayesglm.select(
            **ozone35(external, count),
            prior="unit-information",
            model_prior="uniform",
            method="enumerate",
        )
        check(
            f"first {count} terms, against an independent enumeration",
            distance(res.inclusion_probs, want[f"first_{count}"]),
            1e-6,
        )
