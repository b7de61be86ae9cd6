"""Fill the compile cache, so that the test workers do not each compile the same kernels."""

import subprocess
import sys

START = "import gc; gc.set_threshold(200_000); import bayesglm"
EVERYTHING = "bayesglm.precompile()"
# precompile() reaches these last, and so finds what the second process has left on disk.
LATER_HALF = """
import warnings, numpy as np, pandas as pd
warnings.simplefilter("ignore")
data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 120))).add_prefix("x")
few, slab = data.iloc[:, :10], bayesglm.priors.SpikeSlab(1, intercept_sd=1, sigma0=1, nu=1)
for frame, formula, options in [
    (few, "x0 ~ .", {}),
    (few, "x0 ~ .", {"prior": "lori"}),
    (few, "x0 ~ .", {"prior": slab}),
    (few, "x0 ~ .", {"prior": "maruyama-george"}),
    (few, "x0 ~ (.)^2", {"model_prior": "uniform"}),
    (data, "x0 ~ .", {}),
    (few.assign(g=np.arange(60) // 6), "x0 ~ x1 + (1 | g)", {}),
    (few.assign(g=np.arange(60) // 6), "I(x0 > 0) ~ x1 + (1 | g)", {"family": "binomial"}),
    (few, "Surv(abs(x0), x1 > 0) ~ x2", {"family": "cox", "information": "null"}),
]:
    bayesglm.select(formula, frame, method="mcmc", maxiter=256, seed=0, progress=False, **options)
"""

if __name__ == "__main__":
    codes = (f"{START}\n{code}" for code in (EVERYTHING, LATER_HALF))
    jobs = [subprocess.Popen([sys.executable, "-c", code]) for code in codes]
    statuses = [job.wait() for job in jobs]
    sys.exit(any(statuses))
