import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import assert_same, notes, simulated
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bayesglm import BayesGLM, select


@pytest.fixture
def data():
    return simulated()[["a", "b", "c", "y"]].assign(y=lambda frame: np.exp(frame.y / 4))


def terms(formula, data, **options):
    return list(select(formula, data, **options).inclusion_probs.index)


@pytest.mark.parametrize(
    ("formula", "want"),
    [
        ("y ~ .", "a b c"),
        ("y ~ . - a", "b c"),
        ("np.log(y) ~ .", "a b c"),
        ("y ~ (.)^2", "a b c a:b a:c b:c"),
        ("y ~ .^2", "a b c a:b a:c b:c"),
        ("y~.**3-a:b:c", "a b c a:b a:c b:c"),
        ("y ~ (a + b + c)^2", "a b c a:b a:c b:c"),
        ("y ~ .*a", "a b c b:a c:a"),
        ("y ~ (. - a)**2 + a", "b c b:c a"),
        ("y ~ c + a/b", "c a a:b"),
        ("y ~ . + offset(0.5 * a)", "b c"),
        ("y ~ 1 + b:a + a:b + \n b", "b:a b"),
        ("y ~ 0 + a + 1", "a"),
        ("I(y - a) ~ . + a", "b c a"),
    ],
)
def test_terms_come_in_the_order_written(formula, want, data):
    assert terms(formula, data) == want.split()


def test_the_dot_skips_weights_and_leaves_other_dots_alone(data):
    data = data.assign(w=1.0, t=2.0, o=data.a / 9, y=data.y.round(), s=np.resize(["x.y", "."], 80))
    named = {"var_weights": "w", "exposure": data.t, "offset": "o"}
    found = terms("y ~ . - s + I(0.5*np.abs(a)) + I(s == '.')", data, family="poisson", **named)
    assert found == ["a", "b", "c", "I(0.5 * np.abs(a))", "I(s == '.')"]


@pytest.mark.parametrize(
    ("formula", "dtype"), [("I(a^2)", "int64"), ("I(a**2)", "int8"), ("I(-a^2 * -1)", "uint8")]
)
def test_a_square_is_a_square(formula, dtype, data):
    data["a"] = np.arange(80).astype(dtype)
    assert_same(
        select(f"y ~ {formula}", data), select("y ~ s", data.assign(s=np.arange(80.0) ** 2))
    )


def test_a_power_of_one_term_warns(data):
    with pytest.warns(SpecificationWarning, match=r"only a.*I\(a\*\*2\)"):
        assert terms("y ~ a + a^2", data) == ["a"]


def test_functions_from_r_and_from_the_caller(data):
    from math import log  # noqa: F401

    def halve(x):
        return x / divisor

    divisor, scale, data["f"] = 2, 3, np.resize([3, 1, 2], 80)  # noqa: F841
    res = select("a ~ log(y) + sqrt(y) + exp(b) + factor(f) + halve(c) + scale(b)", data)
    plain = data.assign(
        p=np.log(data.y),
        q=data.y**0.5,
        r=np.exp(data.b),
        s=data.c / 2,
        t=(data.b - data.b.mean()) / data.b.std(ddof=0),
    )
    assert_same(res, select("a ~ p + q + r + C(f) + s + t", plain))
    assert "factor(f)[T.2]" in res.params


def test_poly_is_rs(data):
    data = data.head(5).assign(a=[1, 2, 3, 4, 5])
    columns = select("y ~ poly(a, 2)", data).submodel(["poly(a,2)"]).to_statsmodels().model.exog
    assert_allclose(
        columns[:, 1:].T,
        [np.array([-2, -1, 0, 1, 2]) / 10**0.5, np.array([2, -1, -2, -1, 2]) / 14**0.5],
        atol=1e-12,
    )


@pytest.mark.parametrize(
    "right",
    [
        "bs(a, df=5) + cr(b, df=3, constraints='center')",
        "C(f, Sum)*a",
        "f:a + b",
        "C(f, Treatment('v')) + I(a > 0)",
        "C(f, levels=['w', 'u', 'v']):bs(a, df=3)",
        "center(a):standardize(b) + Q('c')",
    ],
)
def test_the_design_is_patsys(right):
    data = simulated()
    res, want = select("y ~ " + right, data), patsy.dmatrix(right, data, return_type="dataframe")
    assert sorted(res.params.index) == sorted(want.columns)
    assert_allclose(res.predict(data.head(7)), want.head(7) @ res.params)


def test_offset_in_the_formula(insurance):
    named = select("Claims ~ .", insurance, "poisson", exposure="Holders")
    inline = select("Claims ~ . + offset(log(Holders))", insurance, "poisson")
    assert_same(named, inline)
    assert_allclose(named.predict(insurance.head()), inline.predict(insurance.head()))


@pytest.mark.parametrize(
    "name",
    [
        "wind speed",
        "Solar.R",
        "a-b",
        "2nd",
        "class",
        "C",
        "Q",
        "np",
        "µg",
        "温度",
        0,
        "a`b",
        "x~1",
        "df",
    ],
)
def test_odd_names(name, data):
    renamed, quoted = data.rename(columns={"a": name}), "`" + str(name).replace("`", "``") + "`"
    res = select("y ~ .", renamed)
    assert list(res.params.index) == ["Intercept", str(name), "b", "c"]
    assert_same(res, select("y ~ .", data))
    res = select(f"y ~ {quoted}*C(b > 0) + np.exp({quoted}) + bs(c, df=3)", renamed, always=[name])
    assert_same(res, select("y ~ a*C(b > 0) + np.exp(a) + bs(c, df=3)", data, always=["a"]))
    assert res.predict(renamed).notna().all()


@pytest.mark.parametrize("name", ["Solar.R", "class", "µg", "lambda"])
def test_names_that_work_bare(name, data):
    assert terms(f"y ~ {name} + I({name}^2)", data.rename(columns={"a": name})) == [
        name,
        f"I({name} ** 2)",
    ]


def test_look_up_ignores_spacing_and_order(data):
    res = select("y ~ a*b + I(a^2)", data)
    assert (
        res.log_bf(["b : a", "I(a**2)"]) == res.log_bf(["a:b", "I(a ** 2)"]) != res.log_bf(["a:b"])
    )


def test_powers_have_parents(data):
    res = select("y ~ I(a**3) + a + I(a**2) + I(a**2):b + b", data, model_prior="uniform")
    assert res.n_models == 10
    assert all("I(a ** 2)" in m and "a" in m for m in res.top_models().terms if "I(a ** 3)" in m)


def test_five_thousand_terms():
    limit, names = sys.getrecursionlimit(), [f"x{i}" for i in range(5000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 5001)), columns=[*names, "y"])
    for right in (".", " + ".join(names)):
        assert terms("y ~ " + right, data, max_terms=0) == names
    assert sys.getrecursionlimit() == limit


def test_a_callers_array_counts_as_a_column(data):
    outside = data.a.where(data.index != 3).to_numpy()  # noqa: F841
    res = select("y ~ outside", data)
    assert_same(res, select("y ~ a", data.drop(3)))
    with pytest.raises(ValueError, match="no column 'outside'"):
        res.predict(data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ aa + b", "no column 'aa'.*Did you mean 'a'"),
        ("y ~ . - bb", "Did you mean 'b'"),
        ("y ~ log(c1)", "Did you mean 'c'"),
        ("y ~ lgo(a)", r"lgo\(\), which is not defined"),
        ("y ~ 0", "no intercept and no terms"),
        ("y ~ a + strata(b)", "pass family='cox'"),
        ("Surv(c, y > 0) ~ a", "belongs to a survival model"),
        ("y ~ a + y", "made from the response"),
        ("log(y) ~ a + I(y**2)", "made from the response"),
        ("a + b", "needs a response"),
        ("~ a", "needs a response"),
        ("y ~ a ~ b", "one ~"),
        ("y ~", "Expected a term"),
        ("y ~ (a + b", "closing bracket"),
        ("y ~ a + b)", "do not match"),
        ("y ~ a b", "backticks"),
        ("y ~ `a", "unmatched"),
        ("y ~ a**0.5", r"I\(a\*\*0.5\)"),
        ("y / a ~ b", r"I\(a / b\)"),
        ("y + a ~ b", "Only family='binomial'"),
        ("y ~ a:offset(b)", "cannot interact"),
        ("y ~ np.mean(a)", "one value for each"),
        ("y ~ I(data.a)", "refers to the data frame"),
        ("y ~ C(a > 0, Treatment('x'))", "reference level"),
        ("y ~ log(a)", r"'log\(a\)' is infinite or undefined"),
    ],
)
def test_bad_formulas(formula, message, data):
    with pytest.raises(ValueError, match=message):
        select(formula, data)


def test_names_that_clash(data):
    with pytest.raises(ValueError, match="2 columns named 'a'"):
        select("y ~ .", data.rename(columns={"b": "a"}))
    with pytest.raises(ValueError, match="both be named 'Intercept'"):
        select("y ~ .", data.rename(columns={"b": "Intercept"}))


@pytest.mark.parametrize("method", ["auto", "mcmc"])
@pytest.mark.parametrize(("formula", "always"), [("y ~ 1", []), ("y ~ a + b", ["a", "b"])])
def test_a_space_of_one_model(formula, always, method, data):
    res = select(formula, data, always=always, method=method)
    assert res.top_models().to_numpy().tolist() == [[(), 0, 0, 1]] and "(base model)" in notes(res)
    assert_allclose(
        res.params,
        np.linalg.lstsq(np.column_stack([np.ones(80), data[always]]), data.y, rcond=None)[0],
    )


def test_arrays(data):
    want, X = select("y ~ .", data), data[["a", "b", "c"]]
    for endog, exog in ((data.y.to_numpy(), X.to_numpy()), (data.y[::-1], X), (list(data.y), X)):
        res = BayesGLM(endog, exog).fit()
        assert_same(res, want)
        assert_allclose(res.predict(X.to_numpy()[0]), want.fittedvalues[0])
    assert list(BayesGLM(data.y.to_numpy(), X.a.to_numpy()).fit().params.index) == [
        "Intercept",
        "x1",
    ]
    with pytest.raises(ValueError, match="contains the response"):
        BayesGLM(data.y, data)
    with pytest.raises(ValueError, match="80 rows but exog has 79"):
        BayesGLM(data.y, X[1:])
