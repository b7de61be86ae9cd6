"""Measure the times and memory in docs/performance.md.

python -m benchmarks [--external FOLDER] [SECTION ...]
"""

import argparse
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import bayesglm

from . import mixing
from .children import HERE, child, cost, has_package, ours
from .classes import agreement_on_classes, classes, start_times
from .imputation import missing_values
from .measure import timed
from .mixed import agreement_with_lme4, random_effects
from .mumin import against_dredge
from .problems import in_family, overdispersed, ozone35, problem, true_columns
from .real import against_susie, cancelling_columns, real_data
from .start_up import start_up


def bas(arguments, models, prior="ch-g", seed=1):
    with tempfile.TemporaryDirectory() as folder:
        arguments["data"].to_csv(path := Path(folder) / "data.csv", index=False)
        return child(
            [
                "Rscript",
                HERE / "bas.R",
                path,
                arguments["formula"],
                arguments["family"],
                prior,
                models,
                seed,
            ]
        )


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


def against_peer(external):
    """Compare with R's BAS or, if that is not installed, with a loop of statsmodels fits."""
    with_bas = has_package("BAS")
    print("Compared with BAS" if with_bas else "BAS was not found: compared with statsmodels fits")
    peer = bas if with_bas else statsmodels_loop
    sizes = {"gaussian-20": 2**20, "poisson-15": 2**15, "logistic-15": 2**15, "headline": 0}
    theirs = {name: peer(problem(name, external), models) for name, models in sizes.items()}
    theirs["gaussian-30"] = {"seconds": 2**10 * theirs["gaussian-20"]["seconds"], "MB": np.nan}
    theirs["headline-no-heredity"] = theirs["headline"]
    print(
        f"{'':22}{'their s':>9}{'MB':>7}{'1 thread':>10}{'ratio':>7}"
        f"{'all cores':>10}{'ratio':>7}{'MB':>6}"
    )
    for name, other in sorted(theirs.items()):
        one, every = ours(name, external, 1), ours(name, external)
        assert every["converged"]
        times = "".join(
            f"{x['seconds']:10.3f}{other['seconds'] / x['seconds']:7.0f}" for x in (one, every)
        )
        print(
            f"{name:22}{other['seconds']:9.1f}{other['MB']:7.0f}{times}{every['MB']:6.0f}",
            flush=True,
        )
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


def null_information(external):
    for n_jobs in (1, -1):
        model, null = (
            ours(name, external, n_jobs)["seconds"] for name in ("logistic-15", "logistic-15-null")
        )
        print(f"n_jobs={n_jobs}: model {model:.2f} s, null {null:.2f} s, ratio {null / model:.1f}")


def probit(external):
    logit, seconds = (ours(name, external, 1)["seconds"] for name in ("logistic-15", "probit-15"))
    print(
        f"Probit on one thread: {seconds:.2f} s, {seconds / logit:.2f} times as long as the logit"
    )


def families(external):
    """Time each family relative to the Poisson on one thread, and compare the gamma with BAS."""
    ozone, names = problem("poisson-15", external), ["poisson", "negative-binomial", "gamma", "cox"]
    sizes = {"ozone, 2^15": ozone, "ozone, 2^15, null": ozone | {"information": "null"}}
    sizes |= {
        f"{n:,} rows, 2^{p}": overdispersed(n, p) for n, p in ((100, 14), (1000, 13), (10**4, 11))
    }

    def seconds(arguments, n_jobs=1):
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The counts are overdispersed")
            bayesglm.select(**arguments, n_jobs=n_jobs, progress=False)
        return time.perf_counter() - began

    for label, counts in sizes.items():
        rounds = [[seconds(in_family(counts, name)) for name in names] for _ in range(6)]
        poisson, *rest = np.median(rounds[1:], axis=0)  # The first round compiles.
        ratios = (
            f"{name} {taken / poisson:.1f}" for name, taken in zip(names[1:], rest, strict=True)
        )
        print(
            f"{label}: Poisson {poisson:.2f} s; as multiples of that, {', '.join(ratios)}",
            flush=True,
        )
    if has_package("BAS"):
        gamma = in_family(ozone, "gamma")
        theirs = bas(gamma, 2**15)
        one, every = (timed(lambda _, j=j: seconds(gamma, j))[0] for j in (1, -1))
        print(f"Gamma: BAS {cost(theirs)}; ours {one:.2f} s, and {every:.2f} s on all threads")


def wide(external):
    for name in ("wide-gaussian", "wide-logistic"):
        found = ours(name, external)
        hits = sum(found["inclusion"][f"x{j}"] > 0.5 for j in true_columns(5000, 10))
        false = sum(value > 0.5 for value in found["inclusion"].values()) - hits
        print(
            f"{name}: {cost(found)}, converged {found['converged']}, "
            f"finds {hits} of 10 true effects and {false} false"
        )


def tall(external):
    for name in ("tall-gaussian", "tall-logistic"):
        found, data = ours(name, external), problem(name, external)["data"]
        formula = "y ~ " + " + ".join(data.columns[:-1])
        if name == "tall-gaussian":
            one, _ = timed(lambda _, f=formula, d=data: sm.OLS.from_formula(f, d).fit())
        else:
            model = sm.GLM.from_formula(formula, data, family=sm.families.Binomial())
            one, _ = timed(lambda _, m=model: m.fit())
        print(
            f"{name}: {cost(found)}; {found['seconds'] / one:.1f} statsmodels fits of {one:.2f} s"
        )


def scaling(external):
    pairs = {"gaussian": [(10**5, 20), (10**6, 20)]}
    pairs["binomial"] = [(10**4, 10), (10**5, 10)]
    for family, shapes in pairs.items():
        for n, p in shapes:
            found = ours(f"{family}:{n}:{p}", external)
            print(
                f"{family}, {n:,} rows, {p:,} columns: {cost(found)}",
                flush=True,
            )


def independent_priors(external):
    blocked, plain = mixing.compare()
    print(f"Hald, effective draws a second: {blocked:,.0f}; plain Gibbs {plain:,.0f}")
    if external is not None:
        found = ours("lori-protein", external)
        print(f"LoRI on the protein data: {found['seconds']:.1f} s, converged {found['converged']}")


def responsiveness(external):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore Ctrl-C.
    arguments = problem("gaussian:500:200", external) | {"max_terms": None}
    bayesglm.select(**problem("gaussian:500:5", external))
    for formula in ("y ~ .", "y ~ (.)^6", "y ~ " + "(" * 10**4 + "x1" + ")" * 10**4):
        began = time.perf_counter()
        try:
            bayesglm.select(**arguments | {"formula": formula}, method="enumerate")
        except ValueError:
            print(f"Refusal of {formula[:12]}: {time.perf_counter() - began:.3f} s")
    for name in ("gaussian-30", "tall-logistic", "wide-logistic"):
        arguments, began = problem(name, external), time.perf_counter()
        threading.Timer(2.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            bayesglm.select(**arguments, progress=False)
            time.sleep(3)
        except KeyboardInterrupt:
            print(f"Ctrl-C in {name}: {time.perf_counter() - began - 2.5:.2f} s")


SECTIONS = [
    against_peer,
    exact_values,
    null_information,
    families,
    probit,
    random_effects,
    missing_values,
    classes,
    start_times,
    against_dredge,
    agreement_with_lme4,
    agreement_on_classes,
    against_susie,
    real_data,
    cancelling_columns,
    wide,
    tall,
    scaling,
    independent_priors,
    start_up,
    responsiveness,
]

if __name__ == "__main__":
    by_name = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(by_name))
    parser.add_argument("--external", help="the folder of data sets; see docs/performance.md")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(by_name):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if given.external is None:
        print("No --external folder: simulated data of the same size stands in for ozone35.csv.")
    for chosen in given.sections or by_name:
        print(f"\n== {chosen}", flush=True)
        by_name[chosen](given.external)
