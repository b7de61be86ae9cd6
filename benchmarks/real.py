"""Real and wide data: beside susieR, beside an earlier version, and with a needle hidden in it."""

import io
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

import bayesglm

from .children import HERE, child, cost, has_package, ours
from .problems import needle, problem

BASELINE = "3298847"


def against_baseline(external):
    """These have no peer."""
    archive = subprocess.run(
        ["git", "archive", BASELINE, "bayesglm"], cwd=HERE.parent, capture_output=True
    )
    if external is None or archive.returncode:
        print(f"Skipped: needs --external, and a clone that has commit {BASELINE}.")
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        # From NumPy 2.5 a polynomial's roots are always complex, which that commit cannot take.
        rule = Path(folder, "bayesglm", "priors", "_quadrature.py")
        rule.write_text(rule.read_text().replace(".roots()", ".roots().real"))
        shutil.copytree(HERE, Path(folder) / HERE.name)
        for name in ("ames", "breast-cancer"):
            old, new = ours(name, external, folder=folder), ours(name, external)
            print(
                f"{name}: {BASELINE} {cost(old)}; now {cost(new)}, converged {new['converged']}; "
                f"{old['seconds'] / new['seconds']:.1f} times faster",
                flush=True,
            )


def susie(data):
    with tempfile.TemporaryDirectory() as folder:
        cells = data[[*data.columns.drop("y"), "y"]].to_numpy(float)
        cells.T.tofile(path := Path(folder) / "cells")
        return child(["Rscript", HERE / "susie.R", path, len(data)])


def against_susie(external):
    """susieR has only the Gaussian likelihood, so it takes the leukemia classes as numbers."""
    with_peer = has_package("susieR")
    for name in [*["n3", "riboflavin", "leukemia"] * bool(external), "wide-20000", "wide-100000"]:
        own = ours(name, external)
        line = (
            f"{name}: {cost(own)}, processor {own['processor']:.1f} s, converged {own['converged']}"
        )
        if with_peer:
            peer = susie(problem(name, external)["data"])
            line += f"; susieR {cost(peer)}; ours over theirs "
            line += ", ".join(
                f"{kind} {own[kind] / peer[kind]:.2f}" for kind in ("seconds", "processor")
            )
        print(line, flush=True)


def needles(external):
    shapes = [(300, 2000, size) for size in (3, 4, 5, 7)] + [(300, 10_000, 5), (100, 2000, 5)]
    for rows, columns, size in shapes:
        found = 0
        for seed in range(20):
            arguments, terms = needle(seed, rows, columns, size)
            res = bayesglm.select(**arguments, seed=seed, maxiter=4096, progress=False)
            found += res.inclusion_probs[terms].min() > 0.9
        print(f"{size} of {columns:,} columns, {rows} rows: found in {found} of 20", flush=True)
