"""Split an expression into single operations, and classify how each depends on the rows."""

from __future__ import annotations

import ast
import builtins
import copy
import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..._messages import backticked
from ..formula.tokens import Factor, as_written, placeholder
from ..functions import calls, legacy, r_functions, r_summaries
from ..functions.transforms import BUILT_IN, RESERVED


class Kind(enum.Enum):
    """How a step's value depends on the rows, and on which of them are missing."""

    ROW = "Each row's value comes from that row, and is missing if an operand's is."
    STATEFUL = "Like ROW, after learning its state from the fitted rows, as a spline does."
    HANDLES_MISSING = "Row by row, but it handles missing values itself, as fillna() does."
    CHOICE = "Row by row, and missing only if the test or the chosen value is, as in ifelse()."
    ORDERED = "It reads other rows, as a lag does, and sees missing values."
    SUMMARY = "One value for all the rows, such as a mean, which is reused for new rows."
    UNKNOWN = "Nothing is known about it, as for a function of the user's."


def _kinds_by_name(**names: str) -> dict[str, Kind]:
    return {name: Kind[kind] for kind, text in names.items() for name in text.split()}


_METHODS_AND_FUNCTIONS = _kinds_by_name(
    ROW="abs clip round",
    HANDLES_MISSING="isna isnull notna notnull",
    CHOICE="where",
    ORDERED="cumprod cumsum diff",
    SUMMARY="max mean median min quantile std sum var",
)
_METHODS = _METHODS_AND_FUNCTIONS | _kinds_by_name(
    ROW="""add astype between div eq ge gt isin le lt map mul ne pow sub to_numpy values""",
    HANDLES_MISSING="combine_first fillna replace",
    CHOICE="mask",
    ORDERED="""bfill cummax cummin ewm expanding ffill groupby interpolate pct_change rank rolling
        shift""",
)
#: Functions of NumPy, pandas and Python itself.
_FUNCTIONS = _METHODS_AND_FUNCTIONS | _kinds_by_name(
    ROW="around",
    HANDLES_MISSING="isfinite isnan nan_to_num to_numeric",
    ORDERED="roll",
    SUMMARY="len nanmax nanmean nanmedian nanmin nanquantile nanstd percentile",
)
_FORMULA_FUNCTIONS = {
    id(function): kind
    for kind, functions in (
        (Kind.ROW, [*RESERVED.values(), *r_functions.ROW_BY_ROW.values(), r_functions.log]),
        (Kind.ROW, [legacy.MEANINGS["factor"]]),
        (Kind.HANDLES_MISSING, [r_functions.is_na]),
        (Kind.CHOICE, [r_functions.ifelse, legacy.MEANINGS["ifelse"]]),
        (Kind.SUMMARY, [*r_summaries.SUMMARIES.values(), *legacy.SUMMARIES.values()]),
    )
    for function in functions
}
#: Operators, with the names of the corresponding NumPy functions.
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.LShift: "left_shift",
    ast.MatMult: "matmul",
    ast.BitAnd: "bitwise_and",
    ast.BitOr: "bitwise_or",
}
_OPERATIONS = {"_call_": calls.call, "_negative_": calls.negative}  # `legacy` replaces these.
_SPLIT_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.IfExp)


@dataclass(eq=False, repr=False)
class Step:
    """One operation. The first operand of a call, attribute or subscript is what it applies to."""

    factor: Factor
    node: ast.expr
    parent: Step | None
    operands: list[Step] = field(default_factory=list)
    #: Looked up on the first operand: ("dt", "year") for x.dt.year.
    attributes: tuple[str, ...] = ()
    column: str | None = None  # The column's name, if the step only reads a column.
    kind: Kind = Kind.ROW
    has_columns: bool = False

    @property
    def text(self) -> str:
        """Its code as the user wrote it."""
        code = ast.get_source_segment(self.factor.code, self.node) or self.factor.code
        return as_written(code, [backticked(name) for name in self.factor.columns])

    @property
    def name(self) -> str:
        """Name its function, method or operator."""
        if self.attributes:
            return self.attributes[-1]
        if isinstance(self.node, ast.Call):
            return getattr(self.node.func, "id", "")
        return _OPERATORS.get(type(getattr(self.node, "op", None)), "")  # type: ignore[arg-type]

    @property
    def is_call(self) -> bool:
        return _is_plain_call(self.node)

    @property
    def is_method(self) -> bool:
        return bool(self.attributes) and self.operands[0].has_columns

    @property
    def keywords(self) -> list[str]:
        """The names of a call's keyword arguments, which are its last operands."""
        return [str(keyword.arg) for keyword in getattr(self.node, "keywords", ())]

    def call_of(self, values: Sequence[Any]) -> tuple[Any, list[Any], dict[str, Any]]:
        """Give a call's function, arguments and keywords."""
        assert isinstance(self.node, ast.Call)
        names, count = self.keywords, 1 + len(self.node.args)
        function = reduce(getattr, self.attributes, values[0])
        return function, list(values[1:count]), dict(zip(names, values[count:], strict=True))

    def run(self, values: Sequence[Any], scope: dict[str, Any]) -> Any:
        if self.is_call:
            return scope["_call_"](*self.call_of(values))
        if isinstance(getattr(self.node, "op", None), ast.USub):
            return scope["_negative_"](values[0])
        if isinstance(self.node, ast.Constant):
            return self.node.value
        if isinstance(self.node, (ast.Attribute, ast.Subscript)):
            found = reduce(getattr, self.attributes, values[0])
            return found if len(values) == 1 else found[values[1]]
        code, names = self._code
        return eval(code, scope | {"_index_": np.s_} | dict(zip(names, values, strict=True)))

    @cached_property
    def _code(self) -> tuple[Any, list[str]]:
        node = copy.copy(self.node)
        if _is_split(node):
            names = [f"_operand_{i}_" for i in range(len(self.operands))]
            slots = iter(ast.Name(name, ast.Load()) for name in names)
            for name, value in ast.iter_fields(node):
                if isinstance(value, ast.expr):
                    setattr(node, name, next(slots))
                elif isinstance(value, list):
                    items = [next(slots) if isinstance(v, ast.expr) else v for v in value]
                    setattr(node, name, items)
        else:
            names = [placeholder(self.factor.columns.index(str(o.column))) for o in self.operands]
        if isinstance(node, ast.Slice):
            node = ast.Subscript(ast.Name("_index_", ast.Load()), node, ast.Load())
        return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval"), names


def _is_plain_call(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call) or any(keyword.arg is None for keyword in node.keywords):
        return False
    return not any(isinstance(argument, ast.Starred) for argument in node.args)


def _is_split(node: ast.AST) -> bool:
    """Say whether a node's operands become separate steps. A comprehension, say, is one step."""
    unpacks = any(isinstance(child, ast.Starred) for child in ast.iter_child_nodes(node))
    return isinstance(node, _SPLIT_NODES) and not unpacks and None not in getattr(node, "keys", ())


def _parts(node: ast.expr, columns: Mapping[str, str]) -> tuple[list[ast.expr], tuple[str, ...]]:
    """Give the nodes of an operation's operands, and its attributes."""
    rest: list[ast.expr] = []
    if isinstance(node, ast.Call) and _is_plain_call(node):
        rest, node = [*node.args, *(keyword.value for keyword in node.keywords)], node.func
    elif isinstance(node, ast.Subscript):
        rest, node = [node.slice], node.value
    elif _is_split(node):
        return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)], ()
    elif not isinstance(node, ast.Attribute):
        within = [n for n in ast.walk(node) if isinstance(n, ast.Name) and n is not node]
        return list({n.id: n for n in within if n.id in columns}.values()), ()
    attributes = []
    while isinstance(node, ast.Attribute):
        attributes.append(node.attr)
        node = node.value
    return [node, *rest], tuple(reversed(attributes))


def scope_of(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {**vars(builtins), **BUILT_IN, **_OPERATIONS, **variables}


def steps_of(factor: Factor, variables: Mapping[str, Any]) -> list[Step]:
    """List an expression's operations, each after its operands.

    This loops, because recursion would overflow the stack on a long sum.
    """
    columns = {placeholder(i): name for i, name in enumerate(factor.columns)}
    steps, scope = [Step(factor, factor.tree(), None)], scope_of(variables)
    for step in steps:
        nodes, step.attributes = _parts(step.node, columns)
        step.operands = [Step(factor, node, step) for node in nodes]
        steps += step.operands
    for step in reversed(steps):
        step.column = columns.get(step.node.id) if isinstance(step.node, ast.Name) else None
        step.has_columns = step.column is not None or any(o.has_columns for o in step.operands)
        if step.has_columns and step.operands:
            step.kind = _kind(step, scope)
    return steps[::-1]


def _kind(step: Step, scope: Mapping[str, Any]) -> Kind:
    if step.is_method:
        return _kind_of_method(step)
    if not step.is_call:
        return Kind.ROW if _is_split(step.node) and step.name != "matmul" else Kind.UNKNOWN
    function = scope.get(getattr(step.operands[0].node, "id", ""))
    for attribute in step.attributes:
        function = getattr(function, attribute, None)
    if hasattr(function, "__patsy_stateful_transform__"):
        return Kind.STATEFUL
    if any(function is extreme for extreme in (r_functions.pmax, r_functions.pmin)):
        return Kind.HANDLES_MISSING if "na__rm" in step.keywords else Kind.ROW
    if id(function) in _FORMULA_FUNCTIONS:
        return _FORMULA_FUNCTIONS[id(function)]
    name, is_ufunc = getattr(function, "__name__", ""), isinstance(function, np.ufunc)
    package = str(getattr(function, "__module__", "")).split(".")[0]
    if (is_ufunc or package in ("numpy", "pandas", "builtins")) and name in _FUNCTIONS:
        return _FUNCTIONS[name]
    return Kind.ROW if is_ufunc and not function.signature else Kind.UNKNOWN  # type: ignore[union-attr]


def _kind_of_method(step: Step) -> Kind:
    first, others = step.operands[0], step.operands[1:]
    keywords = set(step.keywords)
    if step.attributes == ("cat", "codes"):  # Computed categories could differ on new rows.
        return Kind.ROW if first.column else Kind.UNKNOWN
    if step.attributes[0] in ("dt", "str") and step.name not in ("cat", "get_dummies"):
        return Kind.HANDLES_MISSING if "na" in keywords else Kind.ROW
    looks_up = step.name in ("isin", "map") and any(o.has_columns for o in others)
    if looks_up or isinstance(step.node, ast.Subscript) or len(step.attributes) > 1:
        return Kind.UNKNOWN
    return Kind.ORDERED if keywords & {"method", "limit"} else _METHODS.get(step.name, Kind.UNKNOWN)


def steps_to_run(steps: Sequence[Step], known: Mapping[Step, Any]) -> Iterator[Step]:
    """Give the steps that must still run, when the values of those in `known` are stored."""
    needed = set(steps[-1:])
    for step in reversed(steps):
        if step in needed and step not in known:
            needed.update(step.operands)
    return (step for step in steps if step in needed)


def creates_missing(step: Step) -> bool:
    """Say whether it is R's cut(), which gives a missing value outside its breaks."""
    return step.kind is Kind.STATEFUL and step.name == "cut"


def reads_every_row(steps: Sequence[Step]) -> bool:
    """Say whether an expression must be evaluated before any rows are dropped."""
    kinds = {step.kind for step in steps} - {Kind.ROW}
    if Kind.STATEFUL in kinds:  # Knots and centres must be learnt after rows are dropped.
        kinds -= {Kind.STATEFUL, Kind.SUMMARY}
    return bool(kinds) or any(map(creates_missing, steps))
