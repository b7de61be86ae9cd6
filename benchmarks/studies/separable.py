"""The breast cancer data, which a logistic model separates, with added columns of noise."""

from pathlib import Path

import numpy as np
import pandas as pd

import bayesglm

from .common import replicate, table

SPLITS, FOLDS, NOISE = 5, 5, 10


def _fit(rng, data):
    return bayesglm.select("target ~ .", data, "binomial", seed=rng, n_jobs=1)


def _held_out(rng, data):
    """Give one fold's total log loss. The seed of `rng` says which split and fold."""
    split, fold = divmod(rng.bit_generator.seed_seq.entropy, FOLDS)
    held = np.random.default_rng(split).permutation(len(data)) % FOLDS == fold
    p = _fit(rng, data[~held]).predict(data[held])
    return -np.log(p.where(data.target[held] == 1, 1 - p)).sum()


def _sizes(rng, data):
    found = _fit(rng, data).inclusion_probs
    noise = found.filter(like="noise")
    return [found.sum() - noise.sum(), noise.max()]


def breast_cancer(given):
    if given.external is None or given.quick:
        print("\nSkipped the breast cancer data: needs --external, and not --quick.")
        return
    data = pd.read_csv(Path(given.external) / "wdbc.csv")
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), NOISE)))
    data = data.join(noise.add_prefix("noise"))
    ((size, largest),) = replicate(_sizes, 1, data)
    losses = replicate(_held_out, SPLITS * FOLDS, data).reshape(SPLITS, -1).sum(axis=1) / len(data)
    header = [
        "posterior mean number of real terms",
        "largest inclusion probability of a noise column",
        "log loss",
        "log loss in each split",
    ]
    row = [f"{size:.1f}", f"{largest:.3f}", f"{losses.mean():.3f}"]
    row.append(", ".join(f"{loss:.3f}" for loss in losses))
    table("Breast cancer, with ten noise columns", header, [row])
