"""Time whole new processes, as multiples of the time of `import statsmodels.api`."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

# Ten columns and 1,000 rows. The three effects are modest, so that most of the 1,024 models have
# some posterior probability.
SMALL = """
import bayesglm, numpy as np, pandas as pd
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=(1000, 10))).add_prefix("x")
eta = 0.2 * (data.x0 - data.x1 + data.x2)
draws = {{"gaussian": eta + rng.normal(size=1000), "poisson": rng.poisson(np.exp(eta))}}
data["y"] = draws.get("{family}", 1 * (2 * eta + rng.logistic(size=1000) > 0))
res = bayesglm.select("y ~ .", data, "{family}")
"""
BUNDLED = """
import bayesglm
data = bayesglm.datasets.load("{}")
res = bayesglm.select("{}", data, "{}")
"""
SUMMARY = "str(res.summary())\n"
USE = (
    SUMMARY
    + """
res.predict(data)
res.get_prediction(data.head({rows})).summary_frame()
res.plot_inclusion().canvas.draw()
res.plot_models().canvas.draw()
"""
)
EVERYTHING = (
    USE.format(rows=1000)
    + """
for plot in (res.plot_sizes, res.plot_coefficients, res.plot_diagnostics):
    plot().canvas.draw()
"""
)


def seconds(code, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "MPLBACKEND": "Agg"}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def report(label, code, cache=None, runs=3):
    """Time the code and the import alternately, because the machine's speed drifts.

    Unless `cache` is given, each run starts with an empty cache.
    """
    code_times, import_times = [], []
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as empty:
            import_times.append(seconds("import statsmodels.api", empty))
            code_times.append(seconds(code, cache or empty))
    ratio = np.median(code_times) / np.median(import_times)
    print(f"{label}: {np.median(code_times):.1f} s, {ratio:.1f} times the import", flush=True)


def start_up(external):
    hald = BUNDLED.format("hald", "y ~ .", "gaussian")
    headline = BUNDLED.format("ozone", "ozone ~ (.)^2", "poisson")
    report("Hald, summary", hald + SUMMARY)
    report("Hald, summary, predictions and two plots", hald + USE.format(rows=13))
    for family in ("gaussian", "binomial", "probit", "poisson"):
        fit = SMALL.format(family=family)
        report(f"1,024 {family} models, summary", fit + SUMMARY)
        report("  and predictions, 20 intervals and two plots", fit + USE.format(rows=20))
        report("  and 1,000 intervals and all five plots", fit + EVERYTHING)
    report("ozone ~ (.)^2, summary", headline + SUMMARY)
    with tempfile.TemporaryDirectory() as cache:
        print(f"precompile(): {seconds('import bayesglm; bayesglm.precompile()', cache):.0f} s")
        report("Hald after that", hald + SUMMARY, cache)
        report("ozone ~ (.)^2 after that", headline + SUMMARY, cache)
