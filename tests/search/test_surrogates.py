"""Runs on a surrogate must leave the posterior as it is."""

import math
from itertools import permutations

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose

from bayesglm import select
from bayesglm.fitting.nodes import log_density_at
from bayesglm.search.mcmc import tuning
from bayesglm.search.mcmc.known import BestModels
from bayesglm.search.mcmc.steps.metropolis import Plan

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
DATA = simulated("cox", 36, effect=1.2).assign(
    separable=lambda d: d.a - d.b + 0.5 * d.c > 0,
    rating=lambda d: np.digitize(d.t, [0.3, 1.2]),
    in_time=lambda d: np.exp(d.a),
    in_order=lambda d: np.digitize(d.a - d.b, [-0.5, 0.5]),
)
TERMS = "a + b + c + d + f + I(a - c) + a:b"


@pytest.fixture
def _only_runs_that_sample_g(monkeypatch):
    """Other steps would hide a fault in these."""
    whole = BestModels.as_known_fits
    monkeypatch.setattr(BestModels, "as_known_fits", lambda known: whole(known.best(0)))
    monkeypatch.setattr(
        tuning.RunLength, "plan", lambda *_, **__: (Plan(2, 12, 0.0, False, True), 1e-3)
    )


@pytest.mark.usefixtures("_only_runs_that_sample_g")
@pytest.mark.parametrize(
    ("left", "family", "options"),
    [
        ("separable", "binomial", {}),
        ("separable", "probit", {"prior": "robust", "always": ["d"], "max_terms": 3}),
        ("Surv(t, y)", "cox", {"prior": "hyper-g"}),
        ("rating", "ordinal", {}),
        ("in_order", "ordinal-probit", {"max_terms": 3}),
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


@pytest.mark.parametrize(
    ("left", "family"),
    [("separable", "probit"), ("in_order", "ordinal"), ("Surv(in_time, y)", "cox")],
)
def test_a_step_does_not_depend_on_the_model_before_it(left, family):
    """With perfect separation, up to values of g that are too large to reach in one stage."""
    res = select(f"{left} ~ a + b + c + d", DATA, family, information="null")
    fitter = res._analysis.problem.scorer().fitter
    fit, no_start = fitter.fit_at_g, np.full((8, 2), np.inf)

    def at(columns, log_g, start):
        found = no_start.copy()
        arguments = np.array(columns), fitter.given, log_g, start, found
        with np.errstate(all="ignore"):
            return fit.function((fit.data,), *arguments), found

    for log_g in (3.0, 8.0, 11.0, 18.0):
        for one, other in permutations([[0, 1, 2], [0, 1, 2, 3], [0, 2]], 2):
            alone, after = (at(one, log_g, s)[0] for s in (no_start, at(other, log_g, no_start)[1]))
            assert after == pytest.approx(alone, abs=0.05)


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
    assert plans[-1][0].samples_g and one.inclusion_probs.equals(two.inclusion_probs)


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
