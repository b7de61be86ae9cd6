import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import simulated
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

from bayesglm import BayesGLM, select
from bayesglm.design.formula.syntax import parse

ATOMS = ["a", "b", "c", "d", "C(f)", "np.exp(a)", "I(a + b)", "1", "0"]
plain_formulas = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", "*", ":", "/"]), inner).map("".join),
        st.tuples(st.sampled_from(["({})", "({})**2", "({})**3", "(-{})", "(+{})"]), inner).map(
            lambda t: t[0].format(t[1])
        ),
    ),
    max_leaves=8,
)
SCRAPS = [
    *ATOMS,
    *"+-*/:^().`'\"~,=[]{}#\\ \n%$",
    "**",
    "f",
    "y",
    "2",
    "0.5",
    "log(",
    "Q(",
    "lambda",
    "é",
    "offset(",
    "C(",
    "I(",
    "poly(",
    "\0",
]
DATA = simulated(n=30)


@settings(max_examples=500)
@given(plain_formulas)
@example("(-a)")
@example("(-0*a)")
@example("(-(0))")
@example("(-(-1))")
def test_the_parser_agrees_with_patsy(right):
    try:
        theirs = patsy.ModelDesc.from_formula("y ~ " + right).rhs_termlist
    except patsy.PatsyError:
        theirs = None
    try:
        ours = parse("y ~ " + right, list("abcdfy"), [])
    except ValueError as error:
        assert theirs is None or "Two signs" in str(error)
        return
    assert ours.intercept == (patsy.INTERCEPT in theirs)
    assert {frozenset(f.label for f in term) for term in ours.terms} == {
        frozenset(f.name() for f in term.factors) for term in theirs[ours.intercept :]
    }


@settings(max_examples=500)
@given(st.lists(st.sampled_from(SCRAPS), max_size=9).map("".join))
@example("2,()")
def test_any_text_gives_a_model_or_our_own_error(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            BayesGLM.from_formula("y ~ " + text, DATA)
        except ValueError as error:
            frame = error.__traceback__
            while frame.tb_next:
                frame = frame.tb_next
            assert frame.tb_frame.f_globals["__name__"].startswith("bayesglm.")


@st.composite
def frames(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(4, 25))
    x = rng.normal(size=n)
    kinds = {
        "noise": lambda: rng.normal(size=n),
        "copy": lambda: 2 * x,
        "near": lambda: x + 1e-4 * rng.normal(size=n),
        "constant": lambda: np.ones(n),
        "rare": lambda: 1.0 * (np.arange(n) == 0),
        "binary": lambda: rng.integers(2, size=n),
        "huge": lambda: 1e9 * rng.lognormal(size=n),
        "factor": lambda: pd.Categorical(rng.choice(list("pqr"), n)),
    }
    chosen = draw(st.lists(st.sampled_from(list(kinds)), min_size=1, max_size=5))
    family, signal = (
        draw(st.sampled_from(["gaussian", "binomial", "probit", "poisson"])),
        draw(st.sampled_from([0, 1, 30])),
    )
    latent = signal * x + rng.normal(size=n)
    y = {"gaussian": latent, "poisson": rng.poisson(np.exp(latent.clip(-3, 3)))}.get(
        family, latent > np.median(latent)
    )
    return pd.DataFrame({f"x{i}": kinds[kind]() for i, kind in enumerate(chosen)}).assign(
        y=y
    ), family


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@settings(max_examples=150)
@given(frames(), st.sampled_from(["ch-g", "hyper-g", "robust", "eb-local", "bic"]))
def test_probabilities_are_probabilities_in_any_order(case, prior):
    data, family = case
    if data.y.nunique() == 1:
        return
    res = select("y ~ .", data, family, prior=prior)
    other = select("y ~ .", data.iloc[::-1, ::-1], family, prior=prior)
    assert "did not converge" not in str(res.summary())
    assert res.inclusion_probs.between(0, 1).all() and res.top_models(
        32
    ).post_prob.sum() == pytest.approx(1)
    assert np.isfinite([*res.params, *res.bse, *res.fittedvalues]).all()
    assert_allclose(
        other.inclusion_probs[res.inclusion_probs.index], res.inclusion_probs, atol=1e-6
    )
