"""Measure the times and memory in docs/performance.md.

python -m benchmarks [--external FOLDER] [SECTION ...]
"""

import argparse
import os
import signal
import threading
import time
import warnings

import numpy as np
import statsmodels.api as sm

import bayesglm

from . import mixing
from .children import cost, has_package, ours, r_blas
from .classes import agreement_on_classes, classes, start_times
from .enumeration import against_peer, bas, exact_values
from .imputation import missing_values
from .measure import timed
from .mixed import agreement_with_lme4, random_effects
from .mumin import against_dredge
from .problems import in_family, overdispersed, problem, true_columns
from .real import against_susie, cancelling_columns, real_data
from .start_up import start_up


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


def few_rows(external):
    """The time depends greatly on the data, so there are two sets for each family."""
    for name in (
        f"few-rows:{family}:{seed}" for family in ("binomial", "cox") for seed in range(2)
    ):
        found = ours(name, external)
        print(f"{name}: {cost(found)}, converged {found['converged']}", flush=True)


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
    few_rows,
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
    if has_package("stats") and "openblas" not in r_blas().lower():
        print(f"R uses {r_blas()}. Install OpenBLAS, or the comparisons will flatter bayesglm.")
    for chosen in given.sections or by_name:
        print(f"\n== {chosen}", flush=True)
        by_name[chosen](given.external)
