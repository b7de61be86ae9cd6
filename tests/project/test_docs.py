"""Every Python example in the manual runs, and so does every study, in its quick mode."""

import doctest
import itertools
import os
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import bayesglm.model

ROOT = Path(__file__).parents[2]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.name: EXAMPLE.findall(page.read_text(encoding="utf-8"))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def python(*arguments, cwd):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", [name for name, examples in PAGES.items() if examples])
def test_examples(page, tmp_path, monkeypatch):
    """They give no warning either. The README's, and any that start processes, run as scripts."""
    code = "\n".join(PAGES[page])
    (tmp_path / "page.py").write_text(code, encoding="utf-8")
    if page == "README.md" or "__main__" in code:
        assert "page.py" not in python("page.py", cwd=tmp_path).stderr
        return
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runpy.run_path("page.py", run_name="__main__")
    pyplot.close("all")
    assert not [str(own.message) for own in caught if own.filename.endswith("page.py")]


def test_docstring_examples():
    assert tuple(doctest.testmod(bayesglm.model)) == (0, 2)


@pytest.fixture(scope="module")
def studies():
    """Run the studies, and give each table as a frame of text, under its title."""
    blocks = python("-m", "benchmarks.studies", "--quick", cwd=ROOT).stdout.strip().split("\n\n")
    tables = []
    for title, block in itertools.pairwise(blocks):
        if block.startswith("|"):
            header, _, *rows = (line[2:-2].split(" | ") for line in block.splitlines())
            tables.append((title, pd.DataFrame(rows, columns=header)))
    return tables


def test_studies_in_quick_mode(studies):
    def table(start):
        return next(frame for title, frame in studies if title.startswith(start))

    def ours(cells):
        return np.array([float(re.match(r"[\d.]+", cell)[0]) for cell in np.ravel(cells)])

    assert len(studies) == 38
    for title, frame in studies:
        assert len(frame) and not re.search(r"\b(nan|inf|None)\b", frame.to_csv()), title

    # Fouskakis and Ntzoufras's table 3, whose rows 4 and 5 are swapped under g = n.
    odds = table("Odds of PCEP")
    assert_allclose(ours(odds.PCEP[:5]), [1, 1.25, 1.40, 1.56, 2.07], atol=0.011)
    assert_allclose(ours(odds["g = n"][[1, 3, 5, 6]]), [1.03, 1.52, 6.88, 2.87], atol=0.011)
    assert_allclose(ours(odds.BIC[[1, 3, 6]]), [0.76, 1.61, 4.39], atol=0.011)
    # The rest have two runs each, so only gross faults can show. The full least-squares fit
    # would lose 16, and Liang et al. print an RMSE of 4.4.
    losses = ours(table("Squared error of the model average").iloc[:, 3:])
    assert 1 < losses.min() and losses.max() < 16
    assert ours(table("The best ozone model").RMSE) == pytest.approx(4.4, abs=0.6)
    for family in ("binomial", "poisson"):
        chosen = table(f"{family}: true model chosen").set_index("truth")
        assert not ours(chosen.Jeffreys["null"]).any()  # It has no base model.
        assert ours(chosen.loc[["null", "sparse"], ["CH-g", "BIC"]]).mean() > 70
    assert ours(table("The true model's rank, ")["effects found"]) == pytest.approx(3.5, abs=1)
    ours_lasso_full = ours(table("Mean loss over").iloc[0, 3:])
    assert ours_lasso_full.max() < 0.169  # The variance of the log crime rate.
    assert ours(table("Credible sets")["right, %"]) >= 50
    assert ours(table("Largest error of Laplace").inclusion).max() < 0.02
    assert ours(table("Sampling against")["RMS of z"]) == pytest.approx(1, abs=0.5)
