"""What a reader sees in the summary and the plots."""

import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import fit, notes, simulated
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesglm import select
from bayesglm.results.report.names import broken, shortened

LONG = "weight_of_the_mother_in_pounds_at_her_last_menstrual_period"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def wide():
    """Seventy terms: a real factor, an idle one, and thirty real columns, some of them weak."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 68))).add_prefix("column")
    levels = rng.integers(20, size=(2, 600))
    y = data.iloc[:, :30] @ np.linspace(0.08, 1, 30) + levels[0] / 2 + rng.normal(size=600)
    factors = {
        name: [f"level{i}" for i in own] for name, own in zip(["real", "idle"], levels, strict=True)
    }
    return select("y ~ .", data.assign(**factors, y=y), seed=0, mcse_tol=0.03)


def rows_of(summary):
    return {row[0].data: [cell.data for cell in row[1:]] for row in summary.tables[1][1:]}


@pytest.mark.parametrize(
    ("family", "heading"),
    [
        ("binomial", "odds ratio"),
        ("poisson", "rate ratio"),
        ("cox", "hazard ratio"),
        ("probit", "exp(coef)"),
    ],
)
def test_the_summary_shows_the_frame(family, heading):
    res, options = fit("d + a + b", simulated(family), family), {"conditional": True, "eform": True}
    summary, frame = res.summary(0.1, sort=True, **options), res.summary_frame(0.1, **options)
    rows = rows_of(summary)
    assert list(rows)[-3:] == list(res.inclusion_probs.sort_values(ascending=False).index)
    assert list(rows_of(res.summary()))[-3:] == ["d", "a", "b"]
    for name, cells in rows.items():
        want = frame.loc[name, ["median", "mean", "sd", "ci_lower", "ci_upper"]].astype(float)
        assert_allclose(np.array(cells[-5:], float), want, rtol=1e-3)
    assert f"{heading}, mean, std dev and the interval are conditional on" in " ".join(
        str(summary).split()
    )
    assert ("it is not a ratio" in " ".join(str(summary).split())) == (family == "probit")


def test_long_names_keep_their_numbers_beside_them():
    data = simulated(n=200).rename(columns={"a": LONG, "f": "region_" + LONG})
    res = select(f"y ~ {LONG} * b + region_{LONG}", data, always=["region_" + LONG])
    lines = res.summary().tables[1].as_text(80).splitlines()
    at = next(i for i, line in enumerate(lines) if line.startswith("weight"))
    assert float(lines[at].split()[1]) == pytest.approx(res.inclusion_probs[LONG], abs=1e-4)
    assert "".join(line.split()[0] for line in lines[at:]).startswith(LONG + "b")
    assert len(next(line for line in lines if line.startswith("  [T.v]")).split()) == 5
    assert max(map(len, lines)) == 80 and f"region_{LONG}[T.v]" in res.summary().as_csv()


@given(st.text("ab_:, [", min_size=1, max_size=80), st.integers(10, 30))
def test_breaking_a_name_loses_nothing(text, width):
    lines = broken(text, width, "    ")
    assert max(map(len, lines)) <= width
    assert "".join(lines).replace(" ", "") == text.replace(" ", "")


def test_shortened_names_stay_distinct():
    names = [f"{LONG}_{i}_{LONG}" for i in range(2)] + [LONG + ":b"]
    assert shortened(names, 40)[:2] == names[:2] and len(shortened(names, 40)[2]) < 40


def test_a_wide_summary_is_ranked_and_shows_how_models_differ(wide):
    chances = [float(cells[0]) for cells in rows_of(wide.summary()).values() if cells[0]]
    assert_allclose(chances, wide.inclusion_probs.nlargest(30), atol=5e-5)
    models = wide.top_models(5).terms
    for row, terms in zip(wide.summary().tables[2][2:], models[1:], strict=True):
        gained, _, lost = row[3].data.partition("without")
        gained, lost = (set(re.findall(r"column\d+|real|idle", own)) for own in (gained, lost))
        assert row[3].data.startswith("model 1 ") and {*models[0], *gained} - lost == set(terms)


def test_a_factor_that_is_out_takes_one_row():
    data = simulated(n=300).assign(g=np.resize(list("klmnopqrstuvwxyz"), 300))
    res = select("y ~ a + g", data)
    assert list(rows_of(res.summary())) == ["Intercept", "a", "g"] and "summary_frame()" in notes(
        res
    )


def test_html_keeps_columns_apart_and_levels_indented_in_any_theme():
    page = select("y ~ a + f", simulated(), always=["f"]).summary().as_html()
    tables = ElementTree.fromstring(f"<div>{page}</div>").findall("table")
    assert len(tables) == 3 and all("margin: 0 0 1" in table.get("style") for table in tables)
    left = {
        cell.text: float(re.search(r"padding: \S+ \S+ \S+ ([\d.]+)em", cell.get("style"))[1])
        for cell in tables[1].iter("td")
    }
    assert left["f[T.v]"] > left["f (vs u)"] == min(left.values()) > 0
    assert set(re.findall(r"(?:color|background): (\w+)", page)) == {"inherit"}


def test_panels_are_shared_among_terms_and_marked_at_zero(wide):
    figure = wide.plot_coefficients()
    titles = [panel.get_title() for panel in figure.axes]
    assert len(titles) == 12 and sum("(one of 19 columns)" in title for title in titles) == 1
    assert figure.get_suptitle().startswith("12 of 106 columns")
    assert all(list(panel.lines[0].get_xdata()) == [0, 0] for panel in figure.axes)


def test_the_map_of_models_has_no_empty_row(wide):
    (ax,) = wide.plot_models(5).axes
    used = set().union(*wide.top_models(5).terms)
    assert {label.get_text() for label in ax.get_yticklabels()} == used
    assert f"none of the other {70 - len(used)} terms" in ax.get_xlabel()


@pytest.mark.parametrize("eform", [False, True])
def test_the_forest_shows_the_frame(eform):
    res, options = select("y ~ a + b + f", simulated("poisson"), "poisson"), {"conditional": True}
    figure, ax = plt.subplots()
    assert res.plot_forest(["f", "a"], ax, alpha=0.2, eform=eform, **options) is figure
    frame = res.summary_frame(0.2, eform=eform, **options).loc[["f[T.v]", "f[T.w]", "a"]]
    assert [label.get_text().split(" (vs u)")[0] for label in ax.get_yticklabels()] == list(
        frame.index
    )
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], frame[["ci_lower", "ci_upper"]]
    )
    assert_allclose(ax.lines[0].get_xdata(), frame["median" if eform else "mean"])
    assert list(ax.lines[1].get_xdata()) == [eform] * 2 and (ax.get_xscale() == "log") == eform
    assert "80% interval, given inclusion" in ax.get_xlabel()


def test_a_wide_forest_says_what_it_leaves_out(wide):
    (ax,) = wide.plot_forest().axes
    assert len(ax.get_yticklabels()) == 40 and "40 of 106 columns" in ax.get_xlabel()
