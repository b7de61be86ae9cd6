"""Time real and wide data, compare with susieR, and look for columns that nearly cancel."""

import tempfile
from pathlib import Path

import bayesglm

from .children import HERE, child, cost, has_package, ours, targets
from .problems import problem, with_cancelling_columns


def real_data(external):
    if external is None:
        print("Skipped: needs --external.")
        return
    for name in ("ames", "breast-cancer"):
        found = ours(name, external)
        print(f"{name}: {cost(found)}, converged {found['converged']}", flush=True)


def susie(data):
    with tempfile.TemporaryDirectory() as folder:
        cells = data[[*data.columns.drop("y"), "y"]].to_numpy(float)
        cells.T.tofile(path := Path(folder) / "cells")
        return child(["Rscript", HERE / "susie.R", path, len(data)])


def against_susie(external):
    """susieR has only the Gaussian likelihood, so it treats the leukemia classes as numbers."""
    with_peer = has_package("susieR")
    for name in [*["n3", "riboflavin", "leukemia"] * bool(external), "wide-20000", "wide-100000"]:
        peer = susie(problem(name, external)["data"]) if with_peer else None
        for target, environment in targets().items():
            found = ours(name, external, **environment)
            line = f"{name}, for {target}: {cost(found)}, processor time {found['processor']:.1f} s"
            line += f", converged {found['converged']}"
            if peer:
                line += f"; susieR {cost(peer)}; our time divided by theirs: "
                line += ", ".join(
                    f"{kind} {found[kind] / peer[kind]:.2f}" for kind in ("seconds", "processor")
                )
            print(line, flush=True)


def cancelling_columns(external):
    """Count how often the sampler finds columns that predict the response only together."""
    shapes = [(300, 2000, size) for size in (3, 4, 5, 7)] + [(300, 10_000, 5), (100, 2000, 5)]
    for rows, columns, size in shapes:
        found = 0
        for seed in range(20):
            arguments, terms = with_cancelling_columns(seed, rows, columns, size)
            res = bayesglm.select(**arguments, seed=seed, maxiter=4096, progress=False)
            found += res.inclusion_probs[terms].min() > 0.9
        print(f"{size} of {columns:,} columns, {rows} rows: found in {found} of 20", flush=True)
