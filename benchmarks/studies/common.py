"""Seeded replications, and Markdown tables."""

import warnings

import joblib
import numpy as np
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def _one(function, seed, arguments):
    with warnings.catch_warnings():
        # Some simulated data sets happen to be separable, reach a size limit or have an outlier.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        warnings.simplefilter("ignore", SpecificationWarning)
        warnings.filterwarnings(
            "ignore", ".*(far outside anything fitted|extremely uncertain|Aliased)"
        )
        return function(np.random.default_rng(seed), *arguments)


def replicate(function, count, *arguments):
    """Stack `function(rng, *arguments)` over seeds 0, 1, ..."""
    tasks = (joblib.delayed(_one)(function, seed, arguments) for seed in range(count))
    return np.array(joblib.Parallel(-1 if count > 4 else 1)(tasks), dtype=float)


def mean(values, digits=2):
    """Format the mean and its standard error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def median(values, digits=2):
    """Format the median and its bootstrap standard error."""
    resampled = np.random.default_rng(0).choice(values, (500, len(values)))
    return f"{np.median(values):.{digits}f} ± {np.median(resampled, axis=1).std():.{digits}f}"


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
