"""The summary holds any name or number, as text, HTML, LaTeX and CSV."""

import csv
import io

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose

from bayesglm import select


@pytest.mark.parametrize("gap", ["\r", "\n", "\r\n", ";", "; ", ';"', "\t", "\u2028"])
@pytest.mark.parametrize("start", "=+-@")
def test_no_name_starts_a_formula_in_a_spreadsheet(gap, start):
    name = f"a{gap}{start}SUM(1)"
    text = select("y ~ .", simulated().rename(columns={"a": name})).summary().as_csv()
    assert "SUM(1)" in text
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(text.splitlines(), delimiter=delimiter) for cell in row]
        assert not any(cell.strip(' "').startswith(start + "SUM") for cell in cells)


def test_the_summary_holds_tiny_numbers_and_long_names():
    data, long = simulated(), "a_very_long_name_" * 4
    res = select(
        "y ~ (.)^2", data.assign(a=data.a * 1e7).rename(columns={"b": long}), method="mcmc", seed=0
    )
    text = str(res.summary())
    assert max(map(len, text.splitlines())) <= 100 and long in text
    row = next(line for line in text.splitlines() if line.startswith("a "))
    want = [
        res.inclusion_probs["a"],
        res.inclusion_mcse["a"],
        0.5,
        res.params["a"],
        res.bse["a"],
        *res.conf_int().loc["a"],
    ]
    assert_allclose(np.array(row.split()[1:4], float), want[:3], atol=5e-5)
    assert_allclose(np.array(row.split()[4:], float), want[3:], rtol=1e-3)


def test_names_stay_text():
    names = ["<script>", "=1+1", "a,b", "50%_$x$\\"]
    data = simulated().set_axis([*names, "f", "@y"], axis=1).replace({"f": {"w": "$^$<b>"}})
    res = select("`@y` ~ .", data)
    summary = res.summary()
    for page in (summary.as_html(), res._repr_html_(), summary.tables[1].as_html()):
        assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert (
        "a,b" in cells
        and "'=1+1" in cells
        and not any(cell.startswith(("=", "@")) for cell in cells)
    )
    assert r"50\%\_\$x\$\textbackslash{}" in summary.as_latex()
