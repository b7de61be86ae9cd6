"""Time one problem in a separate process, so that the peak memory is that of this problem alone.

python -m benchmarks.measure NAME N_JOBS [EXTERNAL]
"""

import json
import sys
import time

import numpy as np

import bayesglm

from .problems import problem, simulated


def timed(task, patience=6.0):
    """Give the median time of up to five runs, and the last result.

    No new run is started once the runs have taken `patience` seconds in total.
    """
    times = []
    while len(times) < 5 and sum(times) < patience:
        began = time.perf_counter()
        result = task(len(times))
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def load_kernels(arguments):
    """Run small problems of the same kind, so that compiling is not part of the timing."""
    data = bayesglm.datasets.load("birthwt")
    kind = {
        name: arguments[name] for name in ("family", "prior", "information") if name in arguments
    }
    for method in ("mcmc", "auto"):  # After sampling, small problems are compiled too.
        bayesglm.select("low ~ age + lwt + smoke", data, method=method, progress=False, **kind)
    if arguments.get("method") != "enumerate" and "prior" not in kind:
        wide = simulated(60, 110, "binomial", 2, 9.0) | kind  # These data are separable.
        bayesglm.select(**wide, maxiter=256, seed=0, progress=False).summary()


def main(name, n_jobs, external=None):
    arguments, processor = problem(name, external), []
    load_kernels(arguments)

    def run(seed):
        began = time.process_time()
        res = bayesglm.select(**arguments, n_jobs=int(n_jobs), progress=False, seed=seed)
        if name == "breast-cancer":  # Its summary takes time, as it diagnoses the separation.
            res.summary()
        processor.append(time.process_time() - began)
        # Return only plain values: keeping a result during the next run would double the memory.
        found = {"models": res.n_models, "converged": res.converged}
        return found | {"inclusion": res.inclusion_probs.to_dict()}

    seconds, report = timed(run, patience=20.0)
    print(json.dumps(report | {"seconds": seconds, "processor": float(np.median(processor))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
