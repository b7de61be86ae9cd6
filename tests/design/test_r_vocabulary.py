"""R's functions, Python's traps, and the advice that errors give."""

import math  # noqa: F401
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from everyday import assert_same_design, full, table
from helpers import EXPECTED, assert_same, notes
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning, ValueWarning

from bayesglm import select

OLS = sm.OLS.from_formula
FROM_R = pd.read_csv(EXPECTED / "r_terms.csv", keep_default_na=False)
X = [0.3, 1.1, 1.9, 2.2, 3.5, 4.1, 5.6, 6.0, 7.7, 8.4, 9.1, 10]


@pytest.mark.parametrize("term", FROM_R.term.unique())
def test_columns_are_those_of_r(term, recwarn):
    want = FROM_R[FROM_R.term == term]
    res = full("y ~ " + term, {"x": X, "y": np.random.default_rng(0).normal(size=12)})
    columns = want.pivot(index="x", columns="column", values="value")
    found = res.predict({"x": columns.index})
    assert_allclose(found, res.params.iloc[0] + columns @ res.params[1:].to_numpy(), rtol=1e-9)
    assert ["extrapolated" in str(w.message) for w in recwarn] == [True] * term.startswith("bs")
    for name, level in zip(
        res.params.index[1:], want.groupby("column")["level"].first(), strict=True
    ):
        assert name.endswith(f"[T.{level}]".replace(" ", "")) or not level


#: A formula as its writer has it, and the same in patsy, on columns computed by pandas.
SAME = {
    "as.factor(k)": "C(k)",
    'relevel(f, ref="b")': "C(f, Treatment('b'))",
    'relevel(factor(k), ref="2")': "C(k, Treatment(2))",
    "relevel(o, 2)": "C(o, Treatment('mid'))",
    "C(f, contr.sum)": "C(f, Sum)",
    "C(k, contr.treatment(4))": "C(k)",
    "factor(k, ordered=TRUE)": "C(k, Poly)",
    'factor(k, levels=c(3, 2, 1, 0), labels=c("w", "x", "y", "z"))': "C(k, levels=[3, 2, 1, 0])",
    "ifelse(x > 0, z, 0)": "I((x > 0) * z)",
    'ifelse(x > 0, "up", "down")': "I(x > 0)",
    "ifelse(is.na(m), 0, m)": "m.fillna(0)",
    "ifelse(x > 2, NA, x)": "x.where(x <= 2)",
    "I(m.notna() & (m > 0))": "I(m > 0)",
    "log(w, 2) + log(age, base=10)": "np.log2(w) + np.log10(age)",
    "sin(2 * pi * w) + asin(sqrt(w / 5))": "np.sin(2 * np.pi * w) + np.arcsin(np.sqrt(w / 5))",
    "poly(w, 2, raw=T)": "w + I(w**2)",
    "scale(x, center=F, scale=F) + scale(z, center=1, scale=2)": "x + I((z - 1) / 2)",
    "I((age - mean(age)) / sd(age))": "I((age - age.mean()) / age.std())",
    "pmax(age - 65, 0)": "np.maximum(age - 65, 0)",
    "I(f.isin(c('a', 'b')))": "I(f != 'c')",
    "as.numeric(o) + as.character(k)": "I(o.cat.codes + 1) + C(k)",
    "cut(age, c(0, 40, 65, Inf))": "pd.cut(age, [0, 40, 65, 999])",
    "cut(w, c(1.1, 3, 5))": "pd.cut(w, [1.1, 3, 5])",
    "C(age // 20 * 20)": "C(age // 20)",
    "I((date - date.min()).dt.days / 365.25)": "I(np.arange(120) * 10 / 365.25)",
    "C(date.dt.quarter) + I(date >= '2020-03-01')": "C(date.dt.quarter) + I(date >= '2020-03-01')",
    "age.replace(age.max(), np.nan)": "age.mask(age == age.max())",
    "I(x - unit.map(x.groupby(unit).mean()))": "I(x - x.groupby(unit).transform('mean'))",
    "x.groupby(g).rolling(2).mean()": "I((x + x.groupby(g).shift(1)) / 2)",
    "fm.str.startswith('a', na=False)": "I(fm == 'a')",
    "np.log(w).diff() + p.shift(1)": "np.log(w / w.shift(1)) + I(1.0 * p).shift(1)",
}


@pytest.mark.parametrize("term", SAME)
def test_formulas_as_their_writers_mean_them(term):
    data = table()
    assert_same_design(full("y ~ " + term, data), OLS("y ~ " + SAME[term], data).fit())


def test_the_callers_own_names_still_win():
    def cut(values, at):
        return values > at

    T, data = 1, table()  # noqa: F841
    res = select("y ~ cut(x, T) + pi", data.assign(pi=data.z))
    assert_same(res, select("y ~ I(x > 1) + z", data))


def advised(message):
    """Take the code that a message tells the reader to write."""
    return re.search(r"[Ww]rite (.+?)(?:\.?$|\. | for that|, or )", str(message).split("\n")[0])[1]


@pytest.mark.parametrize(
    ("term", "around", "meant"),
    [
        ("I(p + q)", "I({})", "I(1 * p + 1 * q)"),
        ("I(p + (x > 0) + q)", "I({} + q)", "I(1 * p + 1 * (x > 0) + 1 * q)"),
        ("I(p & k == 1)", "I({})", "I(p & (k == 1))"),
        ("C(f, Treatment(1))", "C(f, {})", "C(f, Treatment('b'))"),
        ("log(w)^2", "{}", "I(np.log(w) ** 2)"),
    ],
)
def test_a_trap_that_runs_warns_and_its_advice_works(term, around, meant):
    with pytest.warns(SpecificationWarning) as caught:
        select("y ~ " + term, table())
    assert len(caught) == 1
    assert_same_design(
        full("y ~ " + around.format(advised(caught[0].message)), table()),
        OLS("y ~ " + meant, table()).fit(),
    )


@pytest.mark.parametrize(
    ("term", "around", "meant"),
    [
        ("I(x > 0 & z > 0)", "I({})", "I((x > 0) & (z > 0))"),
        ("I(f == 'a' | f == 'b')", "I({})", "I(f != 'c')"),
        ("I(0 < x < 1)", "I({})", "x.between(0, 1)"),
        ("I(p - q)", "I({})", "I(1 * p - 1 * q)"),
        ("I(~k)", "I(~{})", "I(k == 0)"),
        ("max(x, 0)", "{}", "x.clip(0)"),
        ("poly(x, z, degree=2)", "{}", None),
        ("lag(x)", "{}", "x.shift(1)"),
        ("factor(k, levels=0:3)", "factor(k, levels={})", "C(k)"),
        ("I(kind * 2)", "I({} * 2)", "I(k * 2)"),
        ("log(date)", "{}", "date.dt.year"),
        (
            "relevel(factor(age // 30 * 30), ref=30)",
            "relevel(factor(age // 30 * 30), {})",
            "C(age // 30, Treatment(1))",
        ),
    ],
)
def test_the_advice_in_an_error_works(term, around, meant):
    data = table().assign(kind=lambda d: d.k.astype("category"))
    with pytest.raises(ValueError) as caught:
        select("y ~ " + term, data)
    ours = full("y ~ " + around.format(advised(caught.value)), data)
    theirs = OLS("y ~ " + (meant or "x*z + I(x**2) + I(z**2)"), data).fit()
    assert_allclose(ours.fittedvalues, theirs.fittedvalues)


def scalar(value):
    return 1 if value > 0 else 0


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(f %in% c('a', 'b'))", r"f\.isin\(c\("),
        ("I(!p)", r"I\(~p\)"),
        ("I(x > 0 && p)", "one &"),
        ("I(x > 0 and p)", r"\(a > 0\) & \(b > 0\)"),
        ("I(k in [1, 2])", "isin"),
        ("I(age %/% 10)", "//"),
        ("d$x", "data="),
        ("x \u2212 z", "Write - in"),
        ("x / 1000", r"I\(a / 100\)"),
        ("scale(one)", "one is constant in the rows used"),
        ("pd.cut(w, [2, 3, 4])", "outside the bins"),
        ("f.map({'a': 1, 'b': 2})", "f is 'c', which the mapping lacks"),
        ("log(k)", r"k is 0, which has no log.*log1p\(k\)"),
        ("sqrt(x).shift(1)", "no square root"),
        ("I(x / k)", "There k is 0"),
        ("log(f)", "f holds text"),
        ("log(C(k))", "must be outermost"),
        ("I(o >= 'middle')", "one of its levels: 'low', 'mid', 'high'"),
        ("f.dt.year", "is for dates"),
        ("x.shfit(1)", "Did you mean 'shift'"),
        ("bs(x, dof=4)", "no argument 'dof'"),
        ("scalar(x)", r"x\.map\(scalar\)"),
        ("math.log(w)", r"x\.map\(math\.log\)"),
        ("relevel(factor(k), ref=2)", "as a position"),
        ("y.rolling(3).mean()", "made from the response"),
    ],
)
def test_an_error_names_the_real_cause(term, message):
    with pytest.raises(ValueError, match=message) as caught:
        select("y ~ " + term, table().assign(one=1.0))
    assert "_column_" not in str(caught.value) and "log or root" not in str(caught.value)


def test_text_compared_by_its_alphabet_warns():
    with pytest.warns(SpecificationWarning, match="alphabetical"):
        select("y ~ I(o >= 'low') + I(o >= 'mid')", table().astype({"o": str}))


def test_a_level_that_no_row_has_warns():
    with pytest.warns(SpecificationWarning, match="no row has 'Mid'. Did you mean 'mid'"):
        select("y ~ I(x + (o == 'Mid'))", table())


def test_boundary_knots_inside_the_data_warn():
    with pytest.warns(ValueWarning, match="extrapolated"):
        select("y ~ bs(x, df=4, lower_bound=-1, upper_bound=1)", table().query("abs(x) < 1.2"))


@pytest.mark.parametrize(
    ("formula", "family", "role"),
    [
        ("x ~ z", "gaussian", "freq_weights"),
        ("k ~ z", "poisson", "freq_weights"),
        ("p ~ z", "binomial", "freq_weights"),
        ("p ~ z", "binomial", "var_weights"),
        ("I(1 * p) ~ z", "binomial", "var_weights"),
    ],
)
def test_survey_weights_are_not_silently_counts(formula, family, role):
    data = table().assign(s=lambda d: 1000 * d.w)
    with pytest.warns(
        DomainWarning, match=rf"{role}.*read as counts.*n = {data.s.sum():,.0f}.*by their mean"
    ) as caught:
        select(formula, data, family, **{role: "s"})
    assert len(caught) == 1
    with pytest.warns(DomainWarning):
        res = select(formula, data, family, **{role: data.s / data.s.mean()})
    assert res.nobs == pytest.approx(120) and "by their mean" not in notes(res)
    with pytest.raises(TypeError, match=r"freq_weights counts.*var_weights is"):
        select(formula, data, family, weights="s")
