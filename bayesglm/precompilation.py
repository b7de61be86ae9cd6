"""Compile everything in advance, by running small problems that reach every kernel."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ._compile import announce_compiling, compile_from_now, may_compile
from ._compile.kernels import lowered
from ._messages import silenced
from .families import every_family
from .model import BayesGLM, select
from .priors import SpikeSlab
from .search.mcmc.group import MANY_TERMS
from .search.mcmc.proposals.neighbours import MANY_COLUMNS, MANY_ROWS, neighbours_of
from .search.schedule import Schedule


def precompile() -> None:
    """Compile all of bayesglm for this machine now, which takes a few minutes.

    This is optional: small problems run without compiling, and large ones compile what they use.
    Call it when building a container image, so that no later process waits. The compiled code is
    cached beside the package, or in ``NUMBA_CACHE_DIR``, and works only on the same kind of
    processor.
    """
    if not may_compile():
        return
    compile_from_now()
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 8)), columns=list("abcdefgh"))
    # The terms include one for always=, one that is aliased, and one that causes separation.
    data["y"] = (rng.random(60) < 0.5) * (data.b > 0.0) + 0.0
    data["group"] = np.arange(60) % 6
    data["amount"], terms = rng.exponential(size=60), "a + I(b > 0) + c + I(2 * c)"

    def run(formula: str, **options: Any) -> None:
        results = select(formula, data, seed=0, maxiter=256, progress=False, **options)
        results.summary()
        results.get_prediction().summary_frame()

    with announce_compiling(), silenced():
        for family in every_family():
            response = "y" if family.allows_zero else "amount"
            response = "Surv(amount, y)" if family.reads_times else response
            formula = f"{response} ~ {terms}" + " + strata(group)" * family.parameters.needs_strata
            run(formula, family=family, always=["a"], information="null")
            other = {"prior": "bic"} if family.has_classes else {"information": "model"}
            run(formula, family=family, always=["a"], **other)
        run("Surv(amount / 2, amount, y) ~ a + c", family="cox")
        run(f"amount ~ {terms}", family="gamma", method="mcmc")
        for name, random in ("gaussian", "1"), ("binomial", "1"), ("binomial", "a"):
            run(f"y ~ c + ({random} | group)", family=name)
        for prior in ("maruyama-george", "lori", SpikeSlab(1, intercept_sd=1, sigma0=1, nu=1)):
            run(f"y ~ {terms}", prior=prior)
        # With this many terms, the sampler also looks for correlated and nearly dependent columns.
        wide = data.join(pd.DataFrame(rng.normal(size=(60, MANY_TERMS))).add_prefix("x"))
        select("y ~ .", wide, seed=0, maxiter=256, progress=False)
        with Schedule(1, local=True) as threads:
            neighbours_of(np.zeros((MANY_COLUMNS + 1, MANY_ROWS + 1)), threads)
        # Whether a search comes to take steps at a fixed g is a matter of chance, so ask for that.
        model = BayesGLM.from_formula("y ~ c", data, "binomial", information="null")
        lowered(model._problem.scorer().fitter.fit_at_g)
        # Too many models to enumerate, so the model prior must be sampled too.
        run("y ~ (. - group)^2", model_prior="uniform", method="mcmc")
