"""The saved file: a zip of one JSON document and some .npy arrays. The manual gives its fields.

It holds the rows that the model used, the choices and the posterior. The design is built again
on loading, once its formula has been checked, and must come out as it went in.
"""

from __future__ import annotations

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import model_priors, priors
from .._compile import Array
from .._messages import Notice, listing
from ..design.build import Design
from ..design.source import Source
from ..design.syntax import Formula
from ..design.trust import untrusted_part
from ..posterior import Posterior
from ..problem import Choices, Problem
from ..search.run import Options
from .analysis import Analysis
from .findings import Findings
from .values import Unstorable, decode, encode

FORMAT = 1
_DOCUMENT = "bayesglm.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError)
_DAMAGE += (ValueError, TypeError, LookupError, AttributeError, OverflowError)  # type: ignore[assignment]


class _Refusal(ValueError):
    """The file is sound, but cannot be opened as asked."""


def _fields(record: Any) -> dict[str, Any]:
    return {item.name: getattr(record, item.name) for item in fields(record)}


def _described(prior: Any) -> dict[str, Any] | None:
    if prior is None:
        return None
    arguments = _fields(prior)
    if isinstance(prior, priors.GMixture):
        arguments["log_density"] = getattr(prior.log_density, "__name__", "log_density")
    return {"class": type(prior).__name__, "arguments": arguments}


def _is_storable(value: Any) -> bool:
    try:
        encode(value, [])
    except Unstorable:
        return False
    return True


def _untrusted(formula: Formula, values: Any, own: Any) -> str | None:
    for factor in [*formula.response, *formula.factors, *formula.offsets]:
        if part := untrusted_part(factor, values, own):
            return f"{factor.label!r} uses {part}"
    return None


def _fingerprint(design: Design) -> Array:
    """Sum each column's values and magnitudes, with weights that tell the rows apart."""
    ramp, extra = np.linspace(1, 2, design.rows), [design.response.y, design.offset]
    return np.array([[row @ ramp, np.abs(row) @ ramp] for row in [*design.X, *extra]])


def save(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    problem, design, found = analysis.problem, analysis.problem.design, analysis.findings
    constants = {k: v for k, v in design.source.variables.items() if _is_storable(v)}
    functions = [name for name in design.source.variables if name not in constants]
    if fault := _untrusted(design.formula, constants, [*functions, "np"]):
        raise ValueError(
            f"This result could not be loaded safely, because {fault}. Move that expression into "
            "a function or a column and fit again, or use pickle."
        )
    choices = _fields(problem.choices) | {"family": problem.choices.family.name}
    choices |= {name: _described(choices[name]) for name in ("prior", "model_prior")}
    state = {
        "source": _fields(replace(design.source, variables=constants)),
        "functions": functions,
        "design": {
            "columns": design.names,
            "free": problem.free_labels,
            "sums": _fingerprint(design),
        },
        "choices": choices,
        "options": _fields(analysis.options),
        "posterior": _fields(analysis.posterior),
        "findings": {**found._asdict(), "notices": [notice.text for notice in found.notices]},
    }
    arrays: list[Array] = []
    try:
        document = json.dumps(
            {"format": FORMAT, **{k: encode(v, arrays) for k, v in state.items()}}
        )
    except Unstorable as error:
        raise ValueError(f"A level of type {error} cannot be saved. Convert it to text.") from None

    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {str(target.parent)!r} does not exist. Create it first."
        )
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, document)
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], namespace: Mapping[str, Any] | None) -> Analysis:
    if not isinstance(namespace, Mapping | None):
        raise TypeError(f"namespace must be a dict of names to functions; got {namespace!r}.")
    with open(os.path.expanduser(path), "rb") as file:
        try:
            return _restore(_read(file), namespace or {})
        except _Refusal as error:
            raise ValueError(f"Cannot load {os.fspath(path)!r}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)!r} is truncated, damaged or not a saved bayesglm result "
                f"({error}). Restore it from a copy, or fit and save again."
            ) from error


def _read(file: Any) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        document = json.loads(archive.read(_DOCUMENT))
        if (version := document["format"]) > FORMAT:
            raise _Refusal(
                f"it has format version {version}, from a newer bayesglm, and this one reads up "
                f"to {FORMAT}. Upgrade bayesglm."
            )

        def array(number: int) -> Array:
            with archive.open(f"{number:d}.npy") as member:
                values = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # The checksum is tested at the end.
            return np.ascontiguousarray(values, values.dtype.newbyteorder("="))

        return {name: decode(value, array) for name, value in document.items()}


def _rebuilt(described: Any, module: Any, namespace: Mapping[str, Any]) -> Any:
    if described is None:
        return None
    kind, arguments = (
        {n: getattr(module, n) for n in module.__all__}[described["class"]],
        described["arguments"],
    )
    if kind is priors.GMixture:
        name = arguments["log_density"]
        arguments["log_density"] = namespace.get(name, namespace.get("log_density"))
        if arguments["log_density"] is None:
            key = name if name.isidentifier() else "log_density"
            raise _Refusal(f"its prior has your own density. Pass namespace={{{key!r}: ...}}.")
    return kind(**arguments)


def _restore(state: dict[str, Any], namespace: Mapping[str, Any]) -> Analysis:
    source, functions = Source(**state["source"]), state["functions"]
    if absent := [name for name in functions if name not in namespace]:
        raise _Refusal(
            f"its formula uses your own {listing(absent)}, stored by name only. Pass "
            f"namespace={{{absent[0]!r}: ...}}."
        )
    formula, own = source.parse(), [name for name in [*functions, "np"] if name in namespace]
    if fault := _untrusted(formula, source.variables, own):
        raise _Refusal(
            f"{fault}, and a file's formula may use only its columns, the built-in transforms and "
            "NumPy's element-wise functions. If you trust it, pass that name in namespace=."
        )
    source = replace(source, variables=source.variables | {name: namespace[name] for name in own})
    kept = state["choices"]
    kept["prior"] = _rebuilt(kept["prior"], priors, namespace)
    kept["model_prior"] = _rebuilt(kept["model_prior"], model_priors, namespace)
    choices = Choices.checked(**kept)
    design, saved = Design(source, choices.family.distribution, formula), state["design"]
    if (
        design.names != saved["columns"]
        or (np.abs(_fingerprint(design) - saved["sums"]) > 1e-9 * saved["sums"][:, 1:]).any()
    ):
        raise _Refusal(
            "its formula no longer gives the design that was fitted. Check that each function in "
            "namespace= is the one that was used."
        )
    problem, posterior = Problem(design, choices), Posterior(**state["posterior"])
    _check_shapes(posterior, problem, saved["free"])
    found = state["findings"] | {"notices": [Notice(text) for text in state["findings"]["notices"]]}
    return Analysis(problem, posterior, Options(**state["options"]), Findings(**found))


def _check_shapes(posterior: Posterior, problem: Problem, free: list[str]) -> None:
    """The kernels do not check their indices, so a file's models must be ones of this space."""
    count, width = len(problem.free), len(problem.design.names)
    sound = free == problem.free_labels and posterior.inclusion.shape == (count,)
    sound &= posterior.mean.shape == posterior.variance.shape == (width,)
    sound &= posterior.sample_weights.shape == posterior.sample.shape[:1]
    for models in (posterior.top, posterior.sample):
        sound &= models.dtype == np.uint8 and models.shape[1:] == (count // 8 + 1,)
        sound &= len(models) > 0 and not (models[:, -1] >> count % 8).any()
    if not sound:
        raise ValueError("its posterior does not match its terms")
