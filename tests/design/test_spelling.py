"""Names and levels as people save them."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from everyday import table
from helpers import assert_same
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from bayesglm import select

CLEAN = table()[["y", "x", "f", "k", "p", "m", "w"]]
TEXT = CLEAN.to_csv(index=False)
DECOMPOSED = unicodedata.normalize("NFD", "café")


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", ",\n"),
        TEXT.replace("\n", ",,\n"),
        TEXT.replace(",", ", "),
        TEXT.replace(",", ", ").replace("\n", ", \n"),
        CLEAN.to_csv(index=False, na_rep="NA").replace(",", ", "),
        CLEAN.rename(columns=str.upper).to_csv(index=False),
    ],
    ids=range(6),
)
@pytest.mark.parametrize(
    "formula", ["y ~ .", "y ~ . - k + x:f", "y ~ x + C(f, Treatment('b')) + I(p & (m > 0))"]
)
def test_a_file_saved_untidily_gives_the_same(text, formula):
    options = {"var_weights": "w", "always": ["x"]}
    found, want = select(formula, read(text), **options), select(formula, read(TEXT), **options)
    assert_same(found, want)
    assert [n.strip().lower() for n in found.params.index] == [n.lower() for n in want.params.index]
    for res, rows in ((found, read(TEXT)), (want, read(text))):
        assert_allclose(res.predict(rows), want.predict(read(TEXT)))


def test_a_name_is_matched_loosely_only_if_that_is_certain():
    data = CLEAN.rename(columns={"x": "Age", "w": "AGE"})
    with pytest.raises(ValueError, match="no column 'age'"):
        select("y ~ age", data)
    assert_same(select("y ~ AGE", data), select("y ~ w", CLEAN))
    k = 2  # noqa: F841
    assert_same(
        select("y ~ I(x > k)", CLEAN.rename(columns={"k": "K"})), select("y ~ I(x > 2)", CLEAN)
    )


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("plain", "other"),
    [("x", "x "), ("a b", "a\u00a0 b"), ("café", DECOMPOSED), ("AB1", "\uff21\uff22\uff11")],
)
def test_spellings_of_one_level_are_merged(plain, other, dtype):
    clean = CLEAN.assign(f=np.resize([plain, "zz", plain], 120))
    mixed = CLEAN.assign(f=np.resize([plain, "zz", other], 120)).astype({"f": dtype})
    with pytest.warns(ValueWarning, match="were merged") as caught:
        res = select("y ~ f + I(f == other):x".replace("other", f"'{other}'"), mixed)
    assert len(caught) == 1
    assert_same(res, select(f"y ~ f + I(f == '{plain}'):x", clean))
    assert_allclose(res.predict(mixed), res.predict(clean))


def test_a_level_in_the_formula_matches_the_data_s_encoding():
    data = CLEAN.assign(f=np.resize([DECOMPOSED, "tea"], 120))
    assert_same(select("y ~ I(f == 'café')", data), select("y ~ I(f != 'tea')", data))


def test_levels_that_only_look_alike_stay_apart():
    levels = [
        "10²",
        "102",
        "Stage II",
        "Stage III",
        "1.5 mg",
        "15 mg",
        "A+",
        "A-",
        "male",
        "female",
    ]
    data = CLEAN.assign(f=[*levels[::2], *np.resize(levels[1::2], 115)]).dropna(subset="x")
    assert len(select("x ~ f", data).params) == 10


@pytest.mark.parametrize("slip", ["Married.", "Maried", "Marreid", "Marrried"])
def test_a_lone_level_that_nearly_matches_another(slip):
    data = CLEAN.assign(f=[slip, *np.resize(["Married", "Single"], 119)])
    with pytest.warns(ValueWarning, match=f"{slip!r} beside 'Married'") as caught:
        select("x ~ f", data)
    advice = str(caught[0].message).split("apply ")[1].split(" to the")[0]
    assert len(select(f"x ~ f{advice}", data).params) == 2


def test_the_advice_on_levels_that_differ_in_case_works():
    data = CLEAN.assign(f=np.resize(["Male", "male", "female"], 120))
    with pytest.warns(ValueWarning, match=r"\.str\.strip\(\)\.str\.lower\(\)"):
        select("x ~ f", data)
    assert len(select("x ~ f.str.strip().str.lower()", data).params) == 2


@pytest.mark.parametrize("units", ["kg,cm,,,,,", ",cm,,,,,", ",%,,,,,"])
@pytest.mark.parametrize("formula", ["y ~ x + m", "y ~ exp(x) + m"])
def test_a_row_of_units_is_quoted(units, formula):
    text = TEXT.replace("\n", f"\n{units}\n", 1)
    with pytest.raises(ValueError, match=r"such as '(kg|cm|%)' in row 0.*skiprows=\[1\]"):
        select(formula, read(text))
    assert_same(select(formula, read(text, skiprows=[1])), select(formula, CLEAN))
