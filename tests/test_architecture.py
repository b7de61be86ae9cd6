import ast
from pathlib import Path

import pytest

import bayesglm

ROOT = Path(bayesglm.__file__).parent
STAGES = [
    "_messages",
    "_compile",
    "_records",
    "datasets",
    "design",
    "fitting",
    "priors",
    "model_priors",
]
STAGES += ["space", "scoring", "problem", "posterior", "search", "results", "model"]


@pytest.mark.parametrize(
    "path",
    sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}),
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_imports_run_one_way(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                assert STAGES.index(name.split(".")[0]) < STAGES.index(parts[0])
        if isinstance(node, ast.Import) and any("patsy" in alias.name for alias in node.names):
            assert parts[0] == "design"
