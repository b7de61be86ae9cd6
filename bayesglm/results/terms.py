"""The posterior of the terms: which of them are in the model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._compile import Array
from ..numerics.lists import NONE, from_bits
from ..posterior import Posterior
from ..problem import Problem
from ..search.prior_mass import PriorMass, prior_mass
from ..search.run import Options
from .diagnostics.exclusion import barred_terms, excluded_terms


class TermPosterior:
    """Inclusion probabilities and the like, with an entry for every term, free or not."""

    def __init__(self, problem: Problem, posterior: Posterior, options: Options) -> None:
        self._problem, self._posterior, self._options = problem, posterior, options
        self.roles, self.labels = problem.terms, pd.Index(problem.design.labels)

    def by_term(self, free: Array, always: float, inestimable: float = 0.0) -> pd.Series:
        values = np.full(len(self.labels), float(always))
        values[self.roles.free], values[self.roles.inestimable] = free, inestimable
        return pd.Series(values, self.labels)

    def by_coefficient(self, by_term: Array, intercept: Any) -> Array:
        """Repeat each term's value for its coefficients. A threshold counts as an intercept."""
        return np.insert(by_term, len(by_term), intercept)[self._problem.design.coefficient_terms]

    @cached_property
    def inclusion(self) -> Array:
        return self.by_term(self._posterior.inclusion, 1).to_numpy()

    @cached_property
    def prior_mass(self) -> PriorMass:
        with self._options.local_schedule() as schedule:
            return prior_mass(self._problem, schedule)

    @cached_property
    def excluded(self) -> dict[int, str]:
        """The terms that are in no model, each with a word or two for the reason."""
        by_rank, by_count = excluded_terms(self._problem, self._posterior)
        barred = barred_terms(self._problem) if self._posterior.method != "single" else []
        limited = {self.roles.free[j]: "excluded" for j in (*by_rank, *by_count, *barred)}
        return limited | dict.fromkeys(self.roles.inestimable, "not estimable")

    @property
    def statuses(self) -> dict[int, str]:
        """What to show in place of a probability, for the terms that are in all models or none."""
        return self.excluded | dict.fromkeys(self.roles.always, "always")

    @cached_property
    def ranked(self) -> Array:
        """The terms, the most probable first. The exclusion probability breaks ties near 1."""
        exclusion = self.by_term(self._posterior.exclusion, -1, 1).to_numpy()
        return np.lexsort((exclusion, -self.inclusion))

    @cached_property
    def presence(self) -> sparse.csc_array:
        """The free terms of each stored model, as (models, terms) ones and zeros."""
        lists, free = from_bits(self._posterior.stored), np.array(self.roles.free, np.int64)
        models, places = np.nonzero(lists != NONE)
        entries = np.ones(len(models)), (models, free[lists[models, places]])
        return sparse.csc_array(entries, shape=(len(lists), len(self.labels)))

    def probability_of_any(self, terms: Array | list[int]) -> float:
        """Give the probability that the model has at least one of some terms."""
        each = self.inclusion[terms]
        if len(each) < 2:
            return float(each.sum())
        found = self._posterior.stored_weights @ (self.presence[:, terms] @ np.ones(len(each)) > 0)
        return float(np.clip(found, each.max(), min(each.sum(), 1)))
