"""Columns whose type was chosen by the reader of a file: Stata's, SPSS's, Arrow's or polars'."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, notes
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bayesglm import BayesGLM, select

ORDER = ["low", "mid", "high"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    age, step = rng.integers(18, 90, 400), rng.integers(0, 3, 400)
    y = 0.02 * age + 1.5 * step + rng.normal(size=400)
    dose = pd.Categorical.from_codes(step, ORDER, ordered=True)
    return pd.DataFrame({"age": age, "dose": dose, "y": y})


@pytest.mark.parametrize("labels", [{89: "89 or older"}, {99: "Refused"}])
def test_a_number_with_a_value_label_from_stata(data, labels, tmp_path):
    data.to_stata(tmp_path / "d.dta", write_index=False, value_labels={"age": labels})
    labelled = pd.read_stata(tmp_path / "d.dta")
    with pytest.warns(ValueWarning, match=r"factor of 72 levels.*convert_categoricals=False"):
        select("y ~ age", labelled)
    advised = pd.read_stata(tmp_path / "d.dta", convert_categoricals=False)
    assert_same(select("y ~ age", advised), select("y ~ age", data))
    assert "categorical column of numbers" not in notes(select("y ~ C(age)", labelled))


@pytest.mark.parametrize("labels", [{89.0: "89 or older"}, {}])
def test_a_number_with_a_value_label_from_spss(data, labels):
    """read_spss gives an unordered category of floats, with any label in its value's place."""
    age = [labels.get(value, value) for value in data.age.astype(float)]
    with pytest.warns(ValueWarning, match="factor of 72 levels"):
        select("y ~ age", data.assign(age=pd.Categorical(age)))


def test_codes_that_the_user_made_a_category_need_no_warning(data):
    assert len(select("y ~ age", data.astype({"age": "category"})).params) == 72


@pytest.mark.parametrize("reader", ["parquet", "polars", "polars with arrow types"])
def test_ordered_categories_keep_their_order(data, reader, tmp_path):
    data.to_parquet(tmp_path / "d.parquet")
    polars = pl.read_parquet(tmp_path / "d.parquet").cast({"dose": pl.String})
    polars = polars.cast({"dose": pl.Enum(ORDER)})
    read = {
        "parquet": pd.read_parquet(tmp_path / "d.parquet", dtype_backend="pyarrow"),
        "polars": polars,
        "polars with arrow types": polars.to_pandas(use_pyarrow_extension_array=True),
    }[reader]
    for term in ("dose", "C(dose, Poly)", "I(dose >= 'mid')", "dose.cat.codes"):
        want = smf.ols("y ~ " + term.replace("dose.cat.codes", "I(dose.cat.codes)"), data).fit()
        res = select("y ~ " + term, read, prior="bic")
        assert res.params.to_numpy() == pytest.approx(want.params.to_numpy())
        assert res.predict(read).to_numpy() == pytest.approx(want.fittedvalues.to_numpy())


def test_an_unordered_category_of_polars_does_not_depend_on_the_first_row(data):
    words = np.where(data.y > 2, "well", "ill")
    for rows in (np.argsort(-data.y), np.argsort(data.y)):
        state = pl.Series(words[rows], dtype=pl.Categorical)
        with pytest.warns(SpecificationWarning, match="'well' is taken as the success"):
            res = select("s ~ age", pl.DataFrame({"s": state, "age": data.age[rows]}), "binomial")
        with pytest.warns(SpecificationWarning, match="'well' is taken as the success"):
            BayesGLM(state, data.age[rows].to_numpy(), "binomial")
        assert res.params["age"] > 0


def test_a_response_in_alphabetical_order(data):
    def fit(first, second, left="s", **order):
        state = pd.Categorical(np.where(data.y > 2, second, first), **order)
        return select(f"{left} ~ age", data.assign(s=state), "binomial")

    with pytest.warns(SpecificationWarning, match="'Survived' is taken as the success"):
        want = fit("Died", "Survived")
    for pair in (("N", "Y"), ("neg", "pos"), ("Absent", "Present")):
        assert_same(fit(*pair), want)
    assert_same(fit("Survived", "Died", categories=["Survived", "Died"]), want)
    assert_same(fit("Died", "Survived", "factor(s, levels=c('Died', 'Survived'))"), want)
