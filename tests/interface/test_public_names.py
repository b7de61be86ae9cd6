"""The package shows only its public names, and each has a docstring."""

import bayesglm
from bayesglm import BayesGLM


def test_the_public_interface():
    assert set(dir(bayesglm)) == {*bayesglm.__all__, "__version__"}
    assert [name for name in dir(BayesGLM) if not name.startswith("_")] == ["fit", "from_formula"]
    for module in (bayesglm.priors, bayesglm.model_priors, bayesglm.datasets):
        assert {name for name in vars(module) if not name.startswith("_")} - {"annotations"} == set(
            module.__all__
        )
        assert all(getattr(module, name).__doc__ for name in module.__all__)
    assert all(
        getattr(bayesglm.BayesGLMResults, name).__doc__
        for name in dir(bayesglm.BayesGLMResults)
        if name[0] != "_"
    )
