"""Sort a design's terms into those in every model, those in none, and the free ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._compile import Array
from .._messages import listing
from ..design.design import Design
from ..numerics.bits import set_of, unpack


@dataclass(frozen=True, eq=False)
class Terms:
    """Each of the design's terms is in one of the three lists. A model is a set of free terms."""

    design: Design
    always: list[int]
    free: list[int]  # Parents come before their children.
    inestimable: list[int]  # Those that add nothing to the base model.

    @cached_property
    def number(self) -> dict[int, int]:
        """Each free term's place in `free`."""
        return {term: number for number, term in enumerate(self.free)}

    @cached_property
    def free_labels(self) -> list[str]:
        return [self.design.labels[term] for term in self.free]

    def labels_of(self, model: Array) -> tuple[str, ...]:
        """Name a model's free terms, in the order written."""
        numbers = np.flatnonzero(unpack(model[None], len(self.free))[0])
        return tuple(self.design.labels[term] for term in sorted(self.free[j] for j in numbers))

    def model_named(self, names: Any, argument: str) -> Array:
        terms = self.design.find_all(names, argument)
        return set_of((self.number[t] for t in terms if t in self.number), len(self.free))

    def values_for(
        self, terms: Sequence[int], given: Any, argument: str, default: float | None = None
    ) -> Array:
        """Expand a number, or a dict keyed by term name, to one value for each of `terms`."""
        if not isinstance(given, Mapping):
            return np.full(len(terms), float(given))
        found = {self.design.find(name, argument): value for name, value in given.items()}
        labels = self.design.labels
        if len(found) < len(given):
            raise ValueError(f"{argument} names one term twice, in different spellings. Keep one.")
        if forced := found.keys() - {*terms, *self.inestimable}:
            raise ValueError(
                f"{argument} names {listing(labels[t] for t in forced)}, which always= puts in "
                "every model. Remove it from one of the two."
            )
        if default is None and (absent := [labels[t] for t in terms if t not in found]):
            raise ValueError(f"{argument} has no value for {listing(absent)}. Add each term.")
        return np.array([found.get(term, default) for term in terms], dtype=float)


def candidates(design: Design, always: Sequence[int], heredity: str) -> list[int]:
    """List the terms outside `always`, each after its parents."""
    fixed, labels = set(always), design.labels
    parents = [()] * len(labels) if heredity == "none" else design.parents
    for term in always:
        if missing := [labels[parent] for parent in parents[term] if parent not in fixed]:
            raise ValueError(
                f"always has {labels[term]!r} but not its parent {listing(missing)}. Add that "
                "to always, or use heredity='none'."
            )
    order: dict[int, None] = {}
    for term in range(len(labels)):
        pending = [term]
        while pending:
            if waiting := [p for p in parents[pending[-1]] if p not in order]:
                pending.append(waiting[0])
            else:
                order[pending.pop()] = None
    return [term for term in order if term not in fixed]
