"""Effect curves, effects at chosen values, and the options of tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import notes, simulated, with_sets
from matplotlib import pyplot
from numpy.testing import assert_allclose

from bayesglm import BayesGLM, datasets, select

DATA = simulated("binomial", 201, effect=1).assign(z=lambda frame: np.exp(frame.b))
STATISTICS = ["mean", "sd", "median", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def res():
    yield select("y ~ a * log(z) + f", DATA, "binomial")
    pyplot.close("all")


def test_an_effect_curve_passes_through_transforms_and_interactions(res):
    (ax,) = res.plot_effect("z", by="f", alpha=0.2).axes
    assert [line.get_label() for line in ax.lines[:3]] == ["f = u", "f = v", "f = w"]
    z, mean = ax.lines[1].get_data()
    assert_allclose([z[0], z[-1]], [DATA.z.min(), DATA.z.max()])
    rows = pd.DataFrame({"z": z, "a": DATA.a.median(), "f": "v"})
    want = res.get_prediction(rows).summary_frame(0.2)
    assert_allclose(mean, want["mean"])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [want.mean_ci_lower.min(), want.mean_ci_upper.max()])


def test_the_effect_of_a_factor_at_chosen_values(res):
    (ax,) = res.plot_effect("f", at={"a": 1, "z": 2}).axes
    assert_allclose(
        ax.lines[0].get_ydata(), res.predict({"f": list("uvw"), "a": [1] * 3, "z": [2] * 3})
    )
    with pytest.raises(ValueError, match="not a column of the data that the predictors use"):
        res.plot_effect("log(z)")
    with pytest.raises(ValueError, match="different columns"):
        res.plot_effect("a", by="a")


def test_effect_curves_of_classes_groups_and_exposures():
    data = with_sets()
    res = select("rating ~ a + f", data, "multinomial")
    panels = res.plot_effect("a", by="f").axes
    assert len(panels) == 3
    assert_allclose(sum(line.get_ydata() for line in panels[2].lines[:4]), 1)
    res = select("rating ~ a + (1 | s)", data, "poisson", exposure=data.stop.to_numpy())
    a, mean = res.plot_effect("a").axes[0].lines[0].get_data()
    exposure = np.full(len(a), data.stop.median())
    assert_allclose(mean, res.predict({"a": a}, exposure=exposure, random=False))
    pyplot.close("all")


def test_survival_curves_end_with_their_stratum(res):
    data = datasets.load("pbc").query("hepato == 0 or time < 3000")
    cox = select("Surv(time, death) ~ age + strata(hepato)", data, "cox")
    for hepato, line in enumerate(cox.plot_survival().axes[0].lines):
        times, survival = line.get_data()
        assert times[-1] == data.time[data.hepato == hepato].max()
        row = {"age": data.age.median(), "hepato": hepato}
        assert_allclose(survival, cox.predict_survival(row, times).iloc[0])
    with pytest.raises(ValueError, match="family='cox'"):
        res.plot_survival()


def test_the_calibration_curve(res):
    fitted, observed = res.plot_diagnostics().axes[2].lines[1].get_data()
    rows = DATA.assign(p=res.fittedvalues)
    want = rows.groupby(pd.qcut(rows.p, 10), observed=True)[["p", "y"]].mean()
    assert_allclose([fitted, observed], want.T)


def test_effects_at_chosen_values(res):
    found = res.get_margeff(at={"a": [0, 1], "f": "v"})
    want = res.get_margeff(DATA.assign(a=1, f="v")).summary_frame()
    assert_allclose(found.summary_frame().loc[1], want)
    text = " ".join(str(found.summary()).split())
    assert "a = 1, z " in text and "Every row has f = v." in text
    with pytest.raises(ValueError, match="at names 'q'"):
        res.get_margeff(at={"q": 1})


@pytest.mark.parametrize("at", ["mean", "median", "zero"])
def test_effects_at_a_typical_row_against_statsmodels(at):
    data = simulated("binomial", 4000)
    res = BayesGLM(data.y, data[["a", "b"]], "binomial", prior="aic").fit().submodel(["a", "b"])
    want = sm.Logit(data.y, sm.add_constant(data[["a", "b"]])).fit(disp=0).get_margeff(at)
    found = res.get_margeff(at).summary_frame()
    assert_allclose([found["mean"], found.sd], [want.margeff, want.margeff_se], rtol=0.02)


@pytest.mark.parametrize("options", [{}, {"eform": True, "conditional": True}])
def test_coefficients_per_sd_are_those_of_scaled_columns(res, options):
    scaled = DATA.assign(a=DATA.a / DATA.a.std(), b=DATA.b / DATA.b.std())
    want = select("y ~ a * b + f", scaled, "binomial").summary_frame(**options)
    found = res.summary_frame(per_sd=True, **options)
    assert_allclose(found[STATISTICS], want[STATISTICS], rtol=1e-5, atol=1e-8)


def test_omitted_terms_and_reference_levels(res):
    assert list(res.summary_frame(omit="f").index) == ["Intercept", "a", "log(z)", "a:log(z)"]
    assert "f (vs u)" in notes(res)
    text = str(res.summary(omit=["f"]))
    assert "(vs u)" not in text and "not in the table: f." in text
    labels = [label.get_text() for label in res.plot_forest(omit="a").axes[0].get_yticklabels()]
    assert labels == ["log(z)", "a:log(z)", "f[T.v] (vs u)", "f[T.w] (vs u)"]
    assert "(vs w)" in notes(select("y ~ C(f, Treatment('w'))", DATA))
    assert "(vs" not in notes(select("y ~ C(f, Sum)", DATA))


def test_the_table(res):
    table = res.table(labels={"a": "Age"})
    ratio = res.summary_frame(conditional=True, eform=True).loc["a"]
    points = 100 * res.get_margeff().summary_frame().loc["a"]
    assert table.loc["Age"].to_dict() == {
        "P(inclusion)": f"{res.inclusion_probs['a']:.2f}",
        "Odds ratio, if included": "{median:.2f} ({ci_lower:.2f}, {ci_upper:.2f})".format(**ratio),
        "Change in risk, points": "{mean:.1f} ({ci_lower:.1f}, {ci_upper:.1f})".format(**points),
    }
    with pytest.raises(ValueError, match="not a row of the table"):
        res.table(labels={"q": "Q"})


def test_a_ratio_near_one_keeps_its_digits():
    res = select("y ~ I(1000 * a)", DATA, "binomial")
    assert res.table().iloc[0, 1].startswith(f"{np.exp(res.param_medians.iloc[1]):.5f} (1.00")


def test_the_table_matches_effects_to_recoded_factors_and_names_its_units():
    data = DATA.assign(k=np.arange(201) % 3 + 1)
    res = select("b ~ a + C(k + 1, Treatment(3))", data, always=["C(k + 1, Treatment(3))"])
    table = res.table(conditional=False, per_sd=True)
    assert table.index[0] == "a, per sd" and table.index[1].endswith("[T.2] (vs 3)")
    assert table["Coefficient"].tolist() == table["Change in the mean"].tolist()


def test_expressions_that_summarise_or_have_gaps():
    data = DATA.assign(c=DATA.c.where(DATA.index % 4 > 0))
    res = select("y ~ I(a - a.mean()) + cut(b, [-9, 0, 9]) + c.fillna(5)", data, "binomial")
    want = res.get_margeff(data.assign(a=1)).summary_frame()
    assert_allclose(res.get_margeff(at={"a": 1}).summary_frame(), want)
    (ax,) = res.plot_effect("a").axes
    a, mean = ax.lines[0].get_data()
    assert_allclose(mean, res.predict(pd.DataFrame({"a": a, **data[["b", "c"]].median()})))
    assert ax.texts[0].get_text() == f"At b = {data.b.median():.4g}, c = {data.c.median():.4g}"
    with pytest.raises(ValueError, match="use by="):
        res.plot_effect("a", at={"b": [0, 1]})


def test_strata_that_are_expressions(res):
    data = datasets.load("pbc")
    cox = select("Surv(time, death) ~ age + strata(age > 60) + strata(sex)", data, "cox")
    line = cox.plot_survival().axes[0].lines[2]
    assert line.get_label() == " age > 60 = True, sex = f"
    ages = data.query("age > 60 and sex == 'f'").age
    row = {"age": np.quantile(ages, 0.5, method="higher"), "sex": "f"}
    assert_allclose(line.get_ydata(), cox.predict_survival(row, line.get_xdata()).iloc[0])
    with pytest.raises(ValueError, match="only defines the strata"):
        cox.plot_effect("sex")
