"""Say why one operation of a formula failed."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import ArgumentError, did_you_mean, listing
from ..data.declared import unwrap
from ..data.frames import missing_column
from ..data.gaps import is_rows
from ..data.text import refuse_misread_text
from ..formula.tokens import Factor, scan
from ..functions.transforms import BUILT_IN
from ..limits import TooLarge
from .steps import Kind, Step
from .warnings import bracket_advice, kind_of

#: Functions of R and Stata, and what to write here in their place.
_EQUIVALENTS = {
    "lag": "x.shift(1), or within groups x.groupby(g).shift(1)",
    "lead": "x.shift(-1)",
    "diff": "x.diff()",
    "d": "x.diff()",
    "ln": "log(x)",
    "logit": "log(p / (1 - p))",
    "qlogis": "log(p / (1 - p))",
    "trunc": "np.trunc(x)",
    "seq": "the values themselves, as in c(20, 40, 60)",
    "rank": "x.rank()",
    "cumsum": "x.cumsum()",
    "interaction": "f:g",
    "ordered": "factor(f, levels=c(...), ordered=TRUE)",
    "droplevels": "the column alone, as unused levels are dropped",
    "s": "a spline of fixed size, such as ns(x, 4)",
    "rcs": "ns(x, 4)",
    "pspline": "a spline of fixed size, such as ns(x, 4)",
    "year": "date.dt.year",
    "month": "date.dt.month",
}
#: Functions of R that have no equivalent here, and why.
_UNSUPPORTED = {
    "cluster": (
        "It asks for robust standard errors, which have no counterpart in a Bayes factor. Rows "
        "are assumed independent, so simply removing it would overstate the evidence. Use one row "
        "for each cluster, such as the time to a subject's first event."
    ),
    "frailty": "There are no random effects. strata(g) gives each group its own baseline hazard.",
    "tt": "Time-varying covariates are not supported.",
}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_MODULES = {
    "pd": "import pandas as pd",
    "math": "import math",
    "sm": "import statsmodels.api as sm",
}
_DROP = "set them to NaN to drop them"
_CORRECT = f"Correct those rows, or {_DROP}."
#: For each group of functions: why a value has no result, and what to do about it.
_DOMAINS = {
    "log log2 log10 log1p": ("has no log", _CORRECT),
    "sqrt": ("has no square root", _CORRECT),
    "cut qcut": (
        "is outside the bins",
        "Widen the bins, or pass include_lowest=True if the value is at the lowest edge.",
    ),
    "map": ("the mapping lacks", "Add it there, or use .replace() to keep other values."),
}
_SAME_ORIGIN = "For a start and a stop, subtract the same date from both."


def undefined_name(factor: Factor, name: str, columns: Iterable[str]) -> ValueError:
    if name in _MODULES and f"{name}." in factor.code:
        return ValueError(f"{factor.label!r} uses {name}. Run `{_MODULES[name]}` before the call.")
    is_called = re.search(rf"\b{name}(\.\w+)*\(", factor.code)
    if not is_called or (re.search(rf"\b{name}\.", factor.code) and did_you_mean(name, columns)):
        return missing_column(name, columns)
    if name in _UNSUPPORTED:
        return ValueError(f"{factor.label!r} is not supported. {_UNSUPPORTED[name]}")
    if name in _EQUIVALENTS:
        advice = f" Write {_EQUIVALENTS[name]}."
    else:
        known = [key.replace("__", ".") for key, value in BUILT_IN.items() if callable(value)]
        advice = did_you_mean(name, known)
        advice += f" Define it before the call, or use one of: {', '.join(known)}."
    return ValueError(f"{factor.label!r} calls {name}(), which is not defined.{advice}")


def _examples(data: Any) -> str:
    return listing(pd.unique(pd.Series(data).astype(object))[:3])


def undefined_error(
    step: Step, operands: Sequence[Any], rows: Array, labels: pd.Index
) -> ValueError:
    """Explain the step that first gave an infinite or undefined value in some rows."""
    row, cause, remedy = int(np.argmax(rows)), "", _CORRECT
    inputs = [
        (operand.text, np.asarray(unwrap(data))[row : row + 1])
        for operand, data in zip(step.operands, operands, strict=True)
        if operand.has_columns and is_rows(data, len(rows)) and np.ndim(unwrap(data)) == 1
    ]
    if inputs:
        text, (value,) = inputs[-1] if "divide" in step.name else inputs[0]
        shown = f"{value:g}" if isinstance(value, float) else listing([value])
        cause = f" There {text} is {shown}."
        for names, (why, advice) in _DOMAINS.items():
            if step.name in names.split() and value not in (np.inf, -np.inf):
                cause, remedy = f"{cause[:-1]}, which {why}.", advice
        if step.kind is Kind.STATEFUL and isinstance(value, float) and np.isfinite(value):
            cause, remedy = f" {text} is constant in the rows used.", "Leave it out."
        elif "log" in step.name and value == 0:
            remedy = f"If the zeros are real, use log1p({text}). "
            remedy += f"If they are missing values, {_DROP}."
            if step.factor.calls("offset"):
                remedy = "Rows with zero exposure carry no information about a rate, so drop them."
    within = "" if step.factor.label in (step.text, f"I({step.text})") else f", from {step.text},"
    return ValueError(
        f"{step.factor.label!r}{within} is infinite or undefined in {rows.sum():,} row(s), first "
        f"at index {listing(labels[row : row + 1])}.{cause} {remedy}"
    )


def step_error(
    step: Step, operands: Sequence[Any], error: Exception, labels: pd.Index
) -> Exception:
    """Turn the exception from a step into one that names the expression, with advice."""
    label = step.factor.label
    if isinstance(error, MemoryError):
        return MemoryError(f"Evaluating {label!r} ran out of memory. {error}")
    if isinstance(error, TooLarge):
        return TooLarge(f"{label!r} is too large. {error}")
    if isinstance(error, ArgumentError):
        return ValueError(f"{label!r} could not be evaluated. {error}.")
    message = str(getattr(error, "message", error)).split("\n")[0].rstrip(". ")
    patsy_method = r"\w+\.(<locals>\.\w+\.)?(memorize_chunk|transform|_learn)\(\)"
    message = re.sub(patsy_method, f"{step.name}()", message)
    why = _about_syntax(step, message) or _about_operands(step, operands, error, labels)
    if why is None:
        is_expected = isinstance(error, ValueError) and step.kind is not Kind.UNKNOWN
        outcome = "failed" if is_expected else f"raised {type(error).__name__}"
        why = f"{step.text} {outcome}: {message}."
        why += "" if ". " in message else " Check its arguments and the values in its columns."
    return ValueError(f"{label!r} could not be evaluated. {why}")


def _about_syntax(step: Step, message: str) -> str | None:
    """Explain a failure that comes from how the code is written, or give None."""
    enclosing: Step | None = step
    while enclosing is not None and not enclosing.is_call:
        if advice := bracket_advice(enclosing):
            return advice
        enclosing = enclosing.parent
    function = ".".join([step.operands[0].text, *step.attributes]) if step.operands else ""
    if keyword := re.search(r"unexpected keyword argument ('\w+')", message):
        name = keyword[1].replace("__", ".")
        return f"{function}() has no argument {name} here. Check its spelling, or leave it out."
    if step.name == "range":
        return (
            "range() is Python's function here, not R's. For R's range(x) write c(min(x), max(x))."
        )
    if "truth value" in message:
        if isinstance(step.node, ast.Compare):
            sides = [operand.text for operand in step.operands]
            signs = [t.text for t in scan(step.text) if t.text in _COMPARISONS]
            if len(signs) == len(sides) - 1:
                pairs = (f"({sides[i]} {sign} {sides[i + 1]})" for i, sign in enumerate(signs))
                return f"Python cannot chain comparisons of columns. Write {' & '.join(pairs)}."
            return "For membership write x.isin([1, 2]), and join conditions as (a > 0) & (b > 0)."
        if step.name in ("max", "min"):
            return f"{step.name}() takes one column. To compare row by row, write p{step.text}."
        if not step.is_call:
            return (
                "Python's and, or, not and if take one value, not a column. Write "
                "(a > 0) & (b > 0), (a > 0) | (b > 0), ~(a > 0) or ifelse(a > 0, b, c)."
            )
        return (
            f"{function}() takes one value, not a column. Write x.map({function}), or rewrite the "
            "function with np.where in place of if."
        )
    if step.is_call and re.search("convert the series|not .?Series|to Python scalars", message):
        is_type = function in ("int", "float")
        advice = f"x.astype({function})" if is_type else f"NumPy's version, or x.map({function})"
        return f"{function}() takes one number, not a column. Use {advice}."
    return None


def _about_operands(
    step: Step, operands: Sequence[Any], error: Exception, labels: pd.Index
) -> str | None:
    """Explain a failure that comes from the types of the operands, or give None."""
    found = [(o, data) for o, data in zip(step.operands, operands, strict=True) if o.has_columns]
    if isinstance(error, AttributeError) and step.is_method and isinstance(operands[0], pd.Series):
        text, name = step.operands[0].text, step.attributes[0]
        needs = {
            "dt": ("dates", "Convert it with pandas.to_datetime"),
            "cat": ("categories", "Convert it with pandas.Categorical, giving them in order"),
            "str": ("text", f"Write {text}.astype(str).str"),
        }
        if name in needs and not hasattr(operands[0], name):
            kind, advice = needs[name]
            return f".{name} is for {kind}, and {text} holds {_examples(operands[0])}. {advice}."
        owner = getattr(operands[0], name) if name in needs else pd.Series
        return f"{text} has no .{step.name}.{did_you_mean(step.name, dir(owner))}"
    texts, kinds = [operand.text for operand, _ in found], [kind_of(data) for _, data in found]
    if kinds == ["boolean", "boolean"] and step.name == "subtract":
        return f"Python cannot subtract booleans. Write 1 * ({texts[0]}) - ({texts[1]})."
    is_unary = isinstance(step.node, ast.UnaryOp)
    if "number" in kinds and (is_unary or step.name.startswith("bitwise")):
        number = texts[kinds.index("number")]
        wrong, sign = (step.text, "==") if is_unary else (number, "!=")
        advice = f"In place of {wrong} write ({number} {sign} 0)."
        return f"~, & and | need booleans, and {number} holds numbers. {advice}"
    if step.is_method and step.name != "astype" and step.kind is not Kind.SUMMARY:
        return None
    # A function of the user's may well be meant for text, dates or categories.
    if step.kind is Kind.UNKNOWN and not re.search(r"\bstr(ing)?\b", str(error)):
        return None
    reasons = (_about_type(step, o, d, labels) for o, d in found if np.ndim(unwrap(d)) == 1)
    return next(filter(None, reasons), None)


def _about_type(step: Step, operand: Step, data: Any, labels: pd.Index) -> str | None:
    """Explain that an operand is not numeric where the step needs numbers."""
    text, kind, needs = operand.text, kind_of(data), f"where {step.text} needs numbers"
    if kind == "text":
        if operand.column:
            refuse_misread_text(np.asarray(data), operand.column, labels)
        advice = "Use it as a factor, or compare it with one of its levels"
        return f"{text} holds text, such as {_examples(data)}, {needs}. {advice}."
    if kind in ("category", "ordered"):
        levels = data.dtype.categories
        if kind == "ordered" and isinstance(step.node, ast.Compare):
            return f"{text} can be compared only with one of its levels: {listing(levels)}."
        advice = f"{text}.isin([...]), or {text}.cat.codes for the positions of its levels"
        advice = f"{text}.astype(float)" if levels.dtype.kind in "iuf" else advice
        if levels.dtype == object and any(isinstance(level, (int, float)) for level in levels):
            return (
                f"{text} mixes numbers with value labels, {needs}. Read the file with "
                "convert_categoricals=False."
            )
        return f"{text} is categorical, with the levels {listing(levels)}, {needs}. Write {advice}."
    if kind == "declared":
        return (
            f"{text} declares a factor, so it must be outermost in its expression. Transform the "
            "column first, as in C(log(x))."
        )
    if kind == "date":
        advice = f"{text}.dt.year, or ({text} - {text}.min()).dt.days"
        return f"{text} holds dates, {needs}. Write {advice}. {_SAME_ORIGIN}"
    if kind == "duration":
        return f"{text} holds durations, {needs}. Write ({text}).dt.days."
    return None
