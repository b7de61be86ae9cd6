"""Encode rows to predict, exactly as the fitted rows were."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._compile import Array
from ..._messages import Notice, listing
from ...families import check_exposure
from ...families.response import Left, Response
from ..data.arrays import new_frame
from ..data.frames import Column, check_finite, missing_column, read_column
from ..data.gaps import Rows, take
from ..data.spelling import renamed, unpadded
from ..design import Design, total_offset
from ..expressions.evaluate import Result
from ..expressions.row_dependence import on_new_rows
from ..expressions.steps import Kind
from ..formula.syntax import columns_of
from ..imputation.filling import Filler
from ..random_effects import NEW, POPULATION, Grouping, about_new_labels
from ..source import check_vector, read_vector
from ..variables import UnseenLevel, Variable
from .conform import conformed, needs_known_levels, respelled, without_unseen
from .covariates import covariates_in
from .estimable import Relations

_CHUNK_CELLS = 2**20
UNSEEN = ("raise", "nan", "commonest")
_POPULATION_ADVICE = "To average over the groups instead, pass random=False."


class Chunk(NamedTuple):
    """A batch of complete rows. The last axis of each array is the rows."""

    positions: Array
    X: Array  # (coefficients, rows)
    offset: Array
    weights: Array
    stratum: Array
    Z: Array  # (random effects, rows) Standardised.
    groups: Array  # (groupings, rows) A fitted group, NEW or POPULATION.


class NewRows:
    """Rows to predict, or with `exog=None` the fitted rows. The design is built in chunks.

    `given` has the offset, exposure and weights, by argument name. A row's prediction is estimable
    only if it obeys `relations`. Strata are read only if `stratified`. If `relative`, and the model
    has a baseline hazard, the design is centred on the average fitted row. `left` has the
    response's variables, if those must be read too. `unseen` says what to do with new levels, and
    is None where the user has no such option. Groups are read only if `random`.

    With a `filler`, rows that lack predictors are `is_imputed`, and each of the `variants` has one
    completion of them.
    """

    def __init__(
        self,
        design: Design,
        exog: Any,
        given: Mapping[str, Any],
        transform: bool = True,
        relations: Sequence[Relations] = (),
        stratified: bool = False,
        relative: bool = True,
        unseen: str | None = None,
        left: Sequence[Variable] = (),
        random: bool = True,
        filler: Filler | None = None,
    ) -> None:
        relative &= design.family.predictions.is_relative
        self._filler, self._reference = filler, design.reference if relative else None
        self._incomplete: Rows | None = None  # The covariates of new rows, if any is imputed.
        self.unseen, self._left, self._accepts_unseen = unseen, left, unseen in UNSEEN[1:]
        self._replaced: dict[str, Array] = {}  # By label: the rows that have a new level.
        self._strata = design.strata if stratified else []
        self._groupings = design.random.groupings if design.random and random else []
        self.design, self.fitted, self._relations = design, exog is None, relations
        self.matrix = design.X if exog is None else None  # The design, if it is at hand.
        self.vectors = dict(design.source.vectors) if exog is None else {}
        self._inputs: dict[Any, Rows] = {}  # By expression, as are the next two.
        self._results: dict[Any, Result] = {}
        self._notices: dict[Any, list[Notice]] = {}
        if exog is None:
            frame = pd.DataFrame(index=design.source.index)
            self.complete = np.ones(len(frame), dtype=bool)
        elif not transform:
            frame = self._read_matrix(exog)
        else:
            frame = self._read_frame(exog, given)
        self.index, self._undetermined = frame.index, np.zeros(len(frame), bool)
        for role, value in given.items():
            self._read_vector(role, value, frame)

    @cached_property
    def is_imputed(self) -> Array:
        if self.fitted and self._filler:
            return self._filler.cells.is_imputed & self.complete
        gaps = self._incomplete.gaps if self._incomplete else {}
        names = columns_of(v.factor for v in self.design.imputable) if gaps else []
        masks = [np.zeros(len(self.index), bool), *(gaps[n] for n in names if n in gaps)]
        return np.any(masks, axis=0) & self.complete

    def variants(self, count: int) -> Iterator[NewRows]:
        """Give the rows `count` times, each with a completion of equal weight."""
        if not (self._filler and self.is_imputed.any()):
            yield from repeat(self, count)
        elif self._incomplete is None:
            for design in self._filler.designs(count):
                other = copy.copy(self)
                other.design, other.matrix = design, design.X
                yield other
        else:
            for columns in self._filler.filled(self._incomplete, count):
                other = copy.copy(self)
                other._inputs, other._results = dict(self._inputs), dict(self._results)
                other._evaluate(self.design.imputable, columns, {})
                yield other

    @property
    def has_groups(self) -> bool:
        """Whether rows in fitted groups take those groups' random effects."""
        return bool(self._groupings)

    def _read_frame(self, exog: Any, given: Mapping[str, Any]) -> pd.DataFrame:
        source = self.design.source
        factors = [*self.design.predictors.values(), *self._strata]
        labels = [variable for grouping in self._groupings for variable in grouping.variables]
        variables = [*factors, *self.design.offsets, *self._left]
        needed = columns_of(variable.factor for variable in variables)
        variables += labels
        names = columns_of(variable.factor for variable in variables)
        others = [*source.named.values(), *(v for v in given.values() if isinstance(v, str))]
        frame = renamed(unpadded(new_frame(exog, source.array_columns)), [*names, *others])
        columns, gaps = {}, {}
        for name in names:
            if name not in frame.columns:
                error = missing_column(name, frame.columns, "the rows to predict")
                raise error if name in needed else ValueError(f"{error} {_POPULATION_ADVICE}")
            values, gaps[name] = read_column(frame, name)
            fitted = source.full_columns.get(name, source.columns[name])
            columns[name] = respelled(values, gaps[name], fitted, name)
        self.index, self.complete = frame.index, np.ones(len(frame), dtype=bool)
        if self._filler:
            self._incomplete = covariates_in(frame, columns, gaps, self._filler)
        if self._filler and self._incomplete:
            imputable = {variable.factor for variable in self.design.imputable}
            self._evaluate([v for v in variables if v.factor not in imputable], columns, gaps)
            slopes = [v for v in variables[len(self.design.variables) :] if v.factor in imputable]
            self._evaluate(slopes, columns, gaps)  # A random slope, say, must still be observed.
            self._evaluate(
                self.design.imputable, next(self._filler.filled(self._incomplete, 1)), {}
            )
        else:
            self._evaluate(variables, columns, gaps)
        if self._accepts_unseen:
            self._find_unseen([*factors, *self._left] if self.unseen == "nan" else factors)
        return frame

    def _evaluate(
        self,
        variables: Sequence[Variable],
        columns: Mapping[str, Column],
        gaps: Mapping[str, Array],
    ) -> None:
        """Keep the inputs of some expressions, and find the rows in which they are missing."""
        need_all_rows, source = [], self.design.source
        for expression in (variable.expression for variable in variables if len(self.index)):
            factor = expression.factor
            inputs = {name: columns[name] for name in factor.columns}
            if not factor.is_column:
                uses_codes = any(
                    "codes" in s.attributes or s.name in ("as__numeric", "as__integer")
                    for s in expression.steps
                )
                inputs = {name: self._conformed(v, name, uses_codes) for name, v in inputs.items()}
            self._inputs[factor] = Rows(inputs, gaps, self.index).only(factor.columns)
            is_row_wise = expression.kinds <= {Kind.ROW, Kind.STATEFUL}
            if not (is_row_wise and inputs) or factor.label in source.read_every_row:
                need_all_rows.append(expression)
            else:  # Evaluate it later, a chunk at a time.
                self.complete &= ~np.any([self._inputs[factor].gaps_in(n) for n in inputs], axis=0)
        for expression in need_all_rows:
            wanted, factor = np.flatnonzero(self.complete), expression.factor
            self._results[factor] = result = on_new_rows(expression, self._inputs[factor], wanted)
            self._notices[factor] = result.notices
            self.complete &= ~result.gaps

    def _find_unseen(self, variables: Sequence[Variable]) -> None:
        for variable in variables:
            if variable.levels and len(rows := np.flatnonzero(self.complete)):
                self._note_unseen(variable.label, rows[self._coded(variable, rows, -1) < 0])
        if self.unseen == "nan" and len(rows := np.flatnonzero(self.complete)):
            self.complete[rows] = self._stratum(rows) >= 0

    @contextmanager
    def _with_unseen_advice(self) -> Iterator[None]:
        try:
            yield
        except UnseenLevel as error:
            advice = " To get NaN for them, pass unseen='nan'." * (self.unseen is not None)
            raise ValueError(f"{error}{advice}") from None

    def _conformed(self, values: Column, name: str, uses_codes: bool) -> Column:
        fitted = self.design.source.columns[name]
        if not (self._accepts_unseen and needs_known_levels(fitted, uses_codes)):
            with self._with_unseen_advice():
                return conformed(values, fitted, name, uses_codes)
        values, is_new = without_unseen(values, fitted)
        self._note_unseen(name, np.flatnonzero(is_new))
        return values

    def _note_unseen(self, name: str, rows: Array) -> None:
        if self.unseen == "nan":
            self.complete[rows] = False
        elif len(rows):
            self._replaced[name] = rows

    def _read_matrix(self, exog: Any) -> pd.DataFrame:
        hidden = not self.design.coefficients.shows_intercept
        names, lead = self.design.names[hidden:], self.design.intercept - hidden
        frame = exog if isinstance(exog, pd.DataFrame) else pd.DataFrame(np.atleast_2d(exog))
        matrix = (frame[names] if set(frame.columns) == set(names) else frame).to_numpy(float).T
        if len(matrix) != len(names) or (matrix[:lead] != 1).any() or self.design.offsets:
            raise ValueError(
                f"With transform=False, exog must be the design matrix: {len(names)} columns in "
                f"the order of params{', the first all ones' * lead}. The formula must have no "
                "offset()."
            )
        if self._groupings or (self.design.random and self.design.random.variables):
            raise ValueError(
                "With transform=False, exog has no groups or random slopes. Pass the data's "
                "columns, or for a model with only random intercepts pass random=False."
            )
        self.matrix = matrix[lead:]
        self.complete = ~np.isnan(matrix).any(axis=0)
        return pd.DataFrame(index=frame.index)

    def _read_vector(self, role: str, value: Any, frame: pd.DataFrame) -> None:
        design, source = self.design, self.design.source
        if value is None and not self.fitted:
            value = source.named.get(role)
            if role == "var_weights":
                value = value if value in frame.columns else None
            elif value is None and role in source.vectors:
                raise ValueError(
                    f"The model was fitted with {role}= given by value, not as a column name, so "
                    f"the new rows need their values too. Pass {role}=."
                )
        if value is None:
            return
        if self.fitted and isinstance(value, str):  # The fitted rows keep only what the model read.
            known = design.source.columns | {n: source.vectors[r] for r, n in source.named.items()}
            if value not in known:
                raise ValueError(
                    f"{role}={value!r} is not a column that the model read, and the results keep "
                    "no others. Pass its values as a Series, or pass the data as exog."
                )
            frame = pd.DataFrame(known, frame.index)
        if role == "exposure":
            check_exposure(design.family)
        if role == "offset" and design.family.parameters.without_offset:
            raise ValueError(f"The {design.family.name} family takes no offset. Remove offset=.")
        if role == "offset" and design.offsets and role not in source.vectors:
            raise ValueError(
                "The formula's offset() is computed from the new rows, and offset= would add to "
                "it. Leave out offset=, and change the column that offset() uses."
            )
        vector = read_vector(role, value, frame)
        present = ~np.isnan(vector)
        check_vector(role, vector[present], frame.index[present])
        self.vectors[role] = vector
        if role != "var_weights":
            self.complete &= present

    def chunks(self, among: Array | bool = True) -> Iterator[Chunk]:
        """Give the complete rows, or those of them that are marked."""
        design, rows = self.design, np.flatnonzero(self.complete & among)
        size = max(1, _CHUNK_CELLS // (1 + len(design.X)))
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            vectors = {role: vector[part] for role, vector in self.vectors.items()}
            if self.matrix is not None:
                X = self.matrix.take(part, axis=1)
                offsets = [variable.values[part] for variable in design.offsets]
            else:
                values = {f: self.encoded(v, part) for f, v in design.variables.items()}
                X = design.encoding.columns(values, len(part))
                offsets = [self.encoded(variable, part) for variable in design.offsets]
            check_finite(X.T, "the design", self.index[part])
            for relations in self._relations:
                self._undetermined[part] |= relations.broken_by(X)
            weights = vectors.get("var_weights", np.ones(len(part)))
            if self._reference is not None:
                X = X - self._reference[:, None]
            offset = total_offset(offsets, vectors, len(part))
            fixed = design.with_intercept(X), offset, weights, self._stratum(part)
            yield Chunk(part, *fixed, *self._random(part))

    def _random(self, part: Array) -> tuple[Array, Array]:
        if (random := self.design.random) is None:
            return np.empty((0, len(part))), np.empty((0, len(part)), np.int64)
        values = {f: self.encoded(v, part) for f, v in random.variables.items()}
        Z = random.standardised(random.encoding.columns(values, len(part)))
        check_finite(Z.T, "a random slope", self.index[part])
        if not self._groupings:
            return Z, np.full((len(random.groupings), len(part)), POPULATION)
        if self.fitted:
            return Z, random.groups[:, part]
        return Z, np.array([self._groups(grouping, part) for grouping in self._groupings])

    def _groups(self, grouping: Grouping, part: Array) -> Array:
        labels = [self._value(variable, part) for variable in grouping.variables]
        groups = grouping.groups_of(labels)
        for variable, value in zip(grouping.variables, labels, strict=True):
            if (groups == NEW).any() and not self._notices.get(variable.factor):
                self._notices[variable.factor] = about_new_labels(variable, value)
        return groups

    def _stratum(self, part: Array) -> Array:
        if not self._strata:
            return np.zeros(len(part), np.int64)
        levels, stratum = self.design.cells
        if self.fitted:
            return stratum[part]
        codes = [self.encoded(variable, part) for variable in self._strata]
        found = pd.MultiIndex.from_arrays(levels.T).get_indexer(pd.MultiIndex.from_arrays(codes))
        if (found < 0).any() and self.unseen != "nan":
            raise ValueError(
                "No fitted row is in the stratum of the row(s) at index "
                f"{listing(self.index[part[found < 0]])}, so it has no baseline hazard. Remove "
                "those rows, or pass unseen='nan'."
            )
        return found

    def inputs(self, variable: Variable, part: Array) -> Rows:
        """Give the data columns that an expression reads, at the row positions `part`."""
        if not self.fitted:
            return self._inputs[variable.factor].at(part)
        rows, used = self.design.source.fitted(variable.factor)[:2]
        return rows.only(variable.factor.columns).at(part if used is None else used[part])

    def encoded(self, variable: Variable, part: Array) -> Array:
        """Give an expression's encoded values at `part`, the positions of some complete rows."""
        if self.fitted:
            return self.design.variables.get(variable.factor, variable).values[part]
        replaces = variable.levels and variable.label in self._replaced
        commonest = np.bincount(variable.values).argmax() if replaces else None
        with self._with_unseen_advice():
            return self._coded(variable, part, commonest)

    def _coded(self, variable: Variable, part: Array, unseen: Any) -> Array:
        return variable.encode(self._value(variable, part), self.index[part], unseen)

    def _value(self, variable: Variable, part: Array) -> Any:
        if (factor := variable.factor) in self._results:
            return take(self._results[factor].data, part, len(self.index))
        data, _, notices = variable.expression(self._inputs[factor].at(part))
        self._notices[factor] = self._notices.get(factor) or notices
        return data

    def response(self, part: Array) -> Response:
        """Read and check the response of some complete rows."""
        parts = [variable.observed(self.encoded(variable, part)) for variable in self._left]
        vectors = {role: vector[part] for role, vector in self.vectors.items()}
        return self.design.family.read(Left(parts, vectors, self.index[part], self.design.response))

    @property
    def notices(self) -> list[Notice]:
        """The warnings that arose in `chunks`. Read this after iterating over them."""
        notices = [notice for found in self._notices.values() for notice in found]
        if self._replaced:
            rows = np.unique(np.concatenate(list(self._replaced.values())))
            text = (
                f"{len(rows):,} row(s), first at index {listing(self.index[rows[:1]])}, have a "
                f"level of {listing(self._replaced)} that no fitted row has, and were given its "
                "commonest level. To get NaN for them, pass unseen='nan'."
            )
            notices.append(Notice(text, EstimationWarning))
        if len(rows := np.flatnonzero(self._undetermined)):
            text = (
                f"The data cannot determine the prediction for {len(rows):,} row(s), first at "
                f"index {listing(self.index[rows[:1]])}. Either no fitted row has that "
                "combination of levels, or the row breaks a linear relation that holds among "
                "aliased (collinear) columns in the fitted rows. The prediction and its interval "
                "then depend on the order of levels and terms, or on rounding error in columns "
                "that are all but aliased. Leave out the interaction or the aliased term."
            )
            notices.append(Notice(text, EstimationWarning))
        return notices
