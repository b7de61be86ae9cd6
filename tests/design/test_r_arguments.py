"""Functions with R's names take R's arguments as R does, or refuse them."""

import numpy as np
import pandas as pd
import patsy
import pytest
from everyday import full
from helpers import EXPECTED
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bayesglm import select

FROM_R = pd.read_csv(EXPECTED / "r_calls.csv", index_col=0)
DATA = pd.DataFrame(
    {
        "a": [0.3, 1.1, 1.9, 2.2, 3.5, 4.1, 5.6, 6, 7.7, 8.4, 9.1, 10],
        "b": [5, -2, 7.5, 1, 0.5, 9, 3, 6.5, -4, 2, 11, 4.25],
        "e": [2, 8, 1, 6, 3, 3.5, 9, 0, 7, 5, 4, 12],
        "k": [0, 1, 2, 0, 1, 2, 2, 1, 0, 0, 1, 1],
        "flag": np.array([1, 0, 0, 1, 1, 0, 1, 0, 0, 0, 1, 1], bool),
        "m": [1, np.nan, 3, 9, np.nan, 2, 8, 4, 6, np.nan, 5, 7],
        "y": np.random.default_rng(0).normal(size=12),
        "f": list("uvw") * 4,
    }
)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("term", FROM_R.index.unique())
def test_the_columns_are_those_of_r(term):
    want = FROM_R.loc[[term]].T.reset_index(drop=True).dropna()
    found = full("y ~ " + term, DATA).to_statsmodels().model.data.orig_exog.iloc[:, 1:]
    assert list(found.index) == list(want.index)
    assert_allclose(found, want, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("factor(k, levels=c(0, 1), labels=c(1, 2))", r"'2 \(not in levels=\)'"),
        ("factor(k, levels=c(0, 1))", "has the level 2"),
        ("factor(k, c(0, 1, 2), c(0, 1, 2), 1)", "takes no exclude"),
        ("factor(m, exclude=NULL)", r"fillna\('missing'\)"),
        ("factor(k, labels='L')", "needs levels="),
        ("factor(k, nmax=3)", "no argument 'nmax'"),
        ("C(f, contr.sum, 1)", "how.many"),
        ("C(f, contr.sum, how.many=1)", "no argument 'how.many'"),
        ("sqrt(a, b)", "takes 1 argument"),
        ("atan(a, b)", "takes 1 argument"),
        ("np.maximum(a, b, e)", r"write pmax\(\)"),
        ("I(a - mean(a, b))", "is trim"),
        ("I(a - median(a, b))", "na.rm must be TRUE or FALSE"),
        ("I(a / sd(a, b))", "na.rm must be TRUE or FALSE"),
        ("I(a * var(cbind(a, b)))", "one column, or two"),
        ("I(a * var(a, b, use='all.obs'))", "no argument 'use'"),
        ("I(a * quantile(a, 0.5, type=10))", "from 1 to 9"),
        ("I(a / sum(a, b))", r"write a \+ b"),
        ("round(a, k)", "one number of digits"),
        ("scale(a, b)", "one number for each column"),
        ("ifelse(f, a, b)", "is text"),
        ("poly(cbind(a, b), 2)", "takes one variable"),
        ("poly(a, 2, coefs=1)", "no argument 'coefs'"),
        ("bs(a, Boundary.knots=3)", "two numbers"),
        ("ns(a, 3, Boundary.knots=range(a))", r"c\(min\(x\), max\(x\)\)"),
        ("cbind(a, second=b)", "Name every column"),
        ("relevel(f)", "one level as ref"),
        ("log(base=2, a)", "must come after"),
        ("MASS::rlm(a)", "other packages"),
    ],
)
def test_what_is_not_supported_is_an_error(term, message):
    with pytest.raises(ValueError, match=message):
        select("y ~ " + term, DATA)


def test_a_value_with_no_label_is_a_new_level_in_new_rows():
    res = select("y ~ factor(k, levels=c(0, 1), labels=c(1, 2))", DATA[DATA.k < 2])
    assert list(res.predict(DATA, unseen="nan").isna()) == list(DATA.k == 2)


def test_patsys_arguments_keep_their_meaning():
    term = "scale(a, center=False, rescale=True, ddof=1) + bs(b, 3, None, 2, False, -5, 12)"
    found = full("y ~ " + term, DATA).to_statsmodels().model.exog
    assert_allclose(found, patsy.dmatrix(term, DATA))


def test_a_tensor_of_plain_columns_is_said_to_be_their_product():
    with pytest.warns(SpecificationWarning, match="only the product"):
        select("y ~ te(a, b)", DATA)


@pytest.mark.parametrize("right", ["a | b", "a | 1", "a | .", "a + k | b + e"])
def test_a_bar_never_suggests_a_factor_of_a_number_or_of_the_dot(right):
    with pytest.raises(ValueError, match=r"pscl.*fixest\), add C\(group\)"):
        select("y ~ " + right, DATA)
