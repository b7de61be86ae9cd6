"""Work that is too large is refused before it starts, and what is within the limits runs."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, simulated

from bayesglm import BayesGLM, select
from bayesglm.space.count import count_models


def noise(rows, columns):
    values = np.random.default_rng(0).normal(size=(rows, columns + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{j}" for j in range(columns))])


def powers(variables, degree):
    terms = (f"I(x{j}**{d})" for j in range(variables) for d in range(2, degree + 1))
    return "y ~ . + " + " + ".join(terms)


def pairs(variables, most, eligible):
    return sum(
        math.comb(variables, mains) * math.comb(eligible(mains), others)
        for mains in range(most + 1)
        for others in range(most + 1 - mains)
    )


@pytest.mark.parametrize(
    ("formula", "variables", "options", "count"),
    [
        (powers(20, 4), 20, {}, 5**20),
        (powers(27, 2), 27, {}, 3**27),
        ("y ~ (.)^2", 30, {"max_terms": 14}, pairs(30, 14, lambda k: math.comb(k, 2))),
        (
            "y ~ (.)^2",
            30,
            {"max_terms": 9, "heredity": "weak"},
            pairs(30, 9, lambda k: 435 - math.comb(30 - k, 2)),
        ),
    ],
    ids=["quartics", "squares", "strong pairs", "weak pairs"],
)
def test_spaces_too_large_to_count_exactly(formula, variables, options, count):
    model = BayesGLM.from_formula(formula, noise(600, variables), **options)
    estimate, exact = count_models(model._problem.space, math.inf)
    assert estimate == pytest.approx(count, rel=0.3) and not exact
    with pytest.raises(ValueError, match=r"past the limit of 2\^40"):
        model.fit("enumerate")


def test_smaller_spaces_are_counted_exactly():
    for formula, variables, options, count in [
        (powers(7, 4), 7, {}, 5**7),
        ("y ~ (.)^2", 8, {}, pairs(8, 36, lambda k: math.comb(k, 2))),
        ("y ~ (.)^2", 40, {"max_terms": 3}, pairs(40, 3, lambda k: math.comb(k, 2))),
        ("y ~ .", 30, {"max_terms": 2}, 1 + 30 + 435),
    ]:
        space = BayesGLM.from_formula(formula, noise(600, variables), **options)._problem.space
        assert count_models(space, math.inf) == (count, True)


@pytest.mark.parametrize(
    "term",
    [
        "te(cr(x0, df=50), cr(x1, df=50), cr(x2, df=50))",
        "te(cr(x0, df=50), cc(x1, df=50), bs(x2, df=40), constraints='center')",
        "cr(x0, df=50):cr(x1, df=50):cr(x2, df=50)",
        "cr(x0, 50000)",
        "cc(x0, knots=np.linspace(-1, 1, 50000))",
        "bs(x0, degree=200000)",
    ],
)
def test_large_bases_are_refused_before_their_memory_is_taken(term):
    data = noise(5000, 3)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="past the limit"):
            select(f"y ~ {term}", data)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("count", [500, 990])
def test_a_long_sum_in_one_expression(count, tmp_path):
    data, total = simulated(), " + ".join(["a"] * count)
    res = select(f"y ~ I({total}) + I(({total})**2) + b", data)
    assert_same(res, select("y ~ c + I(c**2) + b", data.assign(c=count * data.a)))
    res.save(tmp_path / "fit")
