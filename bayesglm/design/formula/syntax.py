"""Expand a formula into terms, by patsy's rules plus R's dot and `^`, and lme4's random terms.

patsy's parser supports none of these, and recurses once for each term. This one loops over chains
of operators, and refuses an expansion that is too large before making it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._messages import Notice, backticked
from .tokens import Factor, IsLogical, Piece, Respell, pieces, syntax_error

MAX_TERMS = 100_000
MAX_ORDER = 12
_MAX_PRODUCTS = 1_000_000

Term = tuple[Factor, ...]
_Ids = tuple[int, ...]


@dataclass(frozen=True)
class RandomTerm:
    """The effects that vary between the groups of one grouping, as in (1 + x | g)."""

    grouping: Term
    intercept: bool
    slopes: tuple[Term, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `mentioned` has every expression, even those that were only subtracted."""

    response: tuple[Factor, ...]
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Factor, ...]
    strata: tuple[Factor, ...]
    mentioned: tuple[Factor, ...]
    dot: tuple[str, ...]
    notices: tuple[Notice, ...]
    random: tuple[RandomTerm, ...]

    @property
    def factors(self) -> list[Factor]:
        """The distinct expressions in the terms."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def groupings(self) -> list[Factor]:
        """The distinct expressions after a |."""
        return list(dict.fromkeys(factor for term in self.random for factor in term.grouping))

    @property
    def slopes(self) -> list[Factor]:
        """The distinct expressions before a |."""
        return list(
            dict.fromkeys(f for term in self.random for slope in term.slopes for f in slope)
        )

    @property
    def evaluated(self) -> list[Factor]:
        """Every expression that the model evaluates, on either side of the ~."""
        random = [*self.slopes, *self.groupings]
        return [*self.response, *self.factors, *self.offsets, *self.strata, *random]


def columns_of(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def label_of(term: Term) -> str:
    return ":".join(factor.label for factor in term)


@dataclass
class _Sum:
    """Terms in the order written, and whether the intercept was added or removed."""

    terms: dict[frozenset[int], _Ids] = field(default_factory=dict)
    intercept: bool | None = None
    random: list[RandomTerm] = field(default_factory=list)


class _Parser:
    """A recursive-descent parser. From loosest to tightest: + and -, * and /, :, and ^."""

    def __init__(self, formula: str, stream: list[Piece], dot: Sequence[str]) -> None:
        self.formula, self.dot = formula, dot
        self.stream, self.at = [*stream, Piece("", len(formula))], 0
        self.ids: dict[Factor, int] = {}
        self.notices: list[Notice] = []
        self.products = 0

    def fail(self, problem: str) -> ValueError:
        return syntax_error(self.formula, self.stream[self.at].start, problem)

    def take(self, *operators: str) -> str | None:
        value = self.stream[self.at].value
        if isinstance(value, str) and value in operators:
            self.at += 1
            return value
        return None

    def whole(self, start: _Sum) -> _Sum:
        total = self.sum(start)
        if self.at < len(self.stream) - 1:
            raise self.fail("Expected an operator such as + here, or the brackets do not match.")
        return total

    def sum(self, total: _Sum) -> _Sum:
        sign, first = self.take("+", "-") or "+", self.at
        while sign:
            while again := self.take("+", "-"):
                if sign == "-":
                    raise self.fail("Two signs in a row. Remove one.")
                sign = again
            leading, part = self.at == first, self.product()
            if leading and sign == "-":
                taken = [p.value for p in self.stream[first : self.at] if p.value not in ("(", ")")]
                if taken not in ([0], [1]):
                    raise self.fail(
                        "A minus removes a term, but no term comes before this one. To negate a "
                        "column write I(-a)."
                    )
            if part.intercept is not None:
                total.intercept = part.intercept == (sign == "+")
            if sign == "+":
                self.extend(total, part.terms.values())
                total.random += part.random
            elif part.random:
                raise self.fail("A random term cannot be subtracted. Leave it out instead.")
            else:
                for key in part.terms:
                    total.terms.pop(key, None)
            sign = self.take("+", "-") or ""
        return total

    def product(self) -> _Sum:
        left = self.interaction()
        while operator := self.take("*", "/"):
            right = self.interaction()
            if operator == "*":
                crossed = self.cross(left, right)
                self.extend(left, right.terms.values())
            else:
                outer = tuple(dict.fromkeys(i for term in left.terms.values() for i in term))
                crossed = self.cross(_Sum({frozenset(outer): outer}, left.intercept), right)
            left.intercept = None
            self.extend(left, crossed.terms.values())
        return left

    def interaction(self) -> _Sum:
        left = self.power()
        while self.take(":"):
            left = self.cross(left, self.power())
        return left

    def power(self) -> _Sum:
        base = self.atom()
        while self.take("**"):
            degree = self.stream[self.at].value
            if not isinstance(degree, float) or not degree.is_integer() or degree < 1:
                raise self.fail(
                    "The power in (a + b)^2 must be a positive whole number. For an arithmetic "
                    "power write I(a**0.5)."
                )
            if len(base.terms) == 1 and degree > 1:
                self.warn_of_single_term_power(next(iter(base.terms.values())), int(degree))
            self.cross(base, _Sum())  # Refuses an intercept in the base.
            total, newest = _Sum(dict(base.terms)), base
            for _ in range(min(int(degree), len(base.terms)) - 1):
                crossed = self.cross(base, newest).terms
                newest = _Sum({key: ids for key, ids in crossed.items() if key not in total.terms})
                self.extend(total, newest.terms.values())
            base = total
            self.at += 1
        return base

    def warn_of_single_term_power(self, ids: _Ids, degree: int) -> None:
        name = label_of(self.factors([ids])[0])
        text = (
            f"In a formula, {name}^{degree} is only {name}, because ^ forms interactions between "
            f"terms. For the arithmetic power write I({backticked(name)}**{degree})."
        )
        self.notices.append(Notice(text, SpecificationWarning))

    def atom(self) -> _Sum:
        if self.take("("):
            start, inner = self.at, self.sum(_Sum())
            if bar := self.take("|", "||"):
                inner = self.random_terms(start, inner, self.sum(_Sum()), correlated=bar == "|")
            if not self.take(")"):
                raise self.fail("Expected an operator or a closing bracket here.")
            return inner
        value = self.stream[self.at].value
        if isinstance(value, float) and value in (0, 1):
            self.at += 1
            return _Sum(intercept=value == 1)
        if isinstance(value, float):
            raise self.fail(
                "The only numbers allowed as terms are 0 and 1, for the intercept. Wrap "
                "arithmetic in I(), as in I(a / 100). If this is a column's name, put it in "
                "backticks."
            )
        if not isinstance(value, Factor) and value != ".":
            raise self.fail("Expected a term here.")
        factors = [value] if isinstance(value, Factor) else map(Factor.of_column, self.dot)
        found = _Sum()
        self.extend(found, ((self.ids.setdefault(f, len(self.ids)),) for f in factors))
        self.at += 1
        return found

    def random_terms(self, start: int, left: _Sum, right: _Sum, correlated: bool) -> _Sum:
        """Give a term for each grouping on the right of a bar, so that a/b stands for a and a:b."""
        values = [piece.value for piece in self.stream[start : self.at]]
        is_special = (
            isinstance(v, Factor) and (v.calls("offset") or v.calls("strata")) for v in values
        )
        if left.random or right.random or "." in values or any(is_special):
            raise self.fail(
                "A random term cannot contain a dot, an offset, strata or another random term. "
                "Name its slopes and its grouping, as in (1 + x | g)."
            )
        if right.intercept is not None or not right.terms:
            raise self.fail("The grouping comes after the |, as in (1 | g). Name its column there.")
        if left.intercept is False and not left.terms:
            raise self.fail("This random term is empty. For a random intercept write (1 | g).")
        effects = left.intercept is not False, tuple(self.factors(left.terms.values())), correlated
        return _Sum(random=[RandomTerm(g, *effects) for g in self.factors(right.terms.values())])

    def cross(self, left: _Sum, right: _Sum) -> _Sum:
        if left.random or right.random:
            raise self.fail(
                "A random term cannot be part of an interaction. Add it with +, and for a slope of "
                "x that varies between groups write (x | g)."
            )
        if left.intercept or right.intercept:
            raise self.fail("The intercept cannot be part of an interaction. Remove the 1.")
        self.products += len(left.terms) * len(right.terms)
        if self.products > _MAX_PRODUCTS:
            raise self.too_many()
        crossed = _Sum()
        self.extend(crossed, (a + b for a in left.terms.values() for b in right.terms.values()))
        return crossed

    def extend(self, total: _Sum, terms: Iterable[_Ids]) -> None:
        for ids in terms:
            key = frozenset(ids)
            if key not in total.terms:
                total.terms[key] = ids if len(key) == len(ids) else tuple(dict.fromkeys(ids))
                if len(total.terms) > MAX_TERMS:
                    raise self.too_many()
                if len(key) > MAX_ORDER:
                    problem = f"An interaction is past the limit of {MAX_ORDER} variables."
                    raise self.fail(f"{problem} Use a lower order.")

    def too_many(self) -> ValueError:
        return self.fail(
            f"The formula expands past the limit of {MAX_TERMS:,} terms. Lower the power, or form "
            "interactions among fewer columns."
        )

    def factors(self, terms: Iterable[_Ids]) -> list[Term]:
        known = list(self.ids)
        return [tuple(known[i] for i in ids) for ids in terms]


def parse(
    formula: str,
    columns: Collection[str],
    dot: Sequence[str],
    respell: Respell | None = None,
    user_defines_strata: bool = True,
    is_logical: IsLogical | None = None,
) -> Formula:
    """Parse `formula`.

    A "." stands for the columns in `dot` that are not in the response, an offset, the strata or a
    grouping. If `user_defines_strata`, strata() is the caller's function, and gives an ordinary
    term.
    """
    stream = pieces(formula, columns, respell, is_logical)
    tildes = [i for i, piece in enumerate(stream) if piece.value == "~"]
    if len(tildes) != 1 or tildes[0] == 0:
        raise ValueError(
            f"A formula needs a response, one ~ and terms, as in 'y ~ a + b'; got {formula[:80]!r}."
        )
    left, right = stream[: tildes[0]], stream[tildes[0] + 1 :]
    response = _response(formula, left)
    factors = [piece.value for piece in right if isinstance(piece.value, Factor)]
    offsets = {factor for factor in factors if factor.calls("offset")}
    strata = {factor for factor in factors if factor.calls("strata") and not user_defines_strata}
    taken = set(columns_of([*response, *offsets, *strata, *_after_bars(right)]))
    dot = [name for name in dot if name not in taken]
    parser = _Parser(formula, right, dot)
    total = parser.whole(_Sum(intercept=True))
    terms, offsets_and_strata, special = [], [], offsets | strata
    for term in parser.factors(total.terms.values()):
        if not special or special.isdisjoint(term):
            terms.append(term)
        elif len(term) == 1:
            offsets_and_strata.append(term[0])
        elif strata.isdisjoint(term):
            raise ValueError(
                f"An offset cannot interact, as in {label_of(term)!r}. Add it separately, with +."
            )
        else:
            raise ValueError(
                f"strata() cannot interact, as in {label_of(term)!r}. For a slope that differs by "
                "stratum write x + x:C(f) + strata(f), and to cross strata write strata(f, g)."
            )
    has_dot = any(piece.value == "." for piece in right)
    return Formula(
        response,
        tuple(terms),
        bool(total.intercept),
        tuple(factor for factor in offsets_and_strata if factor in offsets),
        tuple(factor for factor in offsets_and_strata if factor in strata),
        (*response, *factors),
        tuple(dot) if has_dot else (),
        tuple(dict.fromkeys(parser.notices)),
        tuple(dict.fromkeys(total.random)),
    )


def _after_bars(stream: list[Piece]) -> Iterator[Factor]:
    """Give the expressions from each bar to the bracket that closes its term."""
    depth = 0
    for value, _ in stream:
        if value in ("|", "||"):
            depth = 1
        elif depth and isinstance(value, Factor):
            yield value
        elif depth:
            depth += (value == "(") - (value == ")")


def _response(formula: str, stream: list[Piece]) -> tuple[Factor, ...]:
    if any(piece.value in ("-", "*", "/", ":", "**", ".", "|", "||") for piece in stream):
        raise ValueError(
            "The response must be one column or expression, or 'successes + failures'. Wrap "
            "arithmetic in I(), as in I(a / b), and put a name with spaces or symbols in backticks."
        )
    parser = _Parser(formula, stream, ())
    total = parser.whole(_Sum())
    if total.intercept is not None:
        raise ValueError(
            "The response cannot be a number. If that is a column's name, put it in backticks."
        )
    return tuple(term[0] for term in parser.factors(total.terms.values()))
