"""Compare the weights and the time of MuMIn's dredge with ours under AICc."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import bayesglm
from bayesglm.datasets import load

from .children import HERE, child, has_package
from .measure import timed

#: For each family, R's call, which is given the formula.
_CALLS = {
    "gaussian": "lm({}, rows)",
    "binomial": "glm({}, binomial, rows)",
    "poisson": "glm({}, poisson, rows)",
    "negative-binomial": "glm.nb({}, rows)",
    "cox": "coxph({}, rows)",
}
_MIXED = {"gaussian": "lmer({}, rows, REML = FALSE)", "binomial": "glmer({}, rows, binomial)"}


def _problems():
    crime, sleep = load("uscrime"), load("sleepstudy")
    noise = np.random.default_rng(0).normal(size=(7, len(sleep)))
    sleep = sleep.assign(**{f"z{at}": column for at, column in enumerate(noise)})
    weather = "vh + wind + hum + temp + ibh + dpg + ibt + vis"
    liver = "age + sex + edema + log(bili) + albumin + protime + ascites + hepato + spiders + stage"
    return [
        (np.log(crime.drop(columns="So")), f"y ~ {' + '.join(crime.columns[2:14])}", "gaussian"),
        (
            load("birthwt"),
            "low ~ age + lwt + factor(race) * smoke + ptl + ht + ui + ftv",
            "binomial",
        ),
        (load("ozone"), f"ozone ~ {weather} + hum:temp + temp:ibh", "poisson"),
        (load("ozone"), f"ozone ~ {weather}", "negative-binomial"),
        (load("pbc"), f"Surv(time, death) ~ {liver}", "cox"),
        (sleep, "Reaction ~ Days + z0 + z1 + z2 + z3 + z4 + z5 + z6 + (1 | Subject)", "gaussian"),
    ]


def dredge(data, call, *subset):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        return child(["Rscript", HERE / "dredge.R", path, call, *subset])


def largest_difference(res, weights):
    """Compare each model's probability with its weight in dredge."""

    def key(terms):
        return frozenset(frozenset(term.split(":")) for term in terms)

    top = res.top_models(len(weights))
    ours = dict(zip(map(key, top.terms), top.post_prob, strict=True))
    return max(abs(ours[key(name.split(" + ")[1:])] - weight) for name, weight in weights.items())


def against_dredge(external):
    if not (has_package("MuMIn") and has_package("jsonlite")):
        print("Skipped: needs R's MuMIn and jsonlite.")
        return
    options = {"prior": "aicc", "model_prior": "uniform", "keep": 2**12, "progress": False}
    for data, formula, family in _problems():
        theirs = dredge(data, (_MIXED if "|" in formula else _CALLS)[family].format(formula))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The counts are overdispersed")
            seconds, res = timed(
                lambda _, a=(formula, data, family): bayesglm.select(*a, **options)
            )
        print(
            f"{formula.split(' ~')[0]}, {family}, {res.n_models:,} models: {seconds:.3f} s; dredge "
            f"{theirs['seconds']:.1f} s; ratio {theirs['seconds'] / seconds:.0f}; largest "
            f"difference in a weight {largest_difference(res, theirs['weights']):.0e}",
            flush=True,
        )
