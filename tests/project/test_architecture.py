"""Imports run one way, however they are spelt, and each stage keeps what it knows to itself."""

import ast
import importlib.util
from pathlib import Path

import pytest

import bayesglm
from bayesglm.families import FAMILIES
from bayesglm.priors._names import NAMED

ROOT = Path(bayesglm.__file__).parent
#: Within each package, a part imports only from itself and those before it.
ORDER = {
    "bayesglm": """_messages _signatures _compile _records datasets numerics families design
        fitting priors model_priors space scoring problem posterior search results model estimators
        precompilation""",
    "bayesglm.search": """schedule cost moments tally exact mcmc independent imputation
        empirical_bayes prior_mass run""",
    "bayesglm.search.mcmc": """errors chains proposals steps known stepper tuning scans best_models
        group normalising missed_modes sampling""",
    "bayesglm.design": """limits data functions formula expressions source incomplete missing gather
        variables encoding random_effects design random_terms spare_groupings build correlation
        precision imputation newdata""",
    "bayesglm.fitting": """statistics batch squares aliasing objective nodes skew base gaussian
        newton contrasts dispersion posterior_mode classes mixed by_name regression quasi""",
    "bayesglm.scoring": "integration scorer",
    "bayesglm.problem": "choices terms models notices problem",
    "bayesglm.results": """report diagnostics mixture imputed_rows prediction tabulated survival
        terms coefficients mixed classes fitted analysis derived chosen_rows effect_sums effects
        one_model summary plots storage members results""",
}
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


def place(name, package):
    """A package itself, and what it exports, come after all its parts."""
    parts, own = ORDER[package].split(), name[len(package) + 1 :].split(".")[0]
    return parts.index(own) if own in parts else len(parts)


def faults(module, source):
    packages = [p for p in ORDER if module.startswith(f"{p}.") and module != f"{p}.__init__"]
    assert all(place(module, p) < len(ORDER[p].split()) for p in packages), f"Place {module}"
    for name in imported(module, source):
        library = name.split(".")[0]
        within = [package for package in packages if f"{name}.".startswith(f"{package}.")]
        if any(place(name, package) > place(module, package) for package in within):
            yield name
        if library in ("numba", "llvmlite") and module.split(".")[1] not in (
            "_compile",
            "numerics",
        ):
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
    assert list(faults("bayesglm.fitting.base", source))


def test_the_groups_within_a_stage_have_an_order_too():
    assert list(faults("bayesglm.design.formula.example", "from ..expressions import steps"))
    assert list(
        faults("bayesglm.fitting.newton.example", "from ..contrasts.fitter import CoxFitter")
    )
    assert list(faults("bayesglm.results.mixture.example", "from ..analysis import Analysis"))
    assert list(faults("bayesglm.search.exact.example", "from ..mcmc.chains import Run"))
    assert not list(faults("bayesglm.search.independent.example", "from ..mcmc.chains import Run"))


def comparisons(source):
    """Give the words in each comparison, and in each test of a class."""
    for node in ast.walk(ast.parse(source)):
        is_test = isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
            "isinstance",
            "issubclass",
        )
        if is_test or isinstance(node, (ast.Compare, ast.Match)):
            for part in ast.walk(node):
                yield getattr(part, "id", None) or getattr(part, "attr", None)
                yield part.value if isinstance(part, ast.Constant) else None


def test_families_and_priors_are_asked_and_never_recognised():
    families = {*FAMILIES, *(type(f).__name__ for f in FAMILIES.values())}
    families |= {f.link.name.upper() for f in FAMILIES.values()}
    priors = {*bayesglm.priors.__all__, *bayesglm.model_priors.__all__, *NAMED, "GPrior", "Mixture"}
    for module, source in MODULES.items():
        stage, words = module.split(".")[1], set(comparisons(source))
        assert stage == "families" or not words & families, module
        assert stage == "priors" or not words & priors, module
    assert {"poisson", "LoRI"} <= set(comparisons("f.name == 'poisson' or isinstance(p, LoRI)"))


def test_private_members_of_priors_are_read_in_one_place():
    owners = bayesglm.priors.CHg(), bayesglm.model_priors.Uniform()
    private = {name for owner in owners for name in dir(owner) if name[0] == "_" != name[1]}
    assert {"_traits", "_curves", "_description"} <= private
    for module, source in MODULES.items():
        read = {
            node.attr
            for node in ast.walk(ast.parse(source))
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self"
        }
        may_read = module.startswith(("bayesglm.priors.", "bayesglm.space.model_prior"))
        assert may_read or not read & private, module
