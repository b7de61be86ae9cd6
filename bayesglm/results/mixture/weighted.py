"""Weighted models that are to be fitted again, each to its own completion of any missing values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._compile import Array
from ...design.design import Design
from ...fitting.batch import Fits, joined, taken
from ...numerics.bits import unpack
from ...numerics.mixtures import systematic
from ...posterior import Posterior
from ...problem import Problem
from ...scoring.scorer import Scorer
from ...search.cost import batches_of
from ...search.schedule import Schedule

T = TypeVar("T")


@dataclass(frozen=True)
class WeightedModels:
    problem: Problem
    scorer: Scorer  # For the design as it stands.
    models: Array  # (models, bytes)
    weights: Array  # (models,)
    completion: Array  # (models,) Each one's row of `cells`.
    cells: Array | None  # None if they are all fitted to the design as it stands.

    @classmethod
    def stored(cls, problem: Problem, scorer: Scorer, posterior: Posterior) -> WeightedModels:
        models = posterior.stored
        weights = posterior.stored_weights
        completions = posterior.completions
        if completions is None:
            return cls.plain(problem, scorer, models, weights)
        return cls(problem, scorer, models, weights, completions.of_stored, completions.cells)

    @classmethod
    def plain(
        cls, problem: Problem, scorer: Scorer, models: Array, weights: Array
    ) -> WeightedModels:
        return cls(problem, scorer, models, weights, np.zeros(len(models), np.int64), None)

    def take(self, chosen: Array | slice, weights: Array | None = None) -> WeightedModels:
        weights = self.weights[chosen] if weights is None else weights
        return replace(
            self, models=self.models[chosen], weights=weights, completion=self.completion[chosen]
        )

    def with_completions(self, count: int) -> WeightedModels:
        """Keep the models of at most `count` completions, which stand for the rest."""
        if len(totals := np.bincount(self.completion, self.weights)) <= count:
            return self
        times = np.bincount(systematic(totals, count), minlength=len(totals))[self.completion]
        kept = np.flatnonzero(times)
        return self.take(kept, (times * self.weights / (count * totals[self.completion]))[kept])

    def scorer_at(self, completion: int) -> Scorer:
        return self.scorer if self.cells is None else self.problem.scorer_at(self.cells[completion])

    def terms_used(self) -> list[int]:
        """List the design's terms that some model has."""
        terms = self.problem.terms
        (is_used,) = unpack(np.bitwise_or.reduce(self.models, keepdims=True), len(terms.free))
        return sorted([*terms.always, *(terms.free[at] for at in np.flatnonzero(is_used))])

    def design_at(self, completion: int) -> Design:
        problem = self.problem
        return (
            problem.design
            if self.cells is None
            else problem.cells.completed(self.cells[completion])
        )

    def by_completion(self) -> Iterator[tuple[int, Array]]:
        """Give each completion, and the positions of its models."""
        order = np.argsort(self.completion, kind="stable")
        found, first = np.unique(self.completion[order], return_index=True)
        return zip(found.tolist(), np.split(order, first[1:]), strict=False)

    def _map(self, task: Callable[[Scorer, Array], T], schedule: Schedule) -> tuple[list[T], Array]:
        """Run a task on batches of positions. Also give each model's place in their results."""
        batches = [
            (completion, positions[cut])
            for completion, positions in self.by_completion()
            for cut in batches_of(self.scorer, self.models[positions])
        ]

        def run(batch: tuple[int, Array]) -> T:
            return task(self.scorer_at(batch[0]), batch[1])

        found = list(schedule.map(run, batches, self.scorer.fitter.is_compiled))
        return found, np.argsort(np.concatenate([positions for _, positions in batches]))

    def fit_at(self, quantiles: Array, schedule: Schedule) -> Fits:
        parts, places = self._map(
            lambda s, at: s.fitter.fit_at(self.models[at], quantiles[at]), schedule
        )
        return joined(parts) if self.cells is None else taken(joined(parts), places)

    def score(self, schedule: Schedule) -> Array:
        parts, places = self._map(lambda scorer, at: scorer.score(self.models[at]), schedule)
        return np.concatenate(parts)[places]
