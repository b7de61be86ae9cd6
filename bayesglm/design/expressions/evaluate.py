"""Evaluate an expression, one operation at a time.

A single call of `eval` could not tell a missing value (whose row is dropped) from an undefined one
such as log(-1) (which is an error). Nor could it keep a summary such as x.mean() at its fitted
value when predicting, or say which operation failed.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import Notice
from ..data.declared import unwrap
from ..data.frames import as_text
from ..data.gaps import Rows, Value, are_alike, is_rows, null_rows, take, union, with_mask, with_nan
from ..formula.tokens import Factor
from . import errors, warnings
from .steps import Kind, Step, creates_missing, scope_of, steps_of, steps_to_run

#: Sees each step and its operands before it runs, and may raise.
Guard = Callable[[Step, Sequence[Any]], None]


class Fitted(NamedTuple):
    """The rows on which an expression is first evaluated, and from which it learns its state."""

    rows: Rows
    used: Array | None = None  # The positions of those that the model uses, if not all.
    repeats: Array | None = None  # The number of observations that each used row stands for.
    integers: Collection[str] = ()  # The columns that were given as integers.
    imputed: Mapping[str, Array] = {}  # Marks the cells of `rows` that were not observed.

    @property
    def observed(self) -> Rows:
        return self.rows._replace(gaps={**self.rows.gaps, **self.imputed})


class Result(NamedTuple):
    data: Any
    gaps: Array  # (rows,)
    notices: list[Notice]


class Expression:
    """An expression, with the state it learnt from the fitted rows: knots, centres, summaries."""

    def __init__(
        self,
        factor: Factor,
        variables: Mapping[str, Any],
        fitted: Fitted,
        guard: Guard | None = None,
    ) -> None:
        self.factor, self.fitted, self._variables = factor, fitted, variables
        self.steps = [] if factor.is_column else steps_of(factor, variables)
        self.learnt: dict[Step, Any] = {}
        self.summaries: dict[Step, Any] = {}
        self._first: Result | None = None
        if factor.is_column:
            return
        self.scope = scope_of(variables)
        rows, used, repeats = fitted.observed, fitted.used, fitted.repeats
        can_repeat_rows = Kind.STATEFUL in self.kinds and Kind.ORDERED not in self.kinds
        if repeats is not None and used is None and can_repeat_rows:
            # Learn on rows repeated by their frequencies, to get the expanded data's knots.
            expanded = np.arange(len(repeats)).repeat(repeats)
            _Evaluation(self, rows.at(expanded), guard, learning=True).result()
            self.summaries.clear()
        self._first = _Evaluation(self, rows, guard, True, used, repeats).result()
        if fitted.imputed:
            self._first = self(fitted.rows, used)._replace(notices=self._first.notices)

    def __reduce__(self) -> tuple[Any, ...]:  # patsy's state cannot be pickled.
        return Expression, (self.factor, self._variables, self.fitted)

    def on_all_rows(self) -> Result:
        """Evaluate all the rows of `fitted`. The first call reuses the constructor's result."""
        result, self._first = self._first, None
        return result or self(self.fitted.rows, self.fitted.used)

    def on_used_rows(self) -> Result:
        result, used = self.on_all_rows(), self.fitted.used
        if used is None:
            return result
        return Result(take(result.data, used, len(result.gaps)), result.gaps[used], result.notices)

    def __call__(self, rows: Rows, used: Array | None = None) -> Result:
        """Evaluate some rows. An undefined value is an error only at the positions `used`."""
        if not self.factor.is_column:
            return _Evaluation(self, rows, None, False, used).result()
        (name,) = self.factor.columns
        return Result(rows.columns[name], rows.gaps_in(name), [])

    @property
    def kinds(self) -> set[Kind]:
        """The kinds of step that run on new rows, where stored summaries are not recomputed."""
        return {s.kind for s in steps_to_run(self.steps, self.summaries) if s not in self.summaries}


class _Evaluation:
    """One evaluation of an expression. If `learning`, it also stores the expression's state."""

    def __init__(
        self,
        expression: Expression,
        rows: Rows,
        guard: Guard | None,
        learning: bool,
        used: Array | None = None,
        repeats: Array | None = None,
    ) -> None:
        self.expression, self.rows, self.guard, self.learning = expression, rows, guard, learning
        self.count, self.repeats = len(rows.labels), repeats
        self.used = np.arange(self.count) if used is None else used
        self.notices: list[Notice] = []
        #: Each step whose result was undefined in some rows, with those rows and its operands.
        self.undefined_steps: list[tuple[Step, Array, list[Any]]] = []

    def result(self) -> Result:
        expression, values = self.expression, {}
        with np.errstate(all="ignore"):  # A NaN is reported later, with its row.
            for step in steps_to_run(expression.steps, expression.summaries):
                if step in expression.summaries:
                    values[step] = Value(expression.summaries[step])
                else:
                    values[step] = self._checked(step, [values.pop(o) for o in step.operands])
        value = values[expression.steps[-1]]
        is_used = np.zeros(self.count, bool)
        is_used[self.used] = True
        self._refuse_undefined(self._undefined(value) & is_used)
        gaps = np.zeros(self.count, bool) if value.gaps is None else value.gaps
        return Result(value.data, gaps, self.notices)

    def _checked(self, step: Step, operands: list[Value]) -> Value:
        data = [operand.data for operand in operands]
        if step.kind is Kind.ORDERED:  # A lag would turn undefined values into missing ones.
            for operand in operands:
                self._refuse_undefined(self._undefined(operand))
        if self.guard is not None:
            self.guard(step, data)
        if self.learning:
            self.notices += warnings.pitfalls(step, data)
        try:
            value = self._value(step, operands)
        except Exception as error:
            raise errors.step_error(step, data, error, self.rows.labels) from error
        if step.operands and (undefined_rows := self._undefined(value)).any():
            self.undefined_steps.append((step, undefined_rows, data))
        return value

    def _undefined(self, value: Value) -> Array:
        data = unwrap(value.data)
        if not (value.varies and is_rows(data, self.count)):
            return np.zeros(self.count, bool)
        if str(getattr(getattr(data, "values", data), "dtype", "")) == "float64":
            is_undefined = ~np.isfinite(np.asarray(data)).reshape(self.count, -1).all(axis=1)
        else:
            is_undefined = null_rows(data, self.count)
        return is_undefined if value.gaps is None else is_undefined & ~value.gaps

    def _refuse_undefined(self, is_undefined: Array) -> None:
        for step, rows, operands in self.undefined_steps if is_undefined.any() else ():
            if (rows & is_undefined).any():
                raise errors.undefined_error(step, operands, rows & is_undefined, self.rows.labels)

    def _value(self, step: Step, operands: list[Value]) -> Value:
        if step.column is not None:
            values = self.rows.columns[step.column]
            series = pd.Series(values, dtype=values.dtype, copy=True)
            return Value(series, self.rows.gaps.get(step.column), True)
        if not any(operand.varies for operand in operands):
            data = self._run(step, [operand.data for operand in operands])
            if self.learning and step.operands and is_rows(data, self.count):
                step.kind = Kind.UNKNOWN  # A constant with one value per row may not suit new rows.
            return Value(data)
        if self.learning and step.kind is Kind.ROW and not step.is_call:
            if any(not o.varies and is_rows(o.data, self.count) for o in operands):
                step.kind = Kind.UNKNOWN
                return self._by_row(step, operands)
        if any(_is_window(operand.data) for operand in operands):
            step.kind = Kind.ORDERED
        return _BY_KIND[step.kind](self, step, operands)

    def _run(self, step: Step, data: Sequence[Any]) -> Any:
        """Run a step, correcting for changes that were made to its columns' types on reading."""
        data, columns = list(data), [operand.column for operand in step.operands]
        if step.is_method and len(data) > 1 and isinstance(data[0], pd.Series):
            column, given = data[:2]
            to_text = given is str or (isinstance(given, str) and given in ("str", "string"))
            if step.name in ("astype", "map", "apply") and to_text:
                if columns[0] in self.expression.fitted.integers:
                    return as_text(column)
            elif step.name == "fillna" and column.dtype == "category" and np.ndim(given) == 0:
                data[0] = column.cat.add_categories([given] * (given not in column.cat.categories))
        for at, name in enumerate(columns if step.name in _OVERFLOWING else ()):
            if name is not None and data[at].dtype.kind in "iu":
                data[at] = data[at].astype(float)
        return step.run(data, self.expression.scope)

    def _by_row(self, step: Step, operands: list[Value]) -> Value:
        data, gaps = self._run(step, [o.data for o in operands]), union(o.gaps for o in operands)
        if gaps is not None and step.name in ("bitwise_and", "bitwise_or"):
            # As in R, NA & FALSE is FALSE and NA | TRUE is TRUE, so neither is missing.
            for side in operands:
                if str(getattr(side.data, "dtype", "")) == "bool":
                    known = True if side.gaps is None else ~side.gaps
                    gaps = gaps & ~(known & np.asarray(side.data == (step.name == "bitwise_or")))
        return Value(data, gaps, True)

    def _stateful(self, step: Step, operands: list[Value]) -> Value:
        """Run a stateful transform, which first learns from the complete, used rows."""
        learnt, gaps = self.expression.learnt, union(o.gaps for o in operands)
        function, arguments, keywords = step.call_of([o.data for o in operands])
        if step not in learnt:
            training = self.used if self.repeats is None else self.used.repeat(self.repeats)
            training = training if gaps is None else training[~gaps[training]]
            _, training_arguments, training_keywords = step.call_of(self._at(operands, training))
            learnt[step] = function.__patsy_stateful_transform__()
            learnt[step].memorize_chunk(*training_arguments, **training_keywords)
            learnt[step].memorize_finish()
        data = learnt[step].transform(*arguments, **keywords)
        if hasattr(learnt[step], "outside"):
            beyond = learnt[step].outside((arguments or [keywords["x"]])[0])
            beyond &= True if gaps is None else ~gaps
            labels = self.rows.labels[self.used[beyond[self.used]]]
            self.notices += warnings.extrapolation(step, labels)
        if creates_missing(step):
            return self._with_new_missing(data, operands, gaps)
        return Value(data, gaps, True)

    def _with_new_missing(self, data: Any, operands: list[Value], gaps: Array | None) -> Value:
        """Count a new NaN as missing, unless an operand was already undefined in that row."""
        blank = null_rows(data, self.count)
        for operand in operands:
            blank &= ~self._undefined(operand)
        return with_mask(data, blank if gaps is None else blank | gaps)

    def _with_gaps_as_nan(self, step: Step, operands: list[Value]) -> Value:
        """Run a step that handles missing values itself, and so must see them as NaN."""
        data = self._run(step, [with_nan(operand) for operand in operands])
        if _is_window(data):
            return Value(data, None, True)
        if not is_rows(data, self.count):
            return self._summary(step, data)
        if isinstance(data, pd.Series) and data.index.nlevels > 1:  # Windows come group by group.
            data = data.droplevel(list(range(data.index.nlevels - 1))).sort_index()
        return self._with_new_missing(data, operands, None)

    def _choice(self, step: Step, operands: list[Value]) -> Value:
        """Run ifelse() or the like. A row is missing only if its test or chosen value is."""
        count = len(operands) - len(step.keywords)
        named = dict(zip(step.keywords, operands[count:], strict=True))
        sides = [*operands[:count], *(named[name] for name in _CHOICE_ORDER if name in named)]
        if step.is_method:  # x.where(test, other), where `other` is NaN by default.
            sides = [sides[1], sides[0], [*sides, Value(np.nan)][2]]
        else:
            sides = sides[1:]
        if len(sides) != 3 or not is_rows(sides[0].data, self.count):
            return self._by_row(step, operands)
        (test, yes, no), data = sides, self._run(step, [o.data for o in operands])
        chosen = np.asarray(test.data, dtype=bool) ^ (step.name == "mask")
        masks = (v.gaps if v.varies else null_rows(v.data, self.count) for v in (yes, no))
        gaps = np.where(chosen, *(False if mask is None else mask for mask in masks))
        return with_mask(data, gaps if test.gaps is None else gaps | test.gaps)

    def _on_complete_rows(self, step: Step, operands: list[Value]) -> Value:
        """Run an unknown function, or a summary, on the complete rows only.

        If shuffling the rows changes its values, it is something like a lag, and gets every row.
        """
        gaps = union(operand.gaps for operand in operands)
        gaps = gaps if gaps is not None and gaps.any() else None
        complete = np.arange(self.count) if gaps is None or gaps.all() else np.flatnonzero(~gaps)
        data = self._run(step, self._at(operands, complete))
        if not is_rows(data, len(complete)):
            return self._summary(step, data)
        if self.learning:
            step.kind = Kind.UNKNOWN
            if gaps is not None or null_rows(data, len(complete)).any():
                order = np.random.default_rng(0).permutation(len(complete))
                with suppress(Exception):  # A lag would not fail on shuffled rows.
                    shuffled = self._run(step, self._at(operands, complete[order]))
                    if not are_alike(shuffled, take(data, order, len(complete))):
                        step.kind = Kind.ORDERED
                if step.kind is Kind.ORDERED:
                    return self._with_gaps_as_nan(step, operands)
        if len(complete) < self.count:
            next_complete = np.searchsorted(complete, np.arange(self.count)) % len(complete)
            data = take(data, next_complete, len(complete))
        return Value(data, gaps, True)

    def _at(self, operands: list[Value], positions: Array) -> list[Any]:
        return [take(o.data, positions, self.count) if o.varies else o.data for o in operands]

    def _summary(self, step: Step, data: Any) -> Value:
        if self.learning:
            self.expression.summaries[step] = data
        return Value(data)


#: Columns of very large integers keep their type, except in these operations, which could overflow.
_OVERFLOWING = ("add", "subtract", "multiply", "power", "square")
#: The keywords of ifelse(), .where() and .mask().
_CHOICE_ORDER = ("test", "cond", "yes", "other", "no")
_BY_KIND = {
    Kind.ROW: _Evaluation._by_row,
    Kind.STATEFUL: _Evaluation._stateful,
    Kind.HANDLES_MISSING: _Evaluation._with_gaps_as_nan,
    Kind.ORDERED: _Evaluation._with_gaps_as_nan,
    Kind.CHOICE: _Evaluation._choice,
    Kind.SUMMARY: _Evaluation._on_complete_rows,
    Kind.UNKNOWN: _Evaluation._on_complete_rows,
}


def _is_window(data: Any) -> bool:
    """Say whether it is a pandas rolling window or groupby, still waiting for its method."""
    modules = "pandas.core.window", "pandas.core.groupby", "pandas.api.typing"
    return type(data).__module__.startswith(modules)
