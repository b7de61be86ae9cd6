"""Time and check missing="impute" beside R's mice.

python -m benchmarks.imputation DATA FORMULA FAMILY times one analysis in this process.
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

import bayesglm

from .children import HERE, child, has_package


def _problems(external):
    """Give each one's data, response and family. Flags are text, as mice needs them to be."""
    pima = pd.read_csv(Path(external) / "PimaIndiansDiabetes2.csv")
    pbc = pd.read_csv(Path(external) / "pbc418.csv").drop(columns="id")
    pbc["death"] = 1 * (pbc.pop("status") == 2)
    for name in ("trt", "ascites", "hepato", "spiders"):
        pbc[name] = (
            (pbc[name] == pbc[name].max()).map({False: "no", True: "yes"}).where(pbc[name].notna())
        )
    for name in ("bili", "chol", "copper", "alk.phos", "ast", "trig", "protime"):
        pbc["log_" + name.replace(".", "_")] = np.log(pbc.pop(name))
    return {"Pima": (pima, "diabetes", "binomial"), "pbc": (pbc, "Surv(time, death)", "cox")}


def missing_values(external):
    if not (external and has_package("mice")):
        print("This needs --external, and R's mice.")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for name, (data, response, family) in _problems(external).items():
            terms = [column for column in data if column not in ("diabetes", "time", "death")]
            formula = f"{response} ~ {' + '.join(terms)}"
            command = [sys.executable, "-m", "benchmarks.imputation", path, formula, family]
            data.to_csv(path, index=False, na_rep="NA")
            ours = child(command)
            theirs = child(["Rscript", HERE / "mice.R", path, formula, family])
            print(
                f"{name}: {ours['seconds']:.1f} s, {ours['MB']:.0f} MB; mice "
                f"{theirs['seconds']:.1f} s"
            )
            with warnings.catch_warnings():  # That model has few events for each coefficient.
                warnings.simplefilter("ignore", SpecificationWarning)
                full = bayesglm.select(
                    formula, data, family, missing="impute", always=terms, seed=0
                )
            gaps = (full.params - theirs["estimate"]) / theirs["error"]
            ratios = full.bse / theirs["error"]
            print(
                f"  Every term: estimates differ by {np.sqrt((gaps**2).mean()):.2f} standard "
                f"errors, and at most {gaps.abs().max():.2f} ({gaps.abs().idxmax()}); the ratio of "
                f"errors is {ratios.min():.2f} to {ratios.max():.2f}"
            )
            if name == "Pima":
                pd.concat([data] * 10).to_csv(path, index=False)
                more = child(command)
                print(f"  Ten times the rows: {more['seconds']:.1f} s, {more['MB']:.0f} MB")


if __name__ == "__main__":
    path, formula, family = sys.argv[1:]
    data, options = pd.read_csv(path), {"missing": "impute", "seed": 0}
    bayesglm.select(formula, data[:500], family, maxiter=256, mcse_tol=1, **options)  # To compile.
    start = time.perf_counter()
    assert bayesglm.select(formula, data, family, **options).converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": time.perf_counter() - start, "MB": peak}))
