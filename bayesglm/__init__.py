"""Bayesian variable selection and model averaging for generalised linear models.

The public interface is what ``__all__`` lists here and in ``priors``, ``model_priors`` and
``datasets``. The other modules are internal, and may change.
"""

from . import datasets, model_priors, priors
from .model import BayesGLM, select
from .precompilation import precompile
from .results.results import BayesGLMResults, load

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


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
