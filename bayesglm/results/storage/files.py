"""Save an analysis, and load one in any format."""

from __future__ import annotations

import os
import secrets
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._messages import Notice
from ..._records import check_array, check_texts, require
from ...design.design import Design, LostResponseCode
from ...design.expressions.allow_list import Untrusted, external_names, look_up, trusted
from ...design.source import Source
from ...families import Family, family_from
from ...numerics.linalg import ALIAS_TOLERANCE
from ...posterior import Completions, Posterior
from ...problem import Choices, Decisions, build_problem
from ...search.run import Options
from ...space.model_prior import without_functions
from ..analysis import Analysis
from ..diagnostics.findings import Findings
from . import archive, design_record, format1, schema
from .checks import check_method, check_posterior
from .values import is_storable

FORMAT = 9
#: Formats 1 and 2 do not record a method, as there was only this one.
_FIRST_METHOD: dict[str, Any] = {"information": "model", "corrects_skew": False}


class _Refusal(ValueError):
    """The file is valid, but cannot be opened as asked."""


def _described(
    prior: Any, classes: schema.Classes, namespace: dict[str, Any]
) -> dict[str, Any] | None:
    """Give a prior's class and arguments. A function is put in `namespace`, and saved by name."""
    if prior is None:
        return None
    if not (found := [name for name, (kind, _) in classes.items() if kind is type(prior)]):
        raise ValueError(f"{type(prior).__name__} is not one of bayesglm's priors")
    arguments = classes[found[0]][1].write(prior)
    for key, value in arguments.items():
        if callable(value):
            name = getattr(value, "__name__", key)
            arguments[key] = name if name.isidentifier() and name not in namespace else key
            namespace[arguments[key]] = value
    return {"class": found[0], "arguments": arguments}


def _rebuilt(described: Any, classes: schema.Classes, namespace: Mapping[str, Any]) -> Any:
    if described is None:
        return None
    kind, record = classes[described["class"]]
    arguments = record.read(described["arguments"])
    if name := arguments.get("log_density"):
        arguments["log_density"] = namespace.get(name, namespace.get("log_density"))
        if arguments["log_density"] is None:
            key = name if name.isidentifier() else "log_density"
            raise _Refusal(f"its prior uses your own density. Pass namespace={{{key!r}: ...}}.")
    return kind(**arguments)


def _state(analysis: Analysis) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give the content of the file, and the namespace that opens it."""
    problem, design, found = analysis.problem, analysis.design, analysis.findings
    variables, built = design.source.variables, design_record.record_of(design)
    constants = {name: value for name, value in variables.items() if is_storable(value)}
    functions = [name for name in variables if name not in constants]
    used = external_names(design_record.every_factor(built), constants, functions)
    namespace = {name: look_up(name, {"np": np, **variables}) for name in used}
    completions = analysis.posterior.completions
    family, chosen, model_prior = design.family, problem.choices, problem.choices.model_prior
    model_prior = model_prior and without_functions(model_prior, problem.space)
    choices = schema.CHOICES.write(chosen) | {
        "family": [family.name, family.link.name, family.arguments],
        "prior": _described(chosen.prior, schema.PRIORS, namespace),
        "model_prior": _described(model_prior, schema.MODEL_PRIORS, namespace),
    }
    return {
        "format": FORMAT,
        "source": schema.SOURCE.write(replace(design.source, variables=constants)),
        "functions": functions,
        "design": built | {"free": problem.terms.free_labels},
        "choices": choices,
        "method": {
            "information": problem.information,
            "corrects_skew": analysis.corrects_skew,
            "scale": problem.regression.scale,
            "alias_tolerance": problem.regression.tolerance,
            "inestimable": problem.terms.inestimable,
        },
        "options": schema.OPTIONS.write(analysis.options),
        "posterior": schema.POSTERIOR.write(analysis.posterior)
        | {"completions": completions and schema.COMPLETIONS.write(completions)},
        "findings": schema.FINDINGS.write(found)
        | {"notices": [notice.text for notice in found.notices]},
    }, namespace


def save(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        folder = str(target.parent)
        raise FileNotFoundError(f"The folder {folder!r} does not exist. Create it first.")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "x+b") as file:
            _write_and_reopen(analysis, file)
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _write_and_reopen(analysis: Analysis, file: IO[bytes]) -> None:
    """Write the file and read it back, so that a failure shows while the result still exists."""
    try:
        state, namespace = _state(analysis)
        archive.write(file, state)
        file.flush()
        _read(file, namespace)
    except (MemoryError, OSError):
        raise
    except Exception as error:
        raise ValueError(
            f"This result could not be loaded again, so it was not saved: {str(error).rstrip('.')}."
            " Move an expression that caused this into a function or a column, or convert labels "
            "that caused it to text, and fit again. Or save the result with pickle."
        ) from error


def load(path: str | os.PathLike[str], namespace: Mapping[str, Any] | None) -> Analysis:
    if not isinstance(namespace, Mapping | None):
        raise TypeError(f"namespace must be a dict of names to functions; got {namespace!r}.")
    with open(os.path.expanduser(path), "rb") as file:
        try:
            return _read(file, namespace or {})
        except MemoryError:
            raise  # Array sizes were checked against the file's, so memory really is short.
        except (_Refusal, Untrusted) as error:
            raise ValueError(f"Cannot load {os.fspath(path)!r}: {error}") from None
        except Exception as error:
            raise ValueError(
                f"Cannot load {os.fspath(path)!r}: it is truncated, damaged, edited or not a saved "
                f"bayesglm result ({error}). Restore it from a copy, or fit and save again."
            ) from error


def _read(file: IO[bytes], namespace: Mapping[str, Any]) -> Analysis:
    stored = archive.Archive(file)
    if (version := stored["format"]) > FORMAT:
        raise _Refusal(
            f"it has format version {version}, from a newer bayesglm, and this one reads up to "
            f"{FORMAT}. Upgrade bayesglm."
        )
    require(version in range(1, FORMAT + 1), f"there is no format {version}")
    choices = _choices(stored["choices"], version, namespace)
    method = stored["method"] if version > 2 else _FIRST_METHOD
    check_method(method, choices)
    saved, found = stored["design"], schema.FINDINGS.read(stored["findings"])
    design = _design(stored, saved, choices.family, namespace)
    if version == 1:
        found["separated"] = [format1.tidy(name) for name in found["separated"]]
    problem = build_problem(design, choices, _decisions(method, choices, design))
    posterior = _posterior(stored["posterior"])
    require(saved["free"] == problem.terms.free_labels, "its posterior does not match its terms")
    check_posterior(posterior, problem)
    findings = Findings(**found)._replace(notices=[Notice(text) for text in found["notices"]])
    check_texts("the notes", [*found["notices"], *findings.separated])
    require(isinstance(findings.dispersion, float | None), "the dispersion is not a number")
    options = Options.checked(**schema.OPTIONS.read(stored["options"]))
    if version > 1:
        stored.check_unchanged()
    return Analysis(problem, posterior, options, findings, method["corrects_skew"])


def _posterior(saved: Mapping[str, Any]) -> Posterior:
    kept = schema.POSTERIOR.read(saved)
    if completions := kept.get("completions"):
        kept["completions"] = Completions(**schema.COMPLETIONS.read(completions))
    return Posterior(**kept)


def _choices(saved: Mapping[str, Any], version: int, namespace: Mapping[str, Any]) -> Choices:
    kept = schema.CHOICES.read(saved)
    kept["prior"] = _rebuilt(kept["prior"], schema.PRIORS, namespace)
    kept["model_prior"] = _rebuilt(kept["model_prior"], schema.MODEL_PRIORS, namespace)
    if version > 3:  # Earlier formats store only the family's name.
        kept["family"] = family_from(*kept["family"])
    return Choices.checked(**kept if version > 2 else kept | {"information": "model"})


def _design(
    stored: archive.Archive, saved: Mapping[str, Any], family: Family, namespace: Mapping[str, Any]
) -> Design:
    """Restore the design, once its expressions are known to use only functions that are allowed."""
    source, names = Source(**schema.SOURCE.read(stored["source"])), stored["functions"]
    design_record.check_source(source)
    formula = source.parse() if stored["format"] == 1 else None
    factors = formula.evaluated if formula else design_record.every_factor(saved)
    functions, lost = trusted(external_names(factors, source.variables, names), namespace), None
    try:  # Only log_score needs the response's code, so the file opens without it.
        left = design_record.left_of(saved, source)
        functions = trusted(external_names([*factors, *left], source.variables, names), namespace)
    except (ValueError, SyntaxError, KeyError) as error:
        lost = LostResponseCode(reason=str(error))
    source = replace(source, variables=source.variables | functions)
    if formula:
        return format1.restore(saved, source, family, formula)
    design = design_record.restore(saved, source, family)
    design.left = lost or design_record.response_code(left, design)
    return design


def _decisions(method: Mapping[str, Any], choices: Choices, design: Design) -> Decisions:
    """Before format 6, only exact aliasing counted, and every term outside always= was free."""
    tolerance = method.get("alias_tolerance", np.full(len(design.names), ALIAS_TOLERANCE))
    check_array("the tolerances", tolerance, (len(design.names),), above=0, below=1)
    scale, inestimable = method.get("scale", choices.scale), method.get("inestimable", ())
    return Decisions(method["information"], scale, tolerance, tuple(inestimable))
