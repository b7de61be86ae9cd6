"""Expressions are evaluated on every row, and mean on new rows what they did on the fitted ones."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from everyday import CODES, assert_same_design, full, high, hinge, lag, table
from helpers import assert_same, notes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    EstimationWarning,
    ModelWarning,
    ValueWarning,
)

import bayesglm
from bayesglm import select

OLS = sm.OLS.from_formula
FUNCTIONS = {"lag": lag, "high": high, "hinge": hinge, "pd": pd}


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x.shift(1)",
        "y ~ m.shift(2) + x",
        "y.diff() ~ x",
        "y ~ y.shift(1)",
        "y.diff() ~ y.shift(1) + y.diff().shift(1)",
        "y ~ x.rolling(3).mean()",
        "y ~ lag(m) + lag(y)",
        "y ~ C(f.shift(1))",
        "y ~ x.groupby(unit).shift(1)",
        "y ~ m.fillna(0)",
        "y ~ m.fillna(m.median()) + m.isna()",
        'y ~ C(fm.fillna("none"))',
        "y ~ I(x > x.quantile(.9)) + I(k > k.median())",
        "y ~ I(x - x.mean()) + z.rank()",
        "y ~ I(o.cat.codes) + date.dt.year + k.astype(str)",
        "y ~ o.cat.codes + C(code)",
        "y ~ x.where(x < 2) + np.where(p, m, 0)",
    ],
)
def test_the_rows_and_slopes_are_those_of_statsmodels(formula, tmp_path):
    data = table()
    res = full(formula, data)
    assert_same_design(res, OLS(formula, data).fit())
    res.save(tmp_path / "saved")
    for again in (
        res,
        bayesglm.load(tmp_path / "saved", FUNCTIONS),
        pickle.loads(pickle.dumps(res)),
    ):
        assert_allclose(again.predict(data)[res.fittedvalues.index], res.fittedvalues)


def test_a_lag_is_taken_before_rows_are_dropped():
    rng = np.random.default_rng(0)
    x = pd.Series(rng.normal(size=500))
    y = (2 * x.shift(1) + 0.1 * rng.normal(size=500)).mask(rng.random(500) < 0.4)
    with pytest.warns(ValueWarning, match="rows were dropped"):
        res = select("y ~ x.shift(1)", pd.DataFrame({"x": x, "y": y}))
    assert res.params["x.shift(1)"] == pytest.approx(2, abs=0.02)


def test_labels_of_integers_as_text_are_patsys():
    formula = "y ~ k.astype(str) + C(code)"
    assert set(full(formula, table()).params.index) == {
        "Intercept",
        *(f"k.astype(str)[T.{k}]" for k in (1, 2, 3)),
        *(f"C(code)[T.{code}]" for code in CODES[1:]),
    }


@pytest.mark.parametrize(
    "term", ["I(m > 0)", "hinge(m)", "m.isin([0, 1]):x", "high(m)", "fm.astype(str)"]
)
def test_a_missing_value_never_becomes_a_silent_false(term):
    data = table()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # Of a level that never occurs.
        res = select("y ~ " + term, data)
    column = "fm" if "fm" in term else "m"
    assert list(res.fittedvalues.index) == list(data.dropna(subset=["y", column]).index)
    assert res.predict(data).isna().equals(data[column].isna())


@pytest.mark.parametrize("term", ["center({})", "bs({}, df=5)", "scale({})", "poly({}, 2)"])
@pytest.mark.parametrize("inner", ["m.fillna(0)", "x.shift(1)"])
def test_transforms_learn_from_the_rows_that_are_used(term, inner):
    data = table().assign(n=lambda d: 1 + d.k)
    ready = data.assign(v=data.eval(inner, engine="python")).dropna(subset=["v", "y"])
    one, other = (
        full("y ~ " + term.format(v), d, freq_weights="n") for v, d in ((inner, data), ("v", ready))
    )
    assert_allclose(one.params, other.params)


def test_a_function_may_fail_on_rows_that_are_dropped():
    def checked(values):
        if (values == -999).any():
            raise ArithmeticError("a code for missing")
        return values**2

    data = table()
    data.loc[data.y.isna(), "x"] = -999
    want = select("y ~ I(x**2) + log(x + 9)", data.dropna(subset="y"))
    assert_same(select("y ~ checked(x) + log(x + 9)", data), want)


def test_dropped_rows_are_explained():
    data = table().assign(garage=np.where(np.arange(120) < 90, "None", "Brick"))
    assert "6 of 120 rows were dropped for missing values, in 'm' (4), 'y' (2)" in notes(
        select("y ~ m", data)
    )
    text = data[["y", "x", "garage"]].to_csv(index=False)
    with pytest.warns(ModelWarning) as caught:
        select("y ~ .", pd.read_csv(io.StringIO(text)))
    assert "'garage' (90)" in (message := str(caught[0].message))
    assert "keep_default_na=False, na_values=['']" in message
    assert (
        select("y ~ .", pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])).nobs
        == 118
    )


@pytest.mark.parametrize("term", ['I(o >= "mid")', "o.cat.codes", "as.numeric(o)"])
def test_new_columns_take_the_fitted_type(term):
    data = table().assign(y=lambda d: d.y + 10 * (d.o >= "mid"))
    res, top = select("y ~ " + term, data), data[data.o == "high"].dropna()
    want = res.fittedvalues[top.index[0]]
    shuffled = pd.DataFrame({"o": pd.Categorical(["high"], ["high", "low"], ordered=True)})
    for new in ({"o": "high"}, top.iloc[0], top[:1], shuffled, {" O": " high"}):
        assert res.predict(new).iloc[0] == pytest.approx(want) and want > 8
    with pytest.raises(ValueError, match="level 'top'"):
        res.predict({"o": "top"})


@pytest.mark.parametrize(
    ("term", "same", "refused"),
    [
        ("I(~p)", {"p": 1}, {"p": 2}),
        ("I(k == 1)", {"k": pd.Categorical([1])}, {"k": "1"}),
        ('I(f == "a")', {"f": pd.Categorical(["a"])}, {"f": 1}),
        ("date.dt.month", {"date": "2019-01-01"}, {"date": "01/02/2019"}),
        ("C(code)", {"code": int(CODES[1])}, {"code": float(CODES[1])}),
    ],
)
def test_a_new_column_of_another_type_is_converted_or_refused(term, same, refused):
    data = table()
    data.loc[1000, ["p", "k", "f", "code"]] = pd.Series(
        [True, 1, "a", CODES[1]], ["p", "k", "f", "code"], object
    )
    res = select("y ~ " + term, data)
    assert res.predict(same).iloc[0] == pytest.approx(res.fittedvalues[1000])
    with pytest.raises(ValueError, match=f"'{next(iter(refused))}' (held|has integers)"):
        res.predict(refused)


def test_a_summary_keeps_its_fitted_value():
    data = table()
    res, cut = full("y ~ I(x > x.quantile(.9))", data), data.x.quantile(0.9)
    intercept, step = res.params
    assert_allclose(
        res.predict({"x": [cut - 1e-6, cut + 1e-6, 99]}), intercept + np.array([0, step, step])
    )


def test_a_lag_is_predicted_only_from_the_start_of_its_data():
    data = table()
    res = full("y ~ x.shift(1)", data[:100])
    assert_allclose(res.predict(data), res.params.iloc[0] + res.params.iloc[1] * data.x.shift(1))
    with pytest.raises(ValueError, match="depends on which rows"):
        res.predict(data[100:])


TERMS = """x|log(w)|C(k)|f|fm|pm|o|bs(x, df=4)|poly(w, 2)|scale(m)|cut(age, 3)|I(o >= "mid")
    |o.cat.codes|I(x > x.quantile(.9))|I(k > k.median())|I(m - np.mean(m))|m.fillna(0)
    |k.astype(str)|date.dt.year|high(x)|high(k)|hinge(m)|lag(x)|x.shift(1)|np.cumsum(k - 1.5)
    |x.rank()|pd.qcut(w, 3)|pd.cut(w, 2)|x.groupby(g).transform("mean")|ifelse(p, m, 0)
    |k.astype("category").cat.codes|I(x - np.arange(len(x)))|np.roll(x, 1)|I(k / k.max())
    |x.apply(lambda v: v * v)|I(x - k.iloc[0])"""


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@settings(max_examples=200)
@given(
    terms=st.lists(
        st.sampled_from([t.strip() for t in TERMS.split("|")]), min_size=1, max_size=2, unique=True
    ),
    seed=st.integers(0, 20),
    picks=st.lists(st.integers(0, 25), min_size=1, max_size=30),
    form=st.sampled_from(["frame", "dict", "series"]),
)
def test_fitted_rows_get_their_fitted_values_or_an_error(terms, seed, picks, form):
    data = table(40, seed)
    res = full("y ~ " + " + ".join(terms), data)
    want = res.fittedvalues.iloc[picks[:1] if form == "series" else picks]
    rows = data.loc[want.index]
    try:
        found = res.predict(
            {"frame": rows, "dict": rows.to_dict("list"), "series": rows.iloc[0]}[form]
        )
    except ValueError as error:
        pooled = (
            "high",
            "lag",
            "shift",
            "cumsum",
            "rank",
            "pd.",
            "groupby",
            "category",
            "arange",
            "roll",
        )
        assert "depends on which rows" in str(error) and any(
            name in "".join(terms) for name in pooled
        )
    else:
        assert_allclose(found, want, atol=1e-9)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
@settings(max_examples=60)
@given(
    terms=st.lists(
        st.sampled_from(
            ["x", "np.log(w)", "I(z ** 2)", "f", "C(k)", "x:z", "f:w", "g*z", "x.shift(1)"]
        ),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    seed=st.integers(0, 99),
    share=st.sampled_from([0, 0.02, 0.15]),
)
def test_rows_and_columns_with_missing_values_match_statsmodels(terms, seed, share):
    data = table(150, seed)[["y", "x", "z", "w", "k", "f", "g"]]
    data = data.mask(np.random.default_rng(seed).random(data.shape) < share)
    formula = "y ~ " + " + ".join(terms)
    ours, theirs = full(formula, data).to_statsmodels().model, OLS(formula, data)
    names = [name.replace(".0]", "]") for name in theirs.exog_names]
    assert list(ours.data.row_labels) == list(theirs.data.row_labels) and set(
        ours.exog_names
    ) == set(names)
    assert_allclose(pd.DataFrame(ours.exog, columns=ours.exog_names)[names], theirs.exog)


@pytest.mark.parametrize("order", ["abc", "cba"])
@pytest.mark.parametrize("noise", [0, 150])
def test_an_empty_cell_cannot_be_predicted(order, noise):
    data = table().query("f != 'c' or g != 'v'").assign(y=lambda d: d.y + 3 * (d.f + d.g == "bv"))
    more = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), noise)), data.index)
    data = (
        data[["y", "f", "g"]]
        .join(more.add_prefix("n"))
        .astype({"f": pd.CategoricalDtype(list(order))})
    )
    with pytest.warns(CollinearityWarning):
        res = select("y ~ f*g + .", data, seed=0, mcse_tol=0.05)
    new = data[:2].assign(f=["b", "c"], g="v")
    for method in (res.predict, res.get_prediction):
        with pytest.warns(EstimationWarning, match=f"cannot determine.*1 row.*{new.index[1]}"):
            method(new)
    assert res.predict(data).notna().all() and res.submodel(["f", "g"]).predict(new).notna().all()


@pytest.mark.parametrize(
    "term", ["cr(x, df=4)", "cc(x, df=4)", "cr(x, df=3) * g", "bs(x, df=5, include_intercept=True)"]
)
def test_a_spline_that_spans_the_intercept_does_not_warn(term):
    data = table().dropna()
    X = np.asarray(patsy.dmatrix(term, data))
    want = X @ np.linalg.lstsq(X, data.y, rcond=1e-10)[0]
    assert_allclose(full("y ~ " + term, data).predict(data), want, atol=1e-7)
