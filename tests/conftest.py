import gc

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import bayesglm
from bayesglm._compile import compile_from_now

# Otherwise the route would depend on which tests ran before. test_routes.py covers the other.
compile_from_now()
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries make a large heap, which the collector would otherwise walk many times."""
    gc.freeze()
    gc.set_threshold(50_000)


def _dataset(name):
    return pytest.fixture(name=name)(lambda: bayesglm.datasets.load(name))


_ozone, _hald, _pima = _dataset("ozone"), _dataset("hald"), _dataset("pima")
_birthwt, _insurance, _happy = _dataset("birthwt"), _dataset("insurance"), _dataset("happy")
