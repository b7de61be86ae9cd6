"""Split a formula into operators and expressions.

Not every column name is a Python identifier, and Python changes some that are (the micro sign
becomes a Greek mu). So each reference to a column is replaced by a placeholder before Python or
patsy sees the code, and put back for the label.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import patsy

from ..functions.transforms import DOTTED

MAX_NESTING = 50
MAX_FACTOR_TOKENS = 2000
OPERATORS = frozenset(["~", "+", "-", "*", "/", ":", "**"])

_TOKEN = re.compile(
    r"""(?P<space>\s+|\b(?:base|splines|stats|survival)::)
      | (?P<quoted>`(?:[^`]|``)*`)
      | (?P<string>[rR]?(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'))
      | (?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>\*\*|//|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_PLACEHOLDER = re.compile(r"_column_(\d+)_")
#: R's dotted argument names, such as na.rm, after the dot has been replaced by "__".
_KEYWORD = re.compile(r"\b(?:Boundary|dig|include|na)__[a-z]+(?==)")
_ONE_COLUMN = "_column_0_"
_EXPRESSION_KEYWORDS = frozenset("and or not in is if else for True False None".split())
_TYPESET = dict(zip("\u2018\u2019\u201c\u201d\u2212\u2013\u00d7\u223c", "''\"\"--*~", strict=True))
_ACCESSORS = ("cat", "dt", "str", "values")

#: Given an expression's columns and a string in its code, respell the string to match their levels.
Respell = Callable[[Collection[str], str], str]


class Token(NamedTuple):
    kind: str
    text: str
    start: int


@dataclass(frozen=True)
class Factor:
    """An expression in a formula, such as ``x``, ``log(x)`` or ``C(f)``.

    The name is patsy's, and does not mean that the value is categorical. In `code`, each of
    `columns` is replaced by a placeholder. `label` is for display, and is ignored in comparisons,
    so that two spellings of one expression are equal.
    """

    code: str
    columns: tuple[str, ...]
    label: str = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> Factor:
        return cls(_ONE_COLUMN, (name,), name)

    @property
    def is_column(self) -> bool:
        return self.code == _ONE_COLUMN

    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def calls(self, function: str) -> bool:
        """Say whether the whole expression is one call of `function`."""
        if not self.code.startswith(function + "("):
            return False
        tree = self.tree()
        return isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)


class Piece(NamedTuple):
    """An operator, a bracket, the dot, a number or an expression, and where it starts."""

    value: str | float | Factor
    start: int


#: Whether an expression such as ``p | q`` is the logical "or" of two booleans, and no random term.
IsLogical = Callable[[Factor], bool]


def placeholder(position: int) -> str:
    return f"_column_{position}_"


def as_written(code: str, spellings: Sequence[str]) -> str:
    """Restore the column names, and R's dotted names, in code that has placeholders."""
    for dotted, ours in DOTTED.items() if "__" in code else ():
        code = code.replace(ours, dotted)
    code = _KEYWORD.sub(lambda match: match[0].replace("__", "."), code)
    names = {placeholder(i): spelling for i, spelling in enumerate(spellings)}
    return _PLACEHOLDER.sub(lambda match: names.get(match[0], match[0]), code)


def bar_message(after: str) -> str:
    """Explain a | between terms. `after` is what follows it."""
    group = after if re.fullmatch(r"[^\W\d][\w.]*|`.+`", after) else "group"
    return (
        f"A | must be in brackets, as in (1 | {group}), which gives a random intercept as in lme4. "
        "There is no zero-inflation part (as in pscl). For the fixed effects of a grouping "
        f"variable (as in fixest), add C({group}) to the formula and pass always=['C({group})']."
    )


def syntax_error(formula: str, start: int, problem: str) -> ValueError:
    """Make an error that points into the formula."""
    left = max(0, start - 40)
    excerpt = re.sub(r"\s", " ", formula[left : start + 30])
    return ValueError(f"{problem}\n    {excerpt}\n    {' ' * (start - left)}^")


def scan(formula: str) -> list[Token]:
    """Cut the formula into Python's tokens, with `^` read as a power."""
    tokens, depth = [], 0
    for match in _TOKEN.finditer(formula):
        kind, text = str(match.lastgroup), match.group()
        depth += (text in "([{") - (text in ")]}") if kind == "symbol" else 0
        problem = None
        if depth > MAX_NESTING:
            problem = f"Brackets are nested past the limit of {MAX_NESTING}. Use fewer brackets."
        elif kind == "symbol" and text in "`'\"#\\":
            problem = f"The formula has an unmatched or stray {text}. Close it or remove it."
        elif kind == "name" and _PLACEHOLDER.search(text):
            problem = f"The name {text!r} is reserved. Write it in backticks."
        elif formula.startswith("::", match.start()) and not depth:
            problem = "Functions of R's other packages are not available. Remove the prefix and ::."
        if problem:
            raise syntax_error(formula, match.start(), problem)
        if kind != "space":
            tokens.append(Token(kind, "**" if text == "^" else text, match.start()))
    return tokens


def pieces(
    formula: str,
    columns: Collection[str],
    respell: Respell | None = None,
    is_logical: IsLogical | None = None,
) -> list[Piece]:
    """Group the tokens: whatever lies between two of the formula's operators is one piece.

    Within brackets, | and || are operators too, unless the expression around a | `is_logical`.
    """
    tokens, found, at, brackets = scan(formula), [], 0, 0
    while at < len(tokens):
        first = tokens[at]
        if first.text in OPERATORS or first.text in ("(", ")"):
            found.append(Piece(first.text, first.start))
            at, brackets = at + 1, brackets + (first.text == "(") - (first.text == ")")
            continue
        if first.text == "|" and brackets > 0:
            bar = "||" if formula.startswith("||", first.start) else "|"
            found.append(Piece(bar, first.start))
            at += len(bar)
            continue
        end, depth, bars = at, 0, []
        while end < len(tokens):
            text = tokens[end].text
            if depth <= 0 and (text in OPERATORS or text == ")"):
                break
            bars += [end] * (text == "|" and depth == 0 and brackets > 0)
            depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
            end += 1
        if bars and not (is_logical and _is_or(formula, tokens[at:end], columns, is_logical)):
            end = bars[0]
        if end == at + 1 and first.text == ".":
            found.append(Piece(".", first.start))
        elif end == at + 1 and re.fullmatch(r"[0-9]+\.?[0-9]*", first.text):
            found.append(Piece(float(first.text), first.start))
        else:
            found.append(Piece(_factor(formula, tokens[at:end], columns, respell), first.start))
        at = end
    return found


def _is_or(formula: str, tokens: list[Token], columns: Collection[str], test: IsLogical) -> bool:
    try:
        return test(_factor(formula, tokens, columns, None))
    except ValueError:
        return False


def _column_in(name: str, follower: str, columns: Collection[str]) -> str | None:
    """Find the column that a dotted name starts with, unless it is a function or keyword."""
    if follower == "=" or name in _EXPRESSION_KEYWORDS:
        return None
    if name in columns and follower != "(":
        return name
    head = name.split(".")
    if head[0] == "np" and len(head) > 1 and head[1] in dir(np):
        return None
    prefixes = (".".join(head[:size]) for size in range(len(head) - 1, 0, -1))
    method = follower in ("(", "[") or any(part in _ACCESSORS for part in head[1:])
    return next((prefix for prefix in prefixes if method and prefix in columns), None)


def _factor(
    formula: str, tokens: list[Token], columns: Collection[str], respell: Respell | None
) -> Factor:
    first = tokens[0]
    if len(tokens) == 1 and first.kind == "name":
        if _column_in(first.text, "", columns) in (None, first.text):
            return Factor.of_column(first.text)
    if len(tokens) > MAX_FACTOR_TOKENS:
        problem = f"One expression has more than the limit of {MAX_FACTOR_TOKENS:,} tokens."
        raise syntax_error(formula, first.start, problem + " Compute it as a column.")
    spellings: dict[str, str] = {}
    parts: list[str] = []

    def refer(column: str, spelling: str) -> str:
        spellings.setdefault(column, spelling)
        return placeholder(list(spellings).index(column))

    texts = [token.text for token in tokens] + ["", "", ""]
    try:
        at = 0
        while at < len(tokens):
            kind, text, _ = tokens[at]
            is_attribute = at > 0 and texts[at - 1] == "."
            if kind == "quoted":
                name = text[1:-1].replace("``", "`")
                text = refer(name, name)
            elif (text, texts[at + 1], texts[at + 3]) == ("Q", "(", ")"):
                name = str(ast.literal_eval(texts[at + 2]))
                text = refer(name, "".join(texts[at : at + 4]))
                at += 3
            elif kind == "name" and not is_attribute:
                column = _column_in(text, texts[at + 1], columns)
                if column is not None and not (text == "lambda" and ":" in texts[at:]):
                    text = refer(column, column) + text[len(column) :]
                text = text.replace(".", "__") if texts[at + 1] == "=" else DOTTED.get(text, text)
            parts.append(text)
            at += 1
        spaced = " ".join(parts)
        ast.parse(spaced, mode="eval")
        code = patsy.EvalFactor(spaced).name()
        ast.parse(code, mode="eval")
    except (RecursionError, MemoryError):  # How Python's parser reports its own limit.
        problem = "One expression is nested past the limit of Python's parser."
        raise syntax_error(formula, first.start, problem + " Compute it as a column.") from None
    except (SyntaxError, ValueError, patsy.PatsyError) as error:
        if "follows keyword" in str(error):
            problem = "Unlike in R, arguments with names must come after those without."
            raise syntax_error(formula, first.start, problem) from None
        if r_error := _about_r(formula, tokens):
            raise r_error from None
        has_keyword = any(keyword.iskeyword(text) for text in texts)
        which = "that is a Python keyword" if has_keyword else "with spaces or symbols"
        problem = (
            "This is not a column or a Python expression. Join terms with +, and put a name "
            f"{which} in backticks."
        )
        raise syntax_error(formula, first.start, problem) from None
    label = as_written(code, list(spellings.values()))
    uses_str_method = any(".str." in f"{text}." or text.startswith("str.") for text in texts)
    if respell is not None and not uses_str_method:
        for text in {text for kind, text, _ in tokens if kind == "string" and text in code}:
            if (level := respell(spellings, given := ast.literal_eval(text))) != given:
                code = code.replace(text, repr(level))
    return Factor(code, tuple(spellings), label)


def _about_r(formula: str, tokens: list[Token]) -> ValueError | None:
    """Make an error for the first symbol that is R syntax or a typographic character, if any."""
    texts, depth = ["", *(token.text for token in tokens), "", ""], 0
    for token, before, after, later in zip(tokens, texts, texts[2:], texts[3:], strict=False):
        depth += (token.text == "(") - (token.text == ")")
        pair, problem = token.text + after, None
        if pair == "%in" and later == "%":
            advice = f"For membership write {before}.isin(c(...)); to nest terms, a/b."
            problem = f"R's %in% is not supported. {advice}"
        elif pair in ("%%", "%/"):
            problem = "Write % for R's %%, and // for its %/%."
        elif token.text == "|" and depth == 0:
            problem = bar_message(texts[-3])
        elif pair in ("&&", "||"):
            problem = f"Write one {after}, with brackets, as in I((a > 0) {after} (b > 0))."
        elif token.text == "!":
            problem = "Write ~ for R's !, as in I(~p) or I(~(x > 0))."
        elif plain := _TYPESET.get(token.text):
            problem = f"This {token.text} is a typographic character. Write {plain} in its place."
        elif token.text == "$":
            problem = f"Pass the frame as data=, and name the column alone: {after}."
        elif token.text == ":" and before.isdigit() and after.isdigit():
            values = range(int(before), int(after) + 1)
            listed = f"c({', '.join(map(str, values))})" if 0 < len(values[:13]) < 13 else None
            problem = "R's ranges are not supported. Write "
            problem += f"{listed or f'np.arange({values.start}, {values.stop})'}."
        if problem:
            return syntax_error(formula, token.start, problem)
    return None
