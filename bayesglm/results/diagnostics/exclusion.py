"""Find the terms that a limit on size, or an exclusive list, keeps out of every model."""

from __future__ import annotations

import numpy as np

from ...numerics.linalg import ALIAS_TOLERANCE
from ...posterior import Posterior
from ...problem import Problem
from ...space.rules import columns_of, lists_of, parents_of


def excluded_terms(problem: Problem, posterior: Posterior) -> tuple[list[int], list[int]]:
    """Give the free terms that the limit on rank excludes, and those that `max_terms` does."""
    space, widths = problem.space, np.diff(problem.space.starts)
    by_rank: list[int] = []
    by_count: list[int] = []
    limited = space.max_terms < len(widths) or space.max_rank < problem.regression.rank
    if posterior.method == "single" or not limited:
        return by_rank, by_count
    if not len(space.parents) and space.max_terms and widths.max() <= space.max_rank:
        return by_rank, by_count
    smallest: list[list[int]] = []  # The smallest allowed model that contains each term.
    for term in range(len(widths)):
        needed = [smallest[parent] for parent in parents_of(space, term)]
        if space.parents_needed[term] < len(needed):  # Under weak heredity, one parent is enough.
            needed = sorted(needed, key=lambda terms: widths[terms].sum())[
                : space.parents_needed[term]
            ]
        smallest.append(model := sorted({term}.union(*needed)))
        if posterior.inclusion[term] > 0:
            continue
        if len(model) > space.max_terms:
            by_count.append(term)
        elif widths[model].sum() > space.max_rank:
            columns = problem.regression.columns[columns_of(space, model)]
            if np.linalg.matrix_rank(columns, ALIAS_TOLERANCE) > space.max_rank:
                by_rank.append(term)
    return by_rank, by_count


def barred_terms(problem: Problem) -> list[int]:
    """Give the free terms that `exclusive` sets against a term in always=, or against a parent."""
    space, barred = problem.space, list[int]()
    needs: list[set[int]] = []  # The terms that every model with each one has.
    for term in range(len(space.depth) if len(space.lists) else 0):
        parents = [parent for parent in parents_of(space, term).tolist() if parent not in barred]
        is_strong = space.parents_needed[term] == len(parents)
        needs.append({term}.union(*(needs[parent] for parent in parents if is_strong)))
        lists = np.concatenate([lists_of(space, needed) for needed in needs[-1]])
        counts = space.taken + np.bincount(lists, minlength=len(space.taken))
        if len(parents) < space.parents_needed[term] or counts.max() > 1:
            barred.append(term)
    return barred
