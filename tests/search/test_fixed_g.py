"""Runs on a surrogate must leave the posterior as it is."""

import math

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose

from bayesglm import select
from bayesglm.fitting.nodes import log_density_at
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


def test_runs_that_keep_their_heading_are_reversible(monkeypatch):
    """Otherwise the size would be biased here, as the surrogate is made to favour large models."""
    whole = BestModels.as_known_fits
    monkeypatch.setattr(BestModels, "as_known_fits", lambda known: whole(known.best(0)))
    monkeypatch.setattr(tuning.RunLength, "plan", lambda *_, **__: (Plan(1, 6, 0.0, False), 1e-5))
    plain = tuning.surrogate_of
    monkeypatch.setattr(
        tuning, "surrogate_of", lambda s: plain(s)._replace(offsets=np.full(s.n_terms, 0.7))
    )
    arguments = "t ~ a + b + c + d + f + a:b + c:d", DATA
    exact = select(*arguments, heredity="none")
    sampled = select(*arguments, heredity="none", method="mcmc", mcse_tol=0.003, seed=0)
    assert sampled.converged
    assert_allclose(sampled.inclusion_probs, exact.inclusion_probs, atol=4 * 0.003)


@pytest.mark.parametrize("log_g", [-3.0, 0.4, 6.0, 20.0])
def test_the_density_of_log_g(log_g):
    """Hyper-g's is (a - 2) / 2 * g * (1 + g) ** (-a / 2). Nodes are half a unit apart."""
    res = select("separable ~ a + b", DATA, "binomial", prior="hyper-g", information="null")
    nodes = res._analysis.problem.scorer().fitter.fit_one.data.nodes
    want = math.log(0.5) + log_g - 1.5 * math.log1p(math.exp(log_g))
    assert log_density_at(nodes, 2, log_g) == pytest.approx(want, abs=0.05)
