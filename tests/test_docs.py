"""Every Python example in the manual runs, and so does every study, in its quick mode."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bayesglm.model

ROOT = Path(__file__).parent.parent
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
def test_examples(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(PAGES[page]), encoding="utf-8")
    assert "page.py" not in python("page.py", cwd=tmp_path).stderr  # No warning either.


def test_docstring_examples():
    assert tuple(doctest.testmod(bayesglm.model)) == (0, 2)


def test_studies_in_quick_mode():
    assert python("-m", "benchmarks.studies", "--quick", cwd=ROOT).stdout.count("\n| --- |") == 19
