"""Frames and responses as users have them."""

import io
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, notes, simulated
from statsmodels.tools.sm_exceptions import (
    DomainWarning,
    ModelWarning,
    SpecificationWarning,
    ValueWarning,
)

from bayesglm import BayesGLM, datasets, select

FORMULA = "y ~ a + C(i) + flag + f"


@pytest.fixture
def data():
    frame = simulated()
    return pd.DataFrame(
        {
            "y": frame.y,
            "a": (frame.a * 8).round() / 8,
            "i": np.resize([4, 1, 2, 2], 80),
            "flag": frame.b > 0,
            "f": frame.f,
        }
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"a": "float32", "i": "float32", "f": "category"}),
        lambda d: d.assign(a=d.a.map(Decimal)),
        lambda d: d.astype({"f": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: d.set_axis([7, 3] * 40),
        lambda d: d.set_index([d.f.rename("g"), d.i.rename("j")]),
    ],
)
def test_kinds_of_frame(convert, data):
    res, want = select(FORMULA, convert(data)), select(FORMULA, data)
    assert_same(res, want)
    assert res.params.index.equals(want.params.index)
    np.testing.assert_allclose(res.predict(convert(data)), want.fittedvalues)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object"])
def test_pandas_na(backend, data):
    gappy = (
        data.astype(object) if backend == "object" else data.convert_dtypes(dtype_backend=backend)
    )
    for row, name in enumerate(data):
        gappy.loc[row, name] = pd.NA
    assert_same(select(FORMULA, gappy), select(FORMULA, data[5:]))


def test_weights_are_matched_by_index(data):
    weights = pd.Series(np.linspace(1, 3, 80))
    want = select(FORMULA, data, var_weights=weights.to_numpy())
    assert_same(select(FORMULA, data, var_weights=weights[::-1]), want)
    for wrong in (weights[1:], weights.set_axis(range(1, 81))):
        with pytest.raises(ValueError, match="index of var_weights"):
            select(FORMULA, data, var_weights=wrong)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda a: a.astype(str),
        lambda a: a.astype(str).str.replace(".", ","),
        lambda a: a.astype(str) + "%",
        lambda a: "$" + a.abs().astype(str),
        *(lambda a, m=m: a.astype(object).where(a.index != 7, m) for m in ("n/a", ".", "?")),
        lambda a: (a > 0).astype(int).astype(str).where(a.index != 7, "?"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ np.exp(a)", "a ~ y"])
def test_numbers_held_as_text(spoil, formula, data):
    with pytest.raises(ValueError, match=r"'a' looks numeric.*C\(a\)"):
        select(formula, data.assign(a=spoil(data.a)))


def test_a_declared_factor_may_look_numeric(data):
    want = select("y ~ C(i)", data)
    assert_same(select("y ~ C(i)", data.astype({"i": str})), want)
    assert_same(select("y ~ i", data.astype({"i": str}).astype({"i": "category"})), want)


@pytest.mark.parametrize(("level", "message"), [("U ", "'U ', 'u'"), ("?", "missing value")])
def test_suspect_levels(level, message, data):
    data.loc[:3, "f"] = level
    with pytest.warns(ValueWarning, match=message):
        select(FORMULA, data)


@pytest.mark.parametrize(
    "column",
    [
        pd.date_range("2020", periods=80),
        pd.date_range("2020", periods=80, tz="UTC"),
        pd.date_range("2020", periods=80).date,
        pd.period_range("2020", periods=80),
        ["2020-01-05", "2021-03-04"] * 40,
        [f"id{i}" for i in range(80)],
    ],
)
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("flag", "binomial")])
def test_dates_and_identifiers(column, response, family, data):
    with pytest.raises(ValueError, match=r"\. - when"):
        select(f"{response} ~ .", data.assign(when=column), family)
    assert "when" not in select(f"{response} ~ . - when", data.assign(when=column), family).params


def test_a_saved_index(data):
    with pytest.warns(SpecificationWarning, match="saved index"):
        select("y ~ .", pd.read_csv(io.StringIO(data.to_csv())))


def test_rows_with_missing_values_are_dropped_first(data):
    data = data.assign(w=1.0, o=0.0, unused=np.nan)
    data.loc[0, "a"] = data.loc[1, "w"] = data.loc[2, "o"] = data.loc[3, "y"] = np.nan
    data.loc[0, "f"], data.loc[4, ["w", "f"]] = "only here", (0, "weightless")
    before, formula = data.copy(), "y ~ bs(a, df=4) + center(i):f + scale(np.exp(a))"
    res = select(formula, data, var_weights="w", offset="o")
    assert_same(res, select(formula, data[5:]))
    assert "Rows dropped: 4" in notes(res) and "Rows of weight 0: 1" in notes(res)
    assert res.nobs == 75 and res.fittedvalues.index.equals(data.index[5:])
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(ValueError, match="missing values, in 'y', 'a'"):
        select(formula, data, missing="raise")


def test_the_frame_and_the_result_are_independent(data):
    def vandal(x):
        x[:] = x * 2
        return x

    before = data.copy()
    res = select("y ~ vandal(a) + a:i", data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "a"] = 0.0
    np.testing.assert_allclose(res.fittedvalues, res.predict(before))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(a=np.nan), "'a' is empty"),
        (lambda d: d.assign(a=None), "'a' is empty"),
        (lambda d: d.assign(a=d.a[:40], y=d.y[40:]), "No row is complete"),
        (lambda d: d.assign(a=d.a.where(d.index != 9, np.inf)), "'a' is infinite.* index 9"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(y=2.5), "constant"),
        (lambda d: d.assign(y=d.f), "needs numbers"),
    ],
)
def test_unusable_data(change, message, data):
    with pytest.raises(ValueError, match=message):
        select(FORMULA, change(data))


def test_unused_levels_and_constant_columns(data):
    want = select("y ~ a + f", data)
    assert_same(select("y ~ a + f", data.assign(f=pd.Categorical(data.f, list("tuvw")))), want)
    with pytest.warns(SpecificationWarning, match="'one', 'same', 'a:one'") as caught:
        assert_same(select("y ~ a + f + one + same + a:one", data.assign(one=3, same="x")), want)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda d: d.to_csv(index=False, sep=";", decimal=","), "sep=';'"),
        (lambda d: d.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (lambda d: "Births,,,\n" + d.to_csv(index=False), "title above"),
        (lambda d: d.rename(columns=str.upper).to_csv(index=False), None),
        (lambda d: d.rename(columns=" {} ".format).to_csv(index=False), None),
        (lambda d: d.to_csv(index=False).replace(",19,", ",#VALUE!,"), "'age' looks numeric"),
        (lambda d: d.to_csv(index=False) * 2, "looks numeric"),
        (lambda d: "\ufeff" + d.to_csv(index=False, lineterminator="\r\n"), None),
        (lambda d: d.to_csv(index=False).replace("\n", "\n,,,\n\n"), None),
        (lambda d: d.to_csv(index=False) + "1,#N/A,100,1\n", None),
    ],
)
def test_files_as_people_save_them(save, message, birthwt):
    clean = birthwt[["low", "age", "lwt", "smoke"]]
    read = pd.read_csv(io.BytesIO(save(clean).encode()))
    if message is None:
        assert_same(select("low ~ .", read, "binomial"), select("low ~ .", clean, "binomial"))
    else:
        with pytest.raises(ValueError, match=message):
            select("low ~ .", read, "binomial")


@pytest.mark.parametrize(
    ("recode", "success"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: y.map({0: "no", 1: "Yes"}), "Yes"),
        (lambda y: pd.Categorical(y.map({0: "no", 1: "yes"}), ["yes", "no"]), "yes"),
        (lambda y: pd.Categorical(y, [1, 0]), "1"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "ill"]), "ill"),
    ],
)
def test_binary_responses(recode, success):
    data = simulated("binomial")
    res = select("y ~ .", data.assign(y=recode(data.y)), "logistic")
    assert_same(res, select("y ~ .", data, "binomial"))
    assert f"Success: {success} " in notes(res) and res.params["a"] > 0


def test_two_other_words():
    data = simulated("binomial")
    words = data.assign(y=data.y.map({1: "case", 0: "control"}))
    with pytest.warns(SpecificationWarning, match="""'control' is taken.*I\\(y == "case"\\)"""):
        assert_same(select("y ~ .", words, "binomial"), select("I(1 - y) ~ .", data, "binomial"))
    assert_same(select('I(y == "case") ~ .', words, "binomial"), select("y ~ .", data, "binomial"))


@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_grouped_binomial_data(family):
    rows = simulated("binomial", n=300).round()[["y", "a", "b", "f"]]
    cells = rows.groupby(["a", "b", "f"], as_index=False).y.agg(s="sum", n="size")
    cells = pd.concat([cells, cells.head(1).assign(s=0, n=0)]).assign(m=lambda d: d.n - d.s)
    counts = rows.value_counts().rename("w").reset_index()
    right, options = "center(a)*b + f + center(np.abs(b)):f", {"family": family, "always": ["f"]}
    want = select("y ~ " + right, rows, **options)
    for res in (
        select("s + m ~ " + right, cells, **options),
        select("cbind(s, n - s) ~ " + right, cells, **options),
        select("I(s / n) ~ " + right, cells, var_weights="n", **options),
        select("y ~ " + right, counts, freq_weights="w", **options),
    ):
        assert_same(res, want, 1e-7)
        assert res.nobs == 300
    pair = BayesGLM(cells[["s", "m"]].to_numpy(), cells[["a", "b"]].to_numpy(), family).fit()
    assert_same(pair, select("y ~ a + b", rows, family), 1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("f ~ a", {"family": "binomial"}, "two distinct levels"),
        ("i ~ a", {"family": "binomial"}, r"\[0, 1\]"),
        ("I(-i) ~ a", {"family": "poisson"}, "negative"),
        ("I(0 * i) ~ a", {"family": "poisson"}, "constant"),
        ("I(i > 0) ~ a", {"family": "binomial"}, "constant"),
        ("y ~ i", {"freq_weights": "a"}, "freq_weights must be zero or more"),
        ("i ~ a", {"family": "poisson", "exposure": "flag"}, "exposure must be positive"),
    ],
)
def test_impossible_responses(formula, options, message, data):
    with pytest.raises(ValueError, match=message):
        select(formula, data, **options)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_that_are_not_whole(family, data):
    with pytest.warns(DomainWarning, match="not whole"):
        select("I(i / 4.5) ~ a", data, family)


def test_overdispersion():
    data = simulated("poisson").assign(y=lambda frame: 10 * frame.y)
    with pytest.warns(ModelWarning, match="overstated"):
        res = select("y ~ a + b", data, "poisson")
    fit = (
        select("y ~ a + b", data.assign(y=data.y // 10), "poisson")
        .submodel(res.best_model)
        .to_statsmodels()
    )
    assert f"Dispersion: {10 * fit.pearson_chi2 / fit.df_resid:.3g} " in notes(res)


@pytest.mark.parametrize(
    "name", [path.stem for path in sorted(Path(datasets.__file__).parent.glob("*.csv"))]
)
def test_bundled_data_state_their_source_and_its_terms(name):
    attrs = datasets.load(name).attrs
    package = attrs["credit"].split()[-1]
    licences = {"MASS": "GPL-2 or GPL-3", "gss": "GPL-2 or later", "survival": "LGPL-2 or later"}
    licence = (
        licences | {"faraway": "MIT", "lme4": "GPL-2 or later", "ordinal": "GPL-2 or later"}
    )[package]
    assert attrs["terms"].endswith(f"{package}, whose licence is {licence}")
