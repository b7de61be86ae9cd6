"""Bayesian variable selection and model averaging for generalised linear models.

The public interface is what ``__all__`` lists here and in ``priors``, ``model_priors``,
``datasets`` and ``estimators``. The other modules are internal, and may change.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import datasets, model_priors, priors
from .model import BayesGLM, load, select
from .precompilation import precompile
from .results.results import BayesGLMResults

__version__ = "0.1.0"
__all__ = [
    "BayesGLM",
    "BayesGLMResults",
    "datasets",
    "load",
    "model_priors",
    "precompile",
    "priors",
    "select",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "estimators":  # Only on request, as it needs scikit-learn.
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
