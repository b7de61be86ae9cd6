"""Build the design that a formula describes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array
from .._messages import Notice, backticked, listing
from ..families import Family
from ..families.response import Left, Response, constant_response
from .data.text import refuse_identifier, suspect_levels
from .design import Design, ResponseCode
from .encoding import encode_terms
from .expressions.evaluate import Expression
from .expressions.steps import Kind, Step
from .formula.hierarchy import parents
from .formula.syntax import Formula, Term, columns_of, label_of
from .formula.tokens import Factor
from .limits import check_size
from .random_effects import RandomPart
from .random_terms import about_random_part, random_part
from .source import Source
from .variables import Variable, learn, learn_groups


def build_design(source: Source, family: Family, formula: Formula) -> Design:
    _check_family(source, family, formula)
    response, left, notices = _response(source, family, formula)
    if not response.weights.all():
        source = source.without_weightless(response.weights > 0)
        response, left, notices = _response(source, family, formula)
    notices = [*formula.notices, *notices, *response.notices]
    learnt = _learn(formula.factors, source, notices, response.repeats)
    variables = {variable.factor: variable for variable in learnt}
    _refuse_circular(left, learnt)
    notices += _about_factors(learnt, source, family, response)
    offsets = _learn(formula.offsets, source, notices, response.repeats)
    if any(variable.levels for variable in offsets):
        raise ValueError("An offset() must be numeric. Convert its column.")
    strata = _learn(formula.strata, source, notices)
    random = _random(source, formula, response, left, notices) if formula.random else None

    intercept = formula.intercept or family.parameters.implies_intercept
    intercept = intercept and not family.parameters.replace_intercept
    has_constant = intercept or family.parameters.replace_intercept
    terms = _without_constant_factors(formula.terms, variables, has_constant)
    while True:
        encoding, names = encode_terms(terms, variables, len(source.index), has_constant)
        kept = set(terms)
        design = Design(
            source,
            family,
            response,
            {factor: variables[factor] for term in terms for factor in term},
            offsets,
            strata,
            intercept,
            encoding,
            names=["Intercept"] * intercept + names,
            labels=[label_of(term) for term in terms],
            parents=parents(terms),
            left_out=[label_of(term) for term in formula.terms if term not in kept],
            notices=notices,
            left=ResponseCode(left),
            random=random,
        )
        varying = np.diff(np.append(0, np.cumsum(~design.idle))[design.starts]) > 0
        if varying.all():
            break
        terms = [term for term, varies in zip(terms, varying, strict=True) if varies]
    if design.left_out:
        text = f"Left out, being constant in the rows used: {listing(design.left_out)}."
        design.notices.append(Notice(text, SpecificationWarning))
    if not (design.names or has_constant):
        raise ValueError("The formula has no intercept and no terms, so nothing to fit. Add one.")
    check_names(design)
    if family.is_constant(response.y, design.offset):
        raise constant_response(response.name)
    if random:
        design.notices += about_random_part(design)
    return design


def _random(
    source: Source,
    formula: Formula,
    response: Response,
    left: Sequence[Variable],
    notices: list[Notice],
) -> RandomPart:
    about: list[Notice] = []  # A slope is usually a fixed term too, and has been warned of.
    slopes = {v.factor: v for v in _learn(formula.slopes, source, about, response.repeats)}
    notices += [notice for notice in about if notice not in notices]
    expressions = (Expression(f, source.variables, source.fitted(f)) for f in formula.groupings)
    factors = {each.factor: learn_groups(each, source.index) for each in expressions}
    _refuse_circular(left, [*slopes.values(), *factors.values()])
    return random_part(formula.random, factors, slopes, response.counts)


def _check_family(source: Source, family: Family, formula: Formula) -> None:
    timed = [f for f in formula.response if f.calls("Surv") and "Surv" not in source.variables]
    parameters = family.parameters
    if timed and not family.reads_times:
        raise ValueError(
            f"{timed[0].label!r} belongs to a survival model, but the family is {family.name}. For "
            "times to events pass family='cox'."
        )
    if formula.strata and not parameters.differ_by_stratum:
        raise ValueError(
            f"{formula.strata[0].label!r} belongs to a survival model or to matched sets, but the "
            f"family is {family.title}. For times to events pass family='cox', and for conditional "
            "logistic regression family='binomial'."
        )
    if parameters.needs_strata and not formula.strata:
        raise ValueError(f"The {family.name} family needs the matched sets. Add + strata(set).")
    if parameters.needs_intercept and not formula.intercept:
        raise ValueError(
            f"The {family.name} family needs its intercepts, as its prior is centred on the shares "
            "of the classes. Remove '0 +', '- 1' or intercept=False."
        )
    if parameters.without_offset and (formula.offsets or "offset" in source.vectors):
        raise ValueError(
            f"The {family.name} family takes no offset, as {parameters.without_offset}. Make it a "
            "term, and put that in always=."
        )
    if formula.random and family.without_random_effects:
        raise ValueError(
            f"The {family.name} family cannot have random effects: {family.without_random_effects}."
        )


def _response(
    source: Source, family: Family, formula: Formula
) -> tuple[Response, list[Variable], list[Notice]]:
    notices: list[Notice] = []
    left = _learn(formula.response, source, notices, is_response=True)
    parts = [variable.observed(variable.values) for variable in left]
    return family.read(Left(parts, source.vectors, source.index)), left, notices


def _learn(
    factors: Iterable[Factor],
    source: Source,
    notices: list[Notice],
    repeats: Array | None = None,
    is_response: bool = False,
) -> list[Variable]:
    """Evaluate some expressions, and add what they warn of to `notices`."""
    variables, columns = [], 0
    for factor in factors:
        expression = Expression(factor, source.variables, source.fitted(factor, repeats))
        variable, about = learn(expression, source.index, is_response)
        variables.append(variable)
        notices += about
        columns += variable.values[0].size
        check_size(len(source.index), columns)
    return variables


def _refuse_circular(left: Sequence[Variable], right: Sequence[Variable]) -> None:
    """Refuse a predictor that is made from the response."""
    response = [variable.factor for variable in left]
    sources = columns_of(response)
    # A response made of several columns or rows, such as a change, may be adjusted for one of them.
    is_one_value = len(sources) == 1 and not any(Kind.ORDERED in v.expression.kinds for v in left)
    responses = sources if is_one_value else []
    if response[0].calls("Surv"):  # Its time and its event are each a response.
        arguments = left[0].expression.steps[-1].operands
        if left[0].size == 3:  # A start time is known in advance, so it may be a predictor.
            arguments = arguments[2:]  # The first is the function.
        responses = [columns[0] for step in arguments if len(columns := _columns_in(step)) == 1]
    for expression in (variable.expression for variable in right):
        factor = expression.factor
        if factor in response or any(_reads_same_row(expression, column) for column in responses):
            lag = f", or for a lag write {backticked((sources or ['y'])[0])}.shift(1)"
            raise ValueError(
                f"The predictor {factor.label!r} is made from the response. Remove it from the "
                f"right of the formula{'' if response[0].calls('Surv') else lag}."
            )


def _columns_in(step: Step) -> list[str]:
    within = [step]
    for inner in within:
        within += inner.operands
    return list({inner.column: None for inner in within if inner.column is not None})


def _reads_same_row(expression: Expression, column: str) -> bool:
    """Say whether an expression reads a column other than through a lag."""
    if expression.factor.is_column:
        return column in expression.factor.columns
    reaches: dict[Step, bool] = {}
    for step in expression.steps:
        is_lag = step.kind is Kind.ORDERED and (step.name == "shift" or not step.attributes)
        through_operand = not is_lag and any(reaches[o] for o in step.operands)
        reaches[step] = step.column == column or through_operand
    return reaches[expression.steps[-1]]


def _about_factors(
    variables: Iterable[Variable], source: Source, family: Family, response: Response
) -> Iterator[Notice]:
    fits_any_row = family.fits_any_row(response)
    for variable in variables:
        if variable.levels is None:
            continue
        if variable.from_text and fits_any_row:
            refuse_identifier(variable.levels, len(source.index), variable.label)
        counts = np.bincount(variable.values, minlength=len(variable.levels))
        yield from suspect_levels(variable.levels, counts, variable.label, not variable.from_text)
    for name in source.dot:
        if re.fullmatch(r"Unnamed: \d+(\.\d+)?", name):
            text = (
                f"The dot includes {name!r}, which looks like a saved index. Leave it out "
                f"('y ~ . - {backticked(name)}'), or use pandas.read_csv(..., index_col=0)."
            )
            yield Notice(text, SpecificationWarning)


def _without_constant_factors(
    terms: Sequence[Term], variables: Mapping[Factor, Variable], has_constant: bool
) -> list[Term]:
    """Drop each term that is only another term, or the intercept, times a constant."""
    constant = {f for f, v in variables.items() if (v.values == v.values[0]).all()}
    if not constant:
        return list(terms)
    written = {frozenset(term) for term in (*[()] * has_constant, *terms)}
    return [t for t in terms if constant.isdisjoint(t) or frozenset(t) - constant not in written]


def check_names(design: Design) -> None:
    for names in (design.names, design.labels):
        if clashes := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(
                f"Two parts of the model would both be named {clashes[0]!r}. Rename that "
                "column of the data."
            )
