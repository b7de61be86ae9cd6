"""Runs at a fixed g must leave the posterior as it is."""

import math

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose

from bayesglm import select
from bayesglm.search.mcmc import tuning
from bayesglm.search.mcmc.known import BestModels
from bayesglm.search.mcmc.metropolis import Plan

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
DATA = simulated("cox", 36, effect=1.2).assign(
    separable=lambda d: d.a - d.b + 0.5 * d.c > 0, rating=lambda d: np.digitize(d.t, [0.3, 1.2])
)
TERMS = "a + b + c + d + f + I(a - c) + a:b"


@pytest.fixture
def _only_runs_at_fixed_g(monkeypatch):
    """Other steps would hide a fault in these."""
    whole = BestModels.as_known_fits
    monkeypatch.setattr(BestModels, "as_known_fits", lambda known: whole(known.best(0)))
    monkeypatch.setattr(
        tuning.RunLength, "plan", lambda *_, **__: (Plan(2, 12, 0.0, False, True), 1e-3)
    )


@pytest.mark.usefixtures("_only_runs_at_fixed_g")
@pytest.mark.parametrize(
    ("left", "family", "options"),
    [
        ("separable", "binomial", {}),
        ("separable", "probit", {"prior": "robust", "always": ["d"], "max_terms": 3}),
        ("Surv(t, y)", "cox", {"prior": "hyper-g"}),
        ("rating", "ordinal", {}),
    ],
)
def test_against_enumeration(left, family, options):
    arguments, options = (f"{left} ~ {TERMS}", DATA, family), options | {"information": "null"}
    exact, sampled = (
        select(*arguments, **options),
        select(*arguments, method="mcmc", seed=0, **options),
    )
    assert exact.enumerated and sampled.converged
    assert_allclose(sampled.inclusion_probs, exact.inclusion_probs, atol=4 * 0.01)


def test_it_takes_over_from_least_squares_on_any_number_of_threads(monkeypatch):
    plans, plan = [], tuning.RunLength.plan

    def recorded(*arguments, **named):
        plans.append(plan(*arguments, **named))
        return plans[-1]

    monkeypatch.setattr(tuning.RunLength, "plan", recorded)
    monkeypatch.setattr(tuning, "_SHORT", math.inf)
    options = {"method": "mcmc", "seed": 1, "maxiter": 512}
    one, two = (
        select(f"separable ~ {TERMS}", DATA, "binomial", n_jobs=n, **options) for n in (1, 2)
    )
    assert plans[-1][0].fixes_g and one.inclusion_probs.equals(two.inclusion_probs)
