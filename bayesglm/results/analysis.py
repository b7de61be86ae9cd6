"""A problem with its posterior, and what is derived from the two on first use."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._compile import Array
from .._messages import check_choice
from ..design.newdata.estimable import Relations, near_relations, relations_among
from ..design.newdata.new_rows import UNSEEN, NewRows
from ..numerics.lists import NONE, from_bits
from ..posterior import Posterior
from ..problem import Problem
from ..scoring import Scorer
from ..search.prior_mass import PriorMass, prior_mass
from ..search.run import Options
from .diagnostics.exclusion import excluded_terms
from .diagnostics.findings import Findings
from .diagnostics.separation import MUCH_MASS
from .mixture.components import Components, DrawComponents, ModelComponents, components_of
from .mixture.marginals import Marginal
from .mixture.skew import SkewedComponents
from .prediction import Mixture, Predictor
from .survival import Curves

_POSSIBLE = 1e-6  # A term less probable than this changes no prediction that is printed.
_SURELY_DRAWN = 0.01  # Such a term counts even if it is aliased, and so always at zero.
_VAST = 10.0  # A column's range times its coefficient's sd, over the range of the response.


@dataclass(frozen=True)
class Analysis:
    problem: Problem
    posterior: Posterior
    options: Options
    findings: Findings
    #: False for a file from before predictions were corrected, which keeps its numbers.
    corrects_skew: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, tuple(getattr(self, item.name) for item in fields(self))

    @cached_property
    def scorer(self) -> Scorer | None:
        """None under an independent prior."""
        if self.problem.prior._g_type is None:
            return None
        estimated = self.problem.prior._estimates_g
        return self.problem.scorer(self.posterior.estimates["g"] if estimated else None)

    @cached_property
    def mixture(self) -> Components:
        if self.scorer is None:
            return DrawComponents(self.posterior)
        posterior = self.posterior
        with self.options.local_schedule() as schedule:
            return components_of(self.scorer, posterior.sample, posterior.sample_weights, schedule)

    @cached_property
    def is_skewed(self) -> bool:
        """Whether predictions of the mean need the correction for skew."""
        problem, design = self.problem, self.problem.design
        if problem.regression.fitter.correction is None:
            return False
        columns = problem.regression.n_base + problem.regression.rank
        separated = self.posterior.separated_mass > MUCH_MASS
        return problem.fits_modes or design.family.skew_matters(
            design.response, design.groupings(), columns, separated
        )

    def corrected(self, plain: ModelComponents) -> ModelComponents:
        if not (self.corrects_skew and self.is_skewed):
            return plain
        assert self.scorer is not None
        with self.options.local_schedule() as schedule:
            return SkewedComponents(self.scorer, plain, schedule)

    @cached_property
    def for_means(self) -> Mixture:
        plain = self.mixture
        if not (self.corrects_skew and self.is_skewed):
            return self._for_linear
        assert isinstance(plain, ModelComponents)
        skewed = self.corrected(plain)
        # At quantiles of g the plain components do not quite average to their model's mean.
        missed = 0 if self.problem.fits_modes else self.posterior.mean - plain.mean()
        return Mixture(skewed, skewed.mean() + missed)

    @property
    def _for_linear(self) -> Mixture:
        return Mixture(self.mixture, self.posterior.mean)

    @cached_property
    def prior_mass(self) -> PriorMass:
        with self.options.local_schedule() as schedule:
            return prior_mass(self.problem, schedule)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        name = self.problem.choices.family.dispersion_name
        return self.prior_values | ({name: self.dispersion} if name else {})

    @property
    def prior_values(self) -> dict[str, Any]:
        return {**self.problem.prior._values(self.problem.setting), **self.posterior.estimates}

    @property
    def dispersion(self) -> float:
        return float(self.problem.known_dispersion or self.posterior.scale)

    @property
    def scale(self) -> float:
        return self.dispersion if self.problem.choices.family.has_scale else 1.0

    @cached_property
    def terms(self) -> pd.Index:
        return pd.Index(self.problem.design.labels)

    @cached_property
    def columns(self) -> pd.Index:
        return pd.Index(self.problem.design.names)

    def by_term(self, free: Array, always: float, inestimable: float = 0.0) -> pd.Series:
        values = np.full(len(self.terms), float(always))
        values[self.problem.free], values[self.problem.inestimable] = free, inestimable
        return pd.Series(values, self.terms)

    @cached_property
    def excluded(self) -> dict[int, str]:
        """The design's terms that are in no model, each with a word or two for the reason."""
        by_rank, by_count = excluded_terms(self.problem, self.posterior)
        limited = {self.problem.free[j]: "excluded" for j in (*by_rank, *by_count)}
        return limited | dict.fromkeys(self.problem.inestimable, "not estimable")

    @property
    def statuses(self) -> dict[int, str]:
        """What to show in place of a probability, for the terms whose inclusion is not in doubt."""
        return self.excluded | dict.fromkeys(self.problem.always, "always")

    @cached_property
    def inclusion(self) -> Array:
        """By term of the design."""
        return self.by_term(self.posterior.inclusion, 1).to_numpy()

    @cached_property
    def ranked(self) -> Array:
        """The design's terms, the most probable first. Those near 1 go by their odds."""
        exclusion = self.by_term(self.posterior.exclusion, -1, 1).to_numpy()
        return np.lexsort((exclusion, -self.inclusion))

    def by_column(self, by_term: Array, intercept: Any) -> Array:
        design = self.problem.design
        each = np.repeat(by_term, np.diff(design.starts))
        return np.insert(each, 0, intercept) if design.intercept else each

    @cached_property
    def _column_inclusion(self) -> Array:
        return self.by_column(self.inclusion, 1)

    @cached_property
    def presence(self) -> sparse.csc_array:
        """Mark the free terms of each model in the sample, as (models, the design's terms)."""
        lists, free = from_bits(self.posterior.sample), np.array(self.problem.free, np.int64)
        models, places = np.nonzero(lists != NONE)
        marks = np.ones(len(models)), (models, free[lists[models, places]])
        return sparse.csc_array(marks, shape=(len(lists), len(self.terms)))

    def chance_of_any(self, terms: Array | list[int]) -> float:
        """Give the probability that the model has at least one of some terms."""
        own = self.inclusion[terms]
        if len(own) < 2:
            return float(own.sum())
        held = self.posterior.sample_weights @ (self.presence[:, terms] @ np.ones(len(own)) > 0)
        return float(np.clip(held, own.max(), min(own.sum(), 1)))

    def marginal(self, column: int) -> Marginal:
        return Marginal.of(*self.mixture.marginal(column), self._column_inclusion[column])

    @cached_property
    def seen(self) -> tuple[float, float]:
        """The range of the response on the link's scale, less the offset; or that of the fit."""
        design = self.problem.design
        if design.family.has_baseline:
            linear = self.posterior.mean @ design.X - self.posterior.mean @ design.reference
            return float(linear.min()), float(linear.max())
        with np.errstate(divide="ignore"):
            linear = design.family.link.linear(design.response.y) - design.offset
        return float(linear.min()), float(linear.max())

    @cached_property
    def relations(self) -> list[Relations]:
        design, regression = self.problem.design, self.problem.regression
        # A term that was never drawn has a probability, but no part in any prediction.
        varying = np.append(0, np.cumsum(self.posterior.variance[design.intercept :] > 0))
        possible, likely = self.inclusion > _POSSIBLE, self.inclusion > _SURELY_DRAWN
        terms = np.flatnonzero(possible & (likely | (np.diff(varying[design.starts]) > 0))).tolist()
        exact = relations_among(design, terms, bool(regression.aliased), regression.tolerance)
        return [*exact, *near_relations(design, self._vague_columns()[: design.rows // 2])]

    def _vague_columns(self) -> Array:
        """List the rows of X whose coefficients are so vague that they must cancel, worst first."""
        design, variance = self.problem.design, self.posterior.variance
        live = np.flatnonzero(variance[design.intercept :] > 0)
        sway = np.sqrt(variance[design.intercept + live]) * np.ptp(design.X, axis=1)[live]
        unit = np.ptp(self.seen) if design.family.link.averages_linear else 1.0
        return live[np.argsort(-sway, kind="stable")[: np.count_nonzero(sway > _VAST * unit)]]

    def rows(self, exog: Any, vectors: dict[str, Any], unseen: str, **options: Any) -> NewRows:
        check_choice("unseen", unseen, UNSEEN)
        options["relations"] = () if exog is None else self.relations
        return NewRows(self.problem.design, exog, vectors, unseen=unseen, **options)

    def predictor(self, rows: NewRows, which: str = "mean") -> Predictor:
        return Predictor(
            rows,
            self.problem.choices.family,
            which,
            self.posterior.mean,
            self.problem.known_dispersion or 1.0,
            self.seen,
            lambda: self._for_linear if which == "linear" else self.for_means,
            self.options,
        )

    @cached_property
    def fitted(self) -> Array:
        return self.predictor(NewRows(self.problem.design, None, {})).mean()

    @property
    def curves(self) -> Curves:
        assert self.scorer is not None
        return Curves(self.problem.design, self.scorer, self.posterior, self.options)

    @cached_property
    def expected(self) -> Array:
        """The mean of each fitted row's response. For an event, that is its cumulative hazard."""
        return self.curves.own_hazards() if self.problem.design.family.has_baseline else self.fitted

    @property
    def pearson(self) -> Array:
        design = self.problem.design
        precision = design.response.weights / design.source.vectors.get("freq_weights", 1)
        variance = np.maximum(design.family.variance(self.expected, self.dispersion), 1e-300)
        return (design.response.y - self.expected) * np.sqrt(precision / variance)
