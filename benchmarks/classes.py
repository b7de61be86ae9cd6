"""Time and check classes, start times and matched sets, beside R's ordinal, nnet and survival."""

import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesglm

from .children import HERE, has_package
from .measure import timed
from .mixed import rates_beside
from .problems import chain_correlated


def _simulated(family, classes, n=3000):
    """Give ten correlated predictors, of which four have effects."""
    rng = np.random.default_rng(0)
    X = chain_correlated(rng, n, 10, 0.5)
    if family == "ordinal":
        latent = X[:, ::3] @ [0.8, -0.5, 0.3, 0.1] + rng.logistic(size=n)
        y = np.searchsorted(np.quantile(latent, np.arange(1, classes) / classes), latent)
    else:
        utility = X[:, ::3] @ rng.normal(0, 0.4, (4, classes)) + rng.gumbel(size=(n, classes))
        y = utility.argmax(axis=1)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def classes(external):
    if not (has_package("ordinal") and has_package("nnet")):
        print("Skipped: needs R's ordinal and nnet.")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for family, count in ("ordinal", 3), ("ordinal", 5), ("multinomial", 3), ("multinomial", 5):
            (data := _simulated(family, count)).to_csv(path, index=False)
            label = f"{family}, {count} classes"
            rates_beside("classes.R", label, path, "y", list(data)[:-1], [], family)


def start_times(external):
    """Show how the time grows with the rows, when nearly every time is distinct."""
    for n in (3000, 30_000, 300_000):
        rng = np.random.default_rng(0)
        data = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x").assign(start=rng.random(n))
        length = rng.exponential(np.exp(-0.5 * data.x0))
        data = data.assign(stop=data.start + np.minimum(length, 0.5), event=length < 0.5)
        formulas = "Surv(start, stop, event) ~ .", "Surv(stop, event) ~ . - start"
        both = (timed(lambda _, f=f, d=data: bayesglm.select(f, d, "cox"))[0] for f in formulas)
        print("{:,} rows: {:.2f} s with start times, {:.2f} s without".format(n, *both), flush=True)


def agreement_on_classes(external):
    """Compare single fits under AIC."""
    if not all(map(has_package, ("ordinal", "nnet", "carData", "jsonlite"))):
        print("Skipped: needs R's ordinal, nnet, carData and jsonlite.")
        return
    print("Largest differences: log-likelihood ratio; estimates, in errors; errors; thresholds, or")
    print("a survival curve and the ends of its interval")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data contradict")
        subprocess.run(["Rscript", HERE / "classes_fits.R", folder], check=True)
        for case in json.loads((Path(folder) / "fits.json").read_text()):
            data, bse = pd.read_csv(case["path"]), np.array(case["bse"])
            res = bayesglm.select(case["formula"], data, case["family"], prior="aic")
            one = res.submodel(terms := list(res.inclusion_probs.index))
            table = one.summary_frame()
            gain = res.log_bf(terms) + (table.term != "Intercept").sum() - case["gain"]
            gaps = [gain, (table["mean"] - case["params"]) / bse, table.sd / bse - 1]
            if case["thresholds"]:
                gaps.append(one.thresholds - case["thresholds"])
            if "curve" in case:
                curve = one.get_survival(data[:1], case["times"]).summary_frame()
                gaps += list((curve.drop(columns="mean_se").to_numpy() - case["curve"]).T)
            cells = "".join(f"{np.abs(gap).max():9.5f}" for gap in gaps)
            print(f"{case['data']:10}{case['family']:15}{cells}", flush=True)
