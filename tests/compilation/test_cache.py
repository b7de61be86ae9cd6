"""Trouble with the compile cache never stops a fit, and never changes its answer."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import run

import bayesglm
from bayesglm._compile import announce_compiling

# It compiles two kernels and a callback. The answer is the Hald data's R2 for x1 and x2.
FIT = """
import bayesglm, numpy as np
from bayesglm._compile import announce_compiling, compile_from_now
from bayesglm.fitting.statistics import RSS
compile_from_now()
problem = bayesglm.BayesGLM.from_formula("y ~ .", bayesglm.datasets.load("hald"))._problem
with announce_compiling():
    stats = problem.regression.fitter.fit(problem.terms.model_named(["x1", "x2"], ""), False).stats
print(f"{1 - stats[0, RSS] / problem.setting.tss:.4f}", bayesglm.__file__)
"""


def compiles(prelude="", **options):
    done = run(prelude + FIT, **options)
    assert done.stdout.startswith("0.9787")
    return "compiling" in done.stderr


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """Two processes fill one cache at once."""
    folder = tmp_path_factory.mktemp("cache")
    with ThreadPoolExecutor(2) as pool:
        assert any(list(pool.map(lambda _: compiles(NUMBA_CACHE_DIR=folder), range(2))))
    return folder


@pytest.fixture
def installed(tmp_path):
    package, skipped = Path(bayesglm.__file__).parent, shutil.ignore_patterns("__pycache__")
    return shutil.copytree(package, tmp_path / "bayesglm", ignore=skipped)


def test_two_processes_at_once_leave_a_sound_cache(filled):
    assert not compiles(NUMBA_CACHE_DIR=filled)


def test_damaged_files_are_replaced(filled, tmp_path):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    empty, cut, zeroed = sorted(tmp_path.rglob("*.nbc"))
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:1000])
    whole = zeroed.read_bytes()
    zeroed.write_bytes(whole[:500] + bytes(1000) + whole[1500:])
    assert compiles(NUMBA_CACHE_DIR=tmp_path)
    assert zeroed.read_bytes()[500:1500] != bytes(1000) and not compiles(NUMBA_CACHE_DIR=tmp_path)


def test_a_cache_that_cannot_be_written_is_still_read(filled, tmp_path):
    # Root can write anywhere, so the answer to the question is what is replaced.
    locked = f"import os; os.access = lambda path, mode: not str(path).startswith({str(filled)!r})"
    assert not compiles(locked, NUMBA_CACHE_DIR=filled, XDG_CACHE_HOME=tmp_path)
    assert compiles(locked, NUMBA_CACHE_DIR=filled, XDG_CACHE_HOME=tmp_path, NUMBA_BOUNDSCHECK=1)
    assert len(list(filled.rglob("*.nbc"))) == len(list(tmp_path.rglob("*.nbc"))) == 3


def test_code_for_another_processor_does_not_make_a_small_problem_compile(filled):
    code = (
        "import bayesglm; bayesglm.select('y ~ .', bayesglm.datasets.load('hald'), progress=True)"
    )
    assert "compiling" not in run(code, NUMBA_CACHE_DIR=filled, NUMBA_CPU_NAME="generic").stderr


def test_a_numba_without_events_compiles_with_no_notice(tmp_path):
    lost = "import sys, numba; sys.modules['numba.core.event'] = None"
    assert not compiles(lost, NUMBA_CACHE_DIR=tmp_path) and list(tmp_path.rglob("*.nbc"))


def test_a_numba_without_some_internals(tmp_path):
    """A Poisson fit makes one callback call another. The answer is statsmodels'."""
    code = """
        import numba
        del numba.core.codegen.JITCodeLibrary, numba.core.compiler.CompileResult._rebuild
        import bayesglm
        from bayesglm._compile import callbacks, compile_from_now
        compile_from_now()
        data = bayesglm.datasets.load("insurance")
        res = bayesglm.select("Claims ~ Age", data, "poisson", prior="bic", exposure="Holders")
        print(callbacks.calls_by_address(), res.log_bf(["Age"]))
    """
    # Unoptimised, as this compiles much and runs little.
    by_address, log_bf = run(code, NUMBA_CACHE_DIR=tmp_path, NUMBA_OPT=0).stdout.split()
    data, poisson = bayesglm.datasets.load("insurance"), sm.families.Poisson()
    want = sm.GLM.from_formula("Claims ~ Age", data, family=poisson, exposure=data.Holders).fit()
    assert by_address == "False"
    assert float(log_bf) == pytest.approx(want.llf - want.llnull - 1.5 * np.log(64))


@pytest.mark.skipif(sys.platform != "linux", reason="needs rlimits")
def test_a_full_disk(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert compiles(full, NUMBA_CACHE_DIR=tmp_path, PYTHONDONTWRITEBYTECODE=1)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_read_only_installation(installed, tmp_path):
    # Root can write anywhere, so a file stands wherever a cache folder would go.
    for module in installed.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    blocked = installed / "__pycache__"
    done = run(FIT, cwd=tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR="")
    assert done.stdout.startswith(f"0.9787 {tmp_path}")
    assert done.stderr.count("compiling") == 1 and not list(tmp_path.rglob("*.nbc"))


def test_an_upgrade_under_a_running_process_recompiles_the_callers(installed, tmp_path):
    """That process still runs the old code, and must not store it for the new."""
    upgrade = f"""
import bayesglm, pathlib
callee = pathlib.Path({str(installed / "fitting" / "statistics.py")!r})
callee.write_text(callee.read_text().replace("loglik, rss, status\\n", "loglik, 0.0, status\\n"))
"""
    assert compiles(upgrade, cwd=tmp_path, NUMBA_CACHE_DIR="")
    assert run(FIT, cwd=tmp_path, NUMBA_CACHE_DIR="").stdout.startswith("1.0000")


def test_the_notice_leaves_other_compiling_alone(capsys):
    scope = {}
    exec("def double(x): return 2 * x", scope)
    scope["double"].__module__ = None
    with announce_compiling():
        assert numba.njit(scope["double"])(2) == 4
    assert not capsys.readouterr().err
