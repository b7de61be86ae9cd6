"""Decide whether a formula that came from a file may be evaluated, and with which functions.

Only what is listed here passes: anything that Python gains later is refused by default.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import reduce
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ..._messages import listing
from ..formula.tokens import Factor, placeholder
from ..functions.transforms import BUILT_IN

TYPES = {"bool": bool, "float": float, "int": int, "str": str}
_BUILT_IN = {*TYPES, "len", "max", "min", "round", "sum"}  # Python's built-in functions.
_SUMMARIES = "count max mean median min std sum var"
#: The methods allowed on a column, or on what these methods return. None takes a file path, a
#: regular expression or the name of another method.
_METHODS = set(
    f"""{_SUMMARIES} abs astype between bfill clip cumsum diff ewm expanding ffill fillna groupby
    isin isna isnull map mask notna notnull pct_change quantile rank rolling round shift values
    where
    cat codes str endswith len lower startswith strip title upper
    dt day day_name dayofweek dayofyear days hour minute month month_name quarter total_seconds
    weekday year""".split()
)
_SYNTAX = (ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.UnaryOp, ast.Compare, ast.BinOp)
_SYNTAX_PARTS = (ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)

_UFUNCS = " ".join(name for name, value in vars(np).items() if isinstance(value, np.ufunc))
_ELEMENTWISE = f"{_UFUNCS} where clip round around isin nan_to_num sinc pi e inf"
#: The NumPy names that any saved formula may use.
_OF_NUMPY = {f"np.{name}" for name in _ELEMENTWISE.split()}
#: The functions that are allowed when the caller passes their whole module in `namespace`. They
#: only compute a result from their arguments.
_HARMLESS = {
    "numpy": f"""{_ELEMENTWISE} array asarray column_stack cumsum digitize float32 float64 int32
        int64 interp max mean median min nanmax nanmean nanmedian nanmin nanstd percentile
        quantile searchsorted select std sum var""",
    "pandas": """Categorical Timedelta Timestamp cut isna isnull notna notnull qcut to_datetime
        to_numeric to_timedelta""",
    "math": "ceil cos exp floor log log10 log1p log2 radians sin sqrt tan",
    "scipy.special": "boxcox boxcox1p erf erfc expit gamma gammaln logit ndtr ndtri xlogy",
    "patsy": "Diff Helmert Poly Sum Treatment",
}


class Untrusted(ValueError):
    """A saved formula uses something that is never allowed, or that the caller has not passed."""


def external_names(
    factors: Iterable[Factor], constants: Collection[str], user_names: Collection[str]
) -> list[str]:
    """List the dotted names in the expressions that start with `np` or one of `user_names`.

    A file stores only the names of the user's functions and modules, so loading must find them
    again. Code that a saved formula may never use raises `Untrusted`.
    """
    roots = {*user_names, "np"}
    return sorted({name for factor in factors for name in _references(factor, constants, roots)})


def _references(
    factor: Factor, constants: Collection[str], roots: Collection[str]
) -> Iterator[str]:
    """Check an expression's syntax, and give its dotted names that start with one of `roots`."""
    columns = {placeholder(i): name for i, name in enumerate(factor.columns)}
    pending: list[ast.AST] = [] if factor.is_column else [factor.tree()]
    while pending:
        node, forbidden = pending.pop(), None
        path = _dotted_parts(node)
        if path and path[0] in roots and not any(part.startswith("_") for part in path[1:]):
            yield ".".join(path)
            continue
        if isinstance(node, ast.Call) and _is_safe_as_called(node):
            if (_dotted_parts(node.func) or [""])[0] not in roots:
                pending += [node.func.value, *node.args]  # type: ignore[attr-defined]
                continue
        if isinstance(node, ast.Attribute):
            if node.attr not in _METHODS:
                forbidden = f"{columns.get(path[0], path[0]) if len(path) == 2 else ''}.{node.attr}"
        elif isinstance(node, ast.Name):
            if not any(node.id in names for names in (columns, constants, BUILT_IN, _BUILT_IN)):
                forbidden = node.id
        elif isinstance(node, ast.Call):
            if not isinstance(node.func, (ast.Name, ast.Attribute)):
                forbidden = "a call of a computed function"
            elif any(keyword.arg is None for keyword in node.keywords):
                forbidden = "Python's **"
        elif not isinstance(node, _SYNTAX + _SYNTAX_PARTS):
            forbidden = f"Python's {type(node).__name__}"
        if forbidden:
            raise Untrusted(
                f"{factor.label!r} uses {forbidden}, but for safety a saved formula may use only "
                "its columns, the built-in transforms, NumPy's element-wise functions and your "
                "own functions."
            )
        pending.extend(ast.iter_child_nodes(node))


def _is_safe_as_called(call: ast.Call) -> bool:
    """Recognise safe calls of .replace() and .transform().

    With other arguments, these could take a regular expression or the name of any method.
    """
    if not isinstance(call.func, ast.Attribute) or call.keywords:
        return False
    if call.func.attr == "replace":
        return len(call.args) <= 2
    names = [getattr(argument, "value", None) for argument in call.args]
    return call.func.attr == "transform" and len(names) == 1 and names[0] in _SUMMARIES.split()


def _dotted_parts(node: ast.AST) -> list[str]:
    """Split a dotted name into its parts. Any other expression gives an empty list."""
    attributes = []
    while isinstance(node, ast.Attribute):
        attributes.append(node.attr)
        node = node.value
    return [node.id, *reversed(attributes)] if isinstance(node, ast.Name) else []


def look_up(name: str, scope: Mapping[str, Any]) -> Any:
    root, *attributes = name.split(".")
    return reduce(getattr, attributes, scope[root])


def _allows_attribute(owner: Any, attributes: list[str]) -> bool:
    """Say whether passing `owner` in `namespace` also allows this attribute of it."""
    if not attributes:
        return True
    if isinstance(owner, ModuleType):
        value = getattr(owner, attributes[0], None)
        if isinstance(value, ModuleType):
            return len(attributes) > 1 and _allows_attribute(value, attributes[1:])
        harmless = attributes[0] in _HARMLESS.get(owner.__name__, "").split()
        return len(attributes) == 1 and (harmless or isinstance(value, (int, float, str)))
    # An object is passed for its methods, but those of NumPy and pandas objects can write files.
    writes = type(owner).__module__.split(".")[0] in ("numpy", "pandas")
    return len(attributes) == 1 and (not writes or attributes[0] in _METHODS)


def trusted(names: Iterable[str], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Look up `names` in the caller's namespace, and give variables that expose only those."""
    found, absent = {}, []
    for name in names:
        root, *attributes = name.split(".")
        if name in namespace:
            found[name] = namespace[name]
        elif name in _OF_NUMPY:
            found[name] = look_up(name, {"np": np})
        elif root in namespace and _allows_attribute(namespace[root], attributes):
            found[name] = look_up(name, namespace)
        else:
            absent.append(name)
    if absent:
        root = absent[0].split(".")[0]
        why = f" Passing {root!r} as a whole allows only the parts of it that are known to be safe."
        raise Untrusted(
            f"its formula uses {listing(absent)}, which the file stores by name "
            f"only.{why * (root in namespace)} If you trust it, pass "
            f"namespace={{{absent[0]!r}: {absent[0]}}}."
        )
    variables = SimpleNamespace()
    for name in sorted(found):  # An object sorts before its attributes, which it already provides.
        owner, (*parents, last) = variables, name.split(".")
        if not any(".".join(parents[:end]) in found for end in range(1, len(parents) + 1)):
            for parent in parents:
                owner = vars(owner).setdefault(parent, SimpleNamespace())
            setattr(owner, last, found[name])
    return vars(variables)
