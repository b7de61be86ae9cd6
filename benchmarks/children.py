"""Run a measurement in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
# A child's recorded peak starts from its parent's, so a small process stands between them.
LAUNCH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak / (2**20 if sys.platform == "darwin" else 2**10))
"""


def child(command, folder=None, **environment):
    launch = [sys.executable, "-c", LAUNCH, *map(str, command)]
    done = subprocess.run(
        launch, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    *_, report, peak = done.stdout.splitlines()
    return json.loads(report) | {"MB": float(peak)}


def ours(name, external, n_jobs=-1, folder=None):
    """`folder` holds another version of the package, and these benchmarks."""
    external = external and Path(external).resolve()
    command = [sys.executable, "-m", "benchmarks.measure", name, n_jobs, *filter(None, [external])]
    return child(command, folder, **{"OPENBLAS_NUM_THREADS": "1"} if n_jobs == 1 else {})


def cost(found):
    return f"{found['seconds']:.2f} s, {found['MB']:.0f} MB"


def has_package(name):
    probe = ["Rscript", "-e", f"library({name})"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode
