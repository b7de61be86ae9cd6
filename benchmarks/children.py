"""Run a measurement in a separate process."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from llvmlite.binding import get_host_cpu_features

HERE = Path(__file__).parent
# A process inherits its parent's recorded peak memory, so each measurement is started from this
# small launcher and not from the benchmark itself.
LAUNCH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak / (2**20 if sys.platform == "darwin" else 2**10))
"""


def child(command, **environment):
    """Run a command whose last line of output is JSON, and add its peak memory to that."""
    launch = [sys.executable, "-c", LAUNCH, *map(str, command)]
    done = subprocess.run(launch, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    *_, report, peak = done.stdout.splitlines()
    return json.loads(report) | {"MB": float(peak)}


def targets():
    """Name the processors to compile for, each with the environment that makes numba do so."""
    features = get_host_cpu_features()
    if not features.get("avx512f"):
        return {"this processor" + ", which has AVX2 alone" * features.get("avx2", False): {}}
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    return {"this processor, which has AVX-512": {}, "AVX2 alone": avx2}


def r_blas():
    probe = ["Rscript", "-e", 'cat(extSoftVersion()["BLAS"])']
    return subprocess.run(probe, capture_output=True, text=True).stdout


def ours(name, external, n_jobs=-1, **environment):
    """Time bayesglm on one of the named problems."""
    external = external and Path(external).resolve()
    command = [sys.executable, "-m", "benchmarks.measure", name, n_jobs, *filter(None, [external])]
    return child(command, **environment, **{"OPENBLAS_NUM_THREADS": "1"} if n_jobs == 1 else {})


def cost(found):
    return f"{found['seconds']:.2f} s, {found['MB']:.0f} MB"


def has_package(name):
    probe = ["Rscript", "-e", f"library({name})"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode
