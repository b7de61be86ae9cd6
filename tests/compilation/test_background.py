"""On first use a second process compiles the sampler. Whatever becomes of it, the fit goes on."""

from contextlib import contextmanager

import numba
import pytest
from helpers import run, simulated

from bayesglm import select
from bayesglm._compile.kernels import lowered
from bayesglm.search.mcmc import sampling
from bayesglm.search.mcmc.steps import metropolis

pytestmark = pytest.mark.filterwarnings("ignore:Sampling stopped")
DATA = simulated("cox", 60).assign(g=lambda frame: frame.index // 6)
# A kernel that compiles quickly stands in for the sampler.
SMALL = """
from bayesglm._compile import loop

@loop
def total(values):
    return values[1] + values[4]
"""
PROGRAM = """
import sys
import numpy as np
from bayesglm._compile import background, compile_from_now, compiled, compiling_in_background
from small import total

start, started = background._start, []
background._start = lambda *given: started.append(start(*given)) or started[-1]
compile_from_now()
{before}
try:
    with compiling_in_background(total, lambda: (np.ones(1),)):
        {during}
except KeyboardInterrupt:
    pass
assert total(np.arange(5.0)) == 5
assert all(process.poll() is not None for process in started)
print(len(started), sum(compiled(total).stats.cache_hits.values()))
"""


@pytest.mark.parametrize(
    ("before", "during", "processes", "handed_over"),
    [
        ("", "pass", 1, 1),
        ("", "raise KeyboardInterrupt", 1, 0),
        ("background._PROGRAM = 'raise SystemExit(1)'", "pass", 1, 0),
        ("sys.executable = 'no-such-folder/python'", "pass", 0, 0),
    ],
)
def test_the_second_process(before, during, processes, handed_over, tmp_path):
    (tmp_path / "small.py").write_text(SMALL)
    done = run(PROGRAM.format(before=before, during=during), tmp_path, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout.split() == [str(processes), str(handed_over)]


@pytest.fixture
def examples(monkeypatch):
    """Collect the arguments that the sampler would be compiled for."""
    found = []

    @contextmanager
    def collect(kernel, example):
        found.append(example())
        yield

    monkeypatch.setattr(sampling, "compiling_in_background", collect)
    return found


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("t ~ a + b + f", "gaussian", {}),
        ("exp(c) ~ a * b", "gamma", {"always": ["a"], "model_prior": "uniform"}),
        ("y ~ a + b + c", "binomial", {"information": "null"}),
        ("Surv(t, y) ~ a + b", "cox", {"prior": "bic"}),
        ("t ~ a + b + (1 | g)", "gaussian", {}),
    ],
)
def test_the_example_has_the_real_types(formula, family, options, examples, monkeypatch):
    """Otherwise the sampler would be compiled twice."""
    advance, calls = metropolis.advance, []
    monkeypatch.setattr(
        metropolis, "advance", lambda *given: calls.append(given) or advance(*given)
    )
    select(formula, DATA, family, method="mcmc", maxiter=64, seed=0, n_jobs=2, **options)
    (example,) = examples
    assert list(map(numba.typeof, example)) == [numba.typeof(lowered(a)) for a in calls[-1]]


def test_one_job_means_one_process(examples):
    select("t ~ a + b", DATA, method="mcmc", maxiter=64, seed=0, n_jobs=1)
    assert not examples
