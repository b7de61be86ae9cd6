"""The syntax of random terms, bad input, and the warning of groups that were not declared."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, notes
from mixed_reference import grouped
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning, ValueWarning

import bayesglm
from bayesglm import BayesGLM, select

DATA = grouped().assign(
    row=range(60),
    one=1,
    f=np.resize(list("abc"), 60),
    flag=lambda frame: 1 * (frame.y > 0),
    count=lambda frame: np.exp(frame.y).round(),
    dose=lambda frame: frame.g / 4,
)


@pytest.mark.parametrize(
    ("random", "names"),
    [
        ("(1|g/h)", "sd(1|g:h) sd(1|g)"),
        ("(1 + x | g) + (1 + x | g)", "sd(1|g) sd(x|g) cor(1,x|g)"),
        ("(x - 1 | g) + (1 | C(dose):one)", "sd(x|g) sd(1|C(dose):one)"),
        ("(f || g)", "sd(1|g) sd(f[T.b]|g) sd(f[T.c]|g)"),
        ("(0 + x + w | g) + (1 | g)", "sd(x|g) sd(w|g) sd(1|g) cor(x,w|g)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*into the same groups")
def test_the_names_of_the_parameters(random, names):
    res = select(f"y ~ {random} + x", DATA, prior="bic")
    assert list(res.variance_components().index) == [*names.split(), "sd(Residual)"]


def test_the_dot_leaves_out_a_grouping_but_not_a_slope():
    assert list(select("y ~ . + (x || g)", DATA[["y", "x", "z", "g"]]).inclusion_probs.index) == [
        "x",
        "z",
    ]


@pytest.mark.parametrize(
    "labels",
    [
        lambda g: g.map("{:03}".format),
        lambda g: g.map("id {}".format).astype("category"),
        lambda g: g + 10**17,
        lambda g: pd.Timestamp("2020") + pd.to_timedelta(g, "D"),
    ],
)
def test_any_labels_give_the_same_groups(labels):
    one, other = (
        select("y ~ x + z + (1 | g)", frame) for frame in (DATA, DATA.assign(g=labels(DATA.g)))
    )
    assert_same(one, other)
    assert other.predict(DATA.assign(g=labels(DATA.g))).to_numpy() == pytest.approx(
        one.fittedvalues
    )


def test_a_bar_between_two_booleans_is_still_their_union():
    data = DATA.assign(p=DATA.x > 0.5, q=DATA.w > 0.5)
    for term in ("(p | q)", "(p | (w > 0.5))"):
        assert_same(select(f"y ~ t + {term}", data), select("y ~ t + I(p | q)", data))
    assert "sd(p[T.True]|C(q))" in notes(select("y ~ t + (p || C(q))", data))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | one)", {}, "only one group"),
        ("y ~ x + (1 | row)", {}, "a group for each row"),
        ("count ~ x + (1 | row)", {"family": "negative-binomial"}, "a group for each row"),
        ("flag ~ x + (1 | row)", {"family": "binomial"}, "a group for each row"),
        ("y ~ x + (1 | w)", {}, r"looks continuous.*\(w \| group\)"),
        ("z ~ x + (1 | g)", {}, "constant within each 'g'"),
        ("y ~ x + (one | g)", {}, "constant or infinite"),
        ("y ~ x + (1 | g) + (x | g)", {}, r"in two terms.*\(x \|\| g\)"),
        ("y ~ (x + w + t + z | g)", {}, "15 standard deviations and correlations"),
        ("y ~ x * (1 | g)", {}, "part of an interaction"),
        ("y ~ x - (1 | g)", {}, "cannot be subtracted"),
        ("y ~ x + (0 | g)", {}, "is empty"),
        ("y ~ x + (g | 1)", {}, "comes after the"),
        ("y ~ x + (. | g)", {}, "cannot contain a dot"),
        ("y ~ x + 1 | g", {}, "must be in brackets"),
        ("y ~ x + (1 | gg)", {}, "Did you mean 'g'"),
        ("y ~ x + (y | g)", {}, "made from the response"),
        ("count ~ x + (1 | g)", {"family": "quasipoisson"}, "quasi-likelihood.*negative-binomial"),
        ("flag ~ x + (1 | g)", {"family": "binomial", "scale": 2}, "quasi-likelihood"),
        ("t ~ x + (1 | g)", {"family": "inverse-gaussian"}, "not concave"),
        ("Surv(t, flag) ~ x + (1 | g)", {"family": "cox"}, "frailty"),
        ("y ~ x + (1 | g)", {"information": "model"}, "cannot apply with random effects"),
        *[
            ("y ~ x + (1 | g)", {"prior": name}, "not defined with random")
            for name in ("eb-local", "jeffreys", "pcep", "lori")
        ],
    ],
)
def test_refusals_come_before_fitting(formula, options, message):
    with pytest.raises(ValueError, match=message):
        BayesGLM.from_formula(formula, DATA, **options)


def test_sensitivity_refuses_a_prior_that_the_fit_would():
    with pytest.raises(ValueError, match="not defined with random"):
        select("y ~ x + (1 | g)", DATA).sensitivity(["bic", "eb-global"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("z + (z | g)", "constant in each 'g'"),
        ("C(g) + (1 | g)", "nothing to explain"),
        ("g + (1 | g)", "linear trend in the groups' labels"),
        ("x + (1 | dose)", "looks continuous"),
        ("x + (1 | g/one)", "the same groups"),
    ],
)
def test_doubtful_terms_get_a_warning(terms, message):
    with pytest.warns(SpecificationWarning, match=message):
        BayesGLM.from_formula(f"y ~ {terms}", DATA)


def test_a_row_with_no_group_is_dropped_with_a_warning():
    with pytest.warns(ValueWarning, match="no 'g' is in no group"):
        res = select("y ~ x + (1 | g)", DATA.assign(g=DATA.g.where(DATA.row > 0)))
    assert_same(res, select("y ~ x + (1 | g)", DATA[1:]))


def test_a_group_for_each_row_is_allowed_where_the_variance_is_known():
    res = select("y ~ 1 + (1 | row)", DATA, prior="aic", scale=0.5)
    assert res.variance_components()["mean"]["sd(1|row)"] ** 2 == pytest.approx(
        DATA.y.var(ddof=0) - 0.5, rel=0.01
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.filterwarnings("ignore:The counts")
def test_undeclared_groups_are_named_and_the_advice_ends_the_warning(family):
    data = (
        grouped(family, groups=30, size=20)
        .rename(columns={"g": "school id"})
        .sample(frac=1, random_state=0)
    )
    data.loc[data.index[:7], "x"] = np.nan
    with pytest.warns(
        SpecificationWarning, match=r"groups of 'school id'.*: 'z'. Add \(1 \| `school id`\)"
    ):
        select("y ~ x + z", data, family)
    select("y ~ x + z + (1 | `school id`)", data, family)
    select("y ~ x + w", data, family)  # No term is constant within the groups.


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_independent_rows_get_no_such_warning(family):
    for seed in range(20):  # Unequal groups and variances, and a rare outcome, strain the test.
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"g": rng.geometric(0.1, 400), "lists": [[]] * 400})
        data["z"] = rng.normal(size=data.g.max() + 1)[data.g]
        y = (
            np.exp(data.z) * rng.standard_t(3, 400)
            if family == "gaussian"
            else rng.random(400) < 0.06
        )
        assert "independent" not in notes(select("y ~ z", data.assign(y=y), family))


def test_noise_between_subjects_is_found_only_if_they_are_ignored():
    sleep, passed = bayesglm.datasets.load("sleepstudy"), np.zeros(2)
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=(18, 4)).repeat(10, axis=0)
        data = sleep.join(pd.DataFrame(noise, columns=list("abcd")))
        with pytest.warns(SpecificationWarning, match="'Subject'"):
            plain = select("Reaction ~ . - Subject", data)
        passed += [
            res.inclusion_probs[1:].max() > 0.95
            for res in (plain, select("Reaction ~ . + (1 | Subject)", data))
        ]
    assert passed[0] >= 9 and passed[1] <= 4  # Three sds from 75% and 5%.


def test_groups_that_almost_determine_a_binary_response_give_a_finite_answer_and_a_warning():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 8), "x": rng.normal(size=240)})
    data["y"] = np.where(np.arange(240) == 0, 1, data.g % 2)
    with pytest.warns(EstimationWarning, match="determine the response almost exactly"):
        res = select("y ~ x + (1 | g)", data, "binomial", prior="unit-information")
    assert 0 < res.inclusion_probs["x"] < 0.6 and np.isfinite(res.params).all()
