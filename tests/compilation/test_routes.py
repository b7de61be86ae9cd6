"""The interpreted route gives what the compiled one does, and each is taken when it should be."""

import numba
import numpy as np
import pytest
from helpers import FAMILIES, MORE_FAMILIES, OTHER_RESPONSES, SLAB, fit, run, simulated, with_sets
from numpy.testing import assert_allclose

from bayesglm import priors, select
from bayesglm._compile import kernels

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def both_routes(task, monkeypatch):
    compiled = task()
    with monkeypatch.context() as patch:
        patch.setattr(numba.config, "DISABLE_JIT", True)
        patch.delattr(kernels, "compiled")
        return task(), compiled


def assert_routes_agree(formula, data, monkeypatch, family="gaussian", atol=1e-10, **options):
    def everything():
        res = fit(formula.removeprefix("y ~ "), data, family, **options)
        unit = res.bse.where(res.bse > 0, 1)
        frame = res.get_prediction(data.head(20)).summary_frame()
        return {
            "inclusion": res.inclusion_probs,
            "prior": res.prior_inclusion_probs,
            "models": res.top_models()[["log_bf", "post_prob"]],
            "params": res.params / unit,
            "covariance": res.cov_params() / np.outer(unit, unit),
            "bse": np.log(unit),
            "intervals": res.conf_int().div(unit, axis=0),
            "predictions": frame / frame.abs().max(),
        }, [*res.top_models().terms, res.n_models]

    (interpreted, names), (compiled, same_names) = both_routes(everything, monkeypatch)
    assert names == same_names
    for name, values in interpreted.items():
        assert_allclose(values, compiled[name], rtol=0, atol=atol, err_msg=name)


CASES = {
    "plain": ("y ~ a*b + f + c", {}),
    "always": ("y ~ a*b + f + c", {"always": ["f", "c"], "prior": "hyper-g", "offset": "o"}),
    "weighted": ("y ~ a + b + f", {"freq_weights": "w", "prior": "eb-global"}),
    "limited": ("y ~ (a + b + c)^2", {"max_terms": 3, "heredity": "weak", "prior": "bic"}),
    "aliased": ("y ~ a + b + I(a - b) + f", {}),
    "collinear": ("y ~ a + I(a + 1e-4 * c) + b", {}),
    "separated": ("y ~ a + g", {"information": "model"}),
    "pooled rows": ("y ~ f * I(a > 0)", {}),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", CASES)
def test_the_routes_agree(case, family, monkeypatch):
    data = simulated(family, 1100 if case == "plain" else 80, effect=0.3)
    data = data.assign(o=data.d / 5, w=1 + data.index % 3, g=(data.y <= 0) & (data.d > 0))
    formula, options = CASES[case]
    assert_routes_agree(formula, data, monkeypatch, family=family, **options)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_the_routes_agree_under_null_information(family, monkeypatch):
    data = simulated(family, effect=0.3)
    data = data.assign(o=data.d / 5, g=(data.y <= 0) & (data.d > 0))
    options = {"family": family, "information": "null", "always": ["c"], "offset": "o"}
    assert_routes_agree("y ~ a + g + I(2 * a) + c", data, monkeypatch, **options)


@pytest.mark.parametrize("family", MORE_FAMILIES)
@pytest.mark.parametrize("information", ["model", "null"])
def test_the_routes_agree_in_the_other_families(family, information, monkeypatch):
    """A dispersion and its intervals are found by differences, which cost digits."""
    data = simulated(family, effect=0.3).assign(o=lambda frame: frame.d / 5)
    options = {"information": information, "always": ["c"], "offset": "o", "atol": 1e-7}
    assert_routes_agree("y ~ a + f + I(2 * a) + c", data, monkeypatch, family, **options)


@pytest.mark.parametrize("prior", ["ch-g", "bic"])
@pytest.mark.parametrize(("left", "family", "more"), OTHER_RESPONSES)
def test_the_routes_agree_on_classes_and_sets(left, family, more, prior, monkeypatch):
    def everything():
        res = select(f"{left} ~ a + f + I(2 * a) + c{more}", with_sets(), family, prior=prior)
        return np.concatenate([res.inclusion_probs, np.ravel(res.params), np.ravel(res.bse)])

    assert_allclose(*both_routes(everything, monkeypatch), atol=1e-7)


@pytest.mark.parametrize("prior", ["maruyama-george", "pcep", priors.ZellnerSiow("full")], ids=str)
def test_the_routes_agree_on_gaussian_priors(prior, monkeypatch):
    data = simulated(n=7 if prior == "maruyama-george" else 30)
    assert_routes_agree("y ~ . + a:b", data, monkeypatch, prior=prior)


@pytest.mark.parametrize(
    ("family", "prior"),
    [("gaussian", "ch-g"), ("poisson", "ch-g"), ("gaussian", SLAB), ("gaussian", "lori")],
)
def test_the_samplers_run_without_compiling_too(family, prior, monkeypatch):
    data = simulated(family, effect=0.2)
    interpreted, compiled = both_routes(
        lambda: select(
            "y ~ a*b + c", data, family, prior=prior, method="mcmc", maxiter=128, seed=0
        ),
        monkeypatch,
    )
    assert_allclose(interpreted.inclusion_probs, compiled.inclusion_probs, atol=1e-8)
    assert_allclose(interpreted.params, compiled.params, atol=1e-8)


COUNTING = """
import bayesglm, numpy as np, pandas as pd
from numba.core import event
compiles = event.RecordingListener()
event.register("numba:compile", compiles)
"""


def test_a_small_problem_compiles_nothing(tmp_path):
    code = """
data = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 11))).add_prefix("x")
data["x0"] = data.x0 + data.x1 > 0
for family in ["gaussian", "binomial", "poisson", "probit"]:
    res = bayesglm.select("x0 ~ ." + " - x2 - x3 - x4" * (family != "probit"), data, family)
    res.summary(), res.get_prediction(data[:50]).summary_frame(), res.submodel("best").predict()
    res.plot_models(), res.plot_sizes(), res.plot_diagnostics()
print(len(compiles.buffer))
"""
    done = run(COUNTING + code, NUMBA_CACHE_DIR=tmp_path, MPLBACKEND="Agg")
    assert done.stdout.split() == ["0"] and "compiling" not in done.stderr


def test_a_loop_of_small_fits_comes_to_compile():
    """The cache is made to look empty, but then supplies the code. Loading takes the lock too."""
    code = """
from bayesglm._compile.cache import Cache
from bayesglm._compile import route
Cache.was_filled = False
route.expect(0.75 * route._COMPILE_SECONDS)  # So a quarter of the fits are needed.
event.register("numba:compiler_lock", compiles)
model = bayesglm.BayesGLM.from_formula("type ~ .", bayesglm.datasets.load("pima"), "binomial")
first, fits = model.fit(), 1
while not compiles.buffer and fits < 1000:
    last, fits = model.fit(), fits + 1
print(fits, abs(last.inclusion_probs - first.inclusion_probs).max())
"""
    fits, gap = run(COUNTING + code).stdout.split()
    assert 10 < 4 * int(fits) < 200 and float(gap) < 1e-10


def test_with_numbas_compiler_switched_off():
    code = """
        import bayesglm
        res = bayesglm.select("y ~ .", bayesglm.datasets.load("hald"))
        res.summary(), res.get_prediction().summary_frame(), bayesglm.precompile()
        print(*res.best_model)
    """
    assert run(code, NUMBA_DISABLE_JIT=1).stdout.split() == ["x1", "x2"]


def test_precompile_leaves_nothing_to_compile_and_one_sampler_serves_every_fitter():
    """A signature from the disk counts like a compiled one, so the cache may be warm."""
    code = """
        import sys, warnings, numpy as np, bayesglm
        from bayesglm._compile import callbacks, compiled, kernels
        from bayesglm.search.mcmc.steps import metropolis
        found = [v for name, module in list(sys.modules.items()) if name.startswith("bayesglm")
                 for v in vars(module).values()]
        entries = {v for v in found if isinstance(v, kernels.Kernel)}
        def signatures():
            counts = {v.__qualname__ + v.__module__: len(compiled(v).signatures) for v in entries}
            return counts | {"apart": callbacks._compiled_apart.cache_info().currsize}
        with warnings.catch_warnings(record=True) as caught:
            bayesglm.precompile()
        before, load = signatures(), bayesglm.datasets.load
        assert all(before.values()) and not caught, (before, caught)
        slab = bayesglm.priors.SpikeSlab(1, lower=0, intercept_sd=9, sigma0=1, nu=1)
        for formula, name, options in [
            ("ozone ~ (.)^2", "ozone", {"family": "poisson"}),
            ("y ~ .", "uscrime", {"prior": "pcep", "max_terms": 4}),
            ("y ~ .", "uscrime", {"scale": 9, "method": "mcmc"}),
            ("y ~ .", "hald", {"prior": "lori"}),
            ("y ~ .", "hald", {"prior": slab}),
            ("y ~ .", "hald", {"prior": "maruyama-george", "method": "mcmc"}),
            ("low ~ C(ptl) + age", "birthwt", {"family": "probit", "prior": "eb-global"}),
            ("low ~ C(ptl)", "birthwt", {"family": "logistic", "intercept_prior": "flat"}),
            ("y ~ 0 + .", "seizures", {"family": "negative-binomial", "method": "mcmc"}),
            ("y ~ Ed + M", "uscrime", {"family": "inverse-gaussian", "prior": "bic"}),
            ("Surv(time, death) ~ age + strata(sex)", "pbc", {"family": "cox", "method": "mcmc"}),
            ("type ~ .", "pima", {"family": "binomial", "always": ["age"], "method": "mcmc"}),
        ]:
            res = bayesglm.select(formula, load(name), **options)
            res.summary(), res.get_prediction(load(name)[:1]).summary_frame()
            res.submodel("predictive").predict()
        assert signatures() == before, (before, signatures())
        print(len(compiled(metropolis.advance).signatures))
    """
    assert run(code).stdout.split() == ["1"]
