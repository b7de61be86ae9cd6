"""Imports run one way, however they are spelt."""

import ast
import importlib.util
from pathlib import Path

import pytest

import bayesglm

ROOT = Path(bayesglm.__file__).parent
STAGES = ["_messages", "_compile", "_records", "datasets", "design", "fitting", "priors"]
STAGES += ["model_priors", "space", "scoring", "problem", "posterior", "search", "results", "model"]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"})
}


def imported(module, source):
    """Give the full name of everything that a module imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            origin = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def stage(name):
    """The package itself, and what it exports, come after every stage."""
    own = [*name.split("."), ""][1]
    return STAGES.index(own) if own in STAGES else len(STAGES)


def faults(module, source):
    assert stage(module) < len(STAGES), f"{module} has no stage"
    for name in imported(module, source):
        library = name.split(".")[0]
        if library == "bayesglm" and stage(name) > stage(module):
            yield name
        if library == "patsy" and not module.startswith("bayesglm.design."):
            yield name


@pytest.mark.parametrize("module", MODULES)
def test_imports_run_one_way(module):
    assert not list(faults(module, MODULES[module]))


@pytest.mark.parametrize(
    "source",
    [
        "from ..results import plots",
        "from .. import search",
        "from .. import select",
        "from bayesglm.search.run import Options",
        "from bayesglm import model",
        "import bayesglm.results.plots as plots",
        "import bayesglm",
        "def later():\n    from ..model import select",
        "import patsy.builtins",
        "from patsy import dmatrix",
    ],
)
def test_every_spelling_of_a_wrong_import_is_seen(source):
    assert list(faults("bayesglm.fitting.example", source))
