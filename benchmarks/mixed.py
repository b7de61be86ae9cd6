"""Time models with random effects, beside lme4 fitting the same ones.

python -m benchmarks.mixed DATA FORMULA FAMILY times one analysis in this process.
"""

import itertools
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesglm

from .children import HERE, child, has_package
from .measure import timed
from .start_up import BUNDLED, SUMMARY, report

#: Each has ten terms, and so 1,024 models: the file, response, terms, random part and family.
PROBLEMS = {
    "Exam": (
        "normexam",
        "standLRT sex schgend schavg vr intake I(standLRT^2) standLRT:schavg sex:standLRT z1",
        "(1 | school)",
        "gaussian",
    ),
    "Contraception": (
        "use",
        "age urban factor(livch) I(age^2/100) I(age^3/1000) age:urban z1 z2 z3 z4",
        "(1 | district)",
        "binomial",
    ),
}
_SAMPLED = 64  # R fits so many of the models, evenly spaced, and its rate is taken from those.


def _formula(response, terms, random):
    return f"{response} ~ {' + '.join([*terms, *random]) or 1}"


def in_r(script, path, formulas, family):
    with tempfile.NamedTemporaryFile("w") as file:
        print(*formulas, sep="\n", file=file, flush=True)
        return child(["Rscript", HERE / script, path, file.name, family])


def ours(path, formula, family):
    return child([sys.executable, "-m", "benchmarks.mixed", path, formula, family])


def rates_beside(script, name, path, response, terms, random, family):
    """Compare the models a second, over all the subsets of ten terms, with those of an R script."""
    every = [list(itertools.compress(terms, m)) for m in itertools.product((0, 1), repeat=10)]
    some = [every[at] for at in np.arange(_SAMPLED) * 633 % len(every)]
    theirs = in_r(script, path, [_formula(response, model, random) for model in some], family)
    found = ours(path, _formula(response, terms, random), family)
    assert found["models"] == len(every)
    rates = len(every) / found["seconds"], _SAMPLED / theirs["seconds"]
    ratio = rates[0] / rates[1]
    print(
        f"{name}: {rates[0]:,.0f} models a second; R {rates[1]:.2f}; ratio {ratio:.0f}", flush=True
    )


def random_effects(external):
    sleep = BUNDLED.format(
        "sleepstudy", "Reaction ~ Days + I(Days > 4) + (Days | Subject)", "gaussian"
    )
    report("sleepstudy with random slopes, summary", sleep + SUMMARY)
    if not has_package("lme4"):
        print("The rest needs R's lme4.")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for name, (response, terms, random, family) in PROBLEMS.items() if external else ():
            data = pd.read_csv(Path(external) / f"{name}.csv")
            noise = pd.DataFrame(
                np.random.default_rng(0).normal(size=(len(data), 4)),
                columns=["z1", "z2", "z3", "z4"],
            )
            data.join(noise).to_csv(path, index=False)
            rates_beside("lme4.R", name, path, response, terms.split(), [random], family)
        subprocess.run(["Rscript", HERE / "lme4.R", path], check=True)
        terms = ["service", "factor(studage)", "factor(lectage)", "factor(dept)"]
        random = ["(1 | s)", "(1 | d)"]
        theirs = in_r(
            "lme4.R",
            path,
            [_formula("y", terms[:size], random) for size in range(1, 5)],
            "gaussian",
        )
        found = ours(path, _formula("y", terms, random), "gaussian")
        print(
            f"InstEval: 16 models take {found['seconds']:.1f} s and {found['MB']:.0f} MB; four "
            f"fits of lmer take {theirs['seconds']:.1f} s and {theirs['MB']:.0f} MB"
        )


def agreement_with_lme4(external):
    """Compare single fits under AIC. This needs R's lme4, mlmRev and jsonlite."""
    if not all(map(has_package, ("lme4", "mlmRev", "jsonlite"))):
        print("Skipped: needs R's lme4, mlmRev and jsonlite.")
        return
    print(
        "Largest differences: log-likelihood ratio; estimates, in errors; errors; sds, correlations"
    )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The counts")
        subprocess.run(["Rscript", HERE / "lme4_fits.R", folder], check=True)
        for case in json.loads((Path(folder) / "fits.json").read_text()):
            data, bse = pd.read_csv(Path(folder) / f"{case['data']}.csv"), np.array(case["bse"])
            res = bayesglm.select(case["formula"], data, case["family"], prior="aic")
            one = res.submodel(terms := list(res.inclusion_probs.index))
            sds = np.sort(one.variance_components()["mean"]) - np.sort(case["sds"])
            gain = res.log_bf(terms) + len(bse) - 1 - case["gain"]
            gaps = (
                gain,
                (one.params - case["params"]) / bse,
                one.bse / bse - 1,
                sds / max(case["sds"]),
            )
            cells = "".join(f"{np.abs(gap).max():8.4f}" for gap in gaps)
            print(f"{case['data']:14}{case['family']:18}{cells}", flush=True)


def main(path, formula, family):
    data, options = pd.read_csv(path), {"heredity": "none", "progress": False}
    small = data.sample(300, random_state=0)  # Sampling compiles, so that is not in the timing.
    bayesglm.select(formula, small, family, method="mcmc", maxiter=64, seed=0, **options)
    seconds, res = timed(lambda _: bayesglm.select(formula, data, family, **options), patience=10.0)
    print(json.dumps({"seconds": seconds, "models": res.n_models}))


if __name__ == "__main__":
    main(*sys.argv[1:])
