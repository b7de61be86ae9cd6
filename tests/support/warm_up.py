"""Fill the compile cache, so that the test workers do not each compile the same kernels."""

import subprocess
import sys

# precompile() reaches the samplers last, and so finds what the second process has left on disk.
SAMPLERS = """
import bayesglm
hald = bayesglm.datasets.load("hald")
for prior in ("ch-g", "lori", bayesglm.priors.SpikeSlab(1, intercept_sd=40, sigma0=2, nu=1)):
    bayesglm.select("y ~ .", hald, prior=prior, method="mcmc", mcse_tol=0.1, seed=0, progress=False)
"""
EVERYTHING = "import bayesglm; bayesglm.precompile()"

if __name__ == "__main__":
    jobs = [subprocess.Popen([sys.executable, "-c", code]) for code in (EVERYTHING, SAMPLERS)]
    statuses = [job.wait() for job in jobs]
    sys.exit(any(statuses))
