"""Threads, forks, interrupts, clusters and memory caps."""

import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from helpers import OTHER_RESPONSES, run, simulated, with_sets

from bayesglm import BayesGLM, load, select

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and rlimits")
# Two runs that must agree to the last digit need not converge.
short_chains = pytest.mark.filterwarnings("ignore:Sampling stopped")
FORMULA = "y ~ (a + b + c + d)^2 + f + a:f"


def job(number):
    family, method = ("gaussian", "poisson")[number % 2], ("enumerate", "mcmc")[number // 2 % 2]
    return select(FORMULA, simulated(family, seed=number), family, method=method, seed=1)


alone = cache(job)


def test_concurrent_calls():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(job, range(8)))
    assert all(res.params.equals(alone(number).params) for number, res in enumerate(found))


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child():
    want = [alone(number) for number in range(4)]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        found = pool.map_async(job, range(4)).get(120)
    assert all(
        one.conf_int().equals(other.conf_int()) for one, other in zip(found, want, strict=True)
    )


def test_no_global_state_changes():
    done = run("""
        import random, sys, threading, warnings, os
        import numba, numpy as np, patsy, scipy.sparse, statsmodels.api
        def state():
            seeds = random.getstate(), np.random.get_state()[1].tolist()
            settings = list(warnings.filters), sys.getrecursionlimit(), np.geterr()
            return seeds, settings, dict(os.environ), threading.active_count()
        before = state()
        import bayesglm
        res = bayesglm.select("y ~ .", bayesglm.datasets.load("hald"), method="mcmc", progress=True)
        res.summary(), res.sample(5)
        print(state() == before)
    """)
    assert done.stdout.strip() == "True"


@posix
def test_limits_are_refused_before_memory_is_taken():
    done = run("""
        import resource, numpy as np, pandas as pd, bayesglm
        data = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 201))).add_prefix("x")
        data["f"] = np.arange(20_000)
        sixty = "x200 ~ " + " + ".join(data.columns[:60])
        bayesglm.select("x200 ~ x1", data)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
        for formula in [sixty, "x200 ~ (.)^6", "x200 ~ " + "(" * 10_000 + "x1" + ")" * 10_000,
                        "x200 ~ " + "*".join(data.columns[:60]), "x200 ~ C(f)",
                        "x200 ~ C(f % 3000):C(f // 10)", "x200 ~ I(" + "x1 + " * 5000 + "1)"]:
            try:
                bayesglm.select(formula, data, method="enumerate")
            except ValueError as error:
                print(str(error).splitlines()[0])
    """)
    assert ["the limit of" in line for line in done.stdout.splitlines()] == [True] * 7


@posix
def test_ctrl_c_stops_every_thread():
    done = run("""
        import os, signal, threading, numpy as np, bayesglm
        X = np.random.default_rng(0).normal(size=(300, 39))
        y = X[:, 0] + X[:, 38] > 0
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        cases = [("gaussian", "enumerate"), ("poisson", "enumerate"), ("poisson", "mcmc")]
        for family, method in cases:
            bayesglm.BayesGLM(y, X[:, :9], family).fit(method)
            signal.setitimer(signal.ITIMER_REAL, 0.5)
            try:
                bayesglm.BayesGLM(y, X[:, :38], family).fit(method, mcse_tol=1e-6, maxiter=10**12)
            except KeyboardInterrupt:
                print(threading.active_count())
    """)
    assert done.stdout.split() == ["1"] * 3


@short_chains
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading", "sequential"])
def test_each_backend_of_joblib_with_a_design_that_it_would_map_read_only(backend):
    rows = 25_000 if backend in ("loky", "multiprocessing") else 80  # Only those two map arrays.
    model = BayesGLM.from_formula("y ~ a * b + f + c", simulated("poisson", rows), "poisson")
    for options in ({"method": "enumerate"}, {"method": "mcmc", "maxiter": 256}):
        with joblib.parallel_config(backend=backend):
            res = model.fit(seed=0, n_jobs=2, **options)
        assert res.params.equals(model.fit(seed=0, n_jobs=1, **options).params)


def test_results_whose_arrays_arrive_read_only(tmp_path):
    joblib.dump(want := alone(1), tmp_path / "dumped")
    res = joblib.load(tmp_path / "dumped", mmap_mode="r")
    assert res.summary_frame(conditional=True).equals(want.summary_frame(conditional=True))


def test_progress_with_no_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", None)
    assert select(FORMULA, simulated(), progress=True).converged and not capsys.readouterr().out


def test_saving_in_a_reproducible_build(monkeypatch, tmp_path):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    alone(0).save(tmp_path / "saved")
    assert load(tmp_path / "saved").params.equals(alone(0).params)


class DieOnce(WorkerPlugin):
    """Kill the first worker that finishes one task and starts another."""

    def __init__(self, marker):
        self.marker, self.started = marker, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing"
        if self.started > 1 and not self.marker.exists():
            self.marker.touch()
            os._exit(1)


@short_chains
def test_a_dask_cluster_gives_the_same_result_even_after_losing_a_worker(tmp_path):
    wide = FORMULA + " + b:f + c:f + d:f + I(a**2) + I(b**2) + I(c**2)"
    cases = [
        (BayesGLM.from_formula(formula, simulated(family), family, heredity="none"), method)
        for formula, family in ((wide, "gaussian"), (FORMULA, "poisson"))
        for method in ("enumerate", "mcmc")
    ]
    cases.append((BayesGLM.from_formula(FORMULA, simulated(), prior="lori"), "mcmc"))
    for left, family, method in (
        ("y", "negative-binomial", "enumerate"),
        ("Surv(t, y)", "cox", "mcmc"),
    ):
        formula = f"{left} ~ (a + b + c + d)^2"
        cases.append((BayesGLM.from_formula(formula, simulated(family), family), method))
    grouped = simulated("poisson").assign(g=np.arange(80) % 8)
    cases.append((BayesGLM.from_formula("y ~ a + b + c + (1 | g)", grouped, "poisson"), "mcmc"))
    for left, family, more in OTHER_RESPONSES[1:]:
        model = BayesGLM.from_formula(
            f"{left} ~ a + b + c{more}", with_sets(), family, information="null"
        )
        cases.append((model, "enumerate"))
    gappy = simulated().assign(a=lambda frame: frame.a.where(frame.index % 5 > 0))
    cases.append((BayesGLM.from_formula("y ~ a + b + c", gappy, missing="impute"), "auto"))
    options = {"seed": 2, "maxiter": 1024}
    want = [model.fit(method, n_jobs=1, **options) for model, method in cases]
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        client.wait_for_workers(2)
        for number, ((model, method), single) in enumerate(zip(cases, want, strict=True)):
            if number in (2, 3):
                client.wait_for_workers(2)
                client.register_plugin(DieOnce(tmp_path / f"died{number}"), name="die")
            with joblib.parallel_config(backend="dask"):
                res = model.fit(method, **options)
            assert res.inclusion_probs.equals(single.inclusion_probs) and res.top_models().equals(
                single.top_models()
            )
            assert res.params.to_numpy() == pytest.approx(single.params.to_numpy(), rel=1e-12)
    assert len(list(tmp_path.glob("died*"))) == 2
