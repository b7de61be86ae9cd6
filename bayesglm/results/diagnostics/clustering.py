"""Warn of groups that the formula does not declare, or whose effects are hard to integrate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from ..._compile import Array
from ..._messages import Notice, backticked, listing
from ...design.spare_groupings import SpareGrouping
from ...fitting.mixed.fitter import MixedFitter
from ...problem import Problem

_P_VALUE = 1e-3  # For all the columns together.
#: The least ratio of the variance of a group's total to that of independent rows. The log Bayes
#: factor of a term that is constant within groups is too large by about this ratio.
_DESIGN_EFFECT = 1.3
#: With fewer trials than this in a group, on average, and a standard deviation above this,
#: Laplace's method understates that standard deviation by about a tenth or more.
_FEW_TRIALS, _LARGE_SD = 4.0, 0.7
_HUGE_SD = 10.0  # Beyond it, quadrature can err by 0.1 or more in a log Bayes factor.


def about_groups(problem: Problem, best: Array, spare: Sequence[SpareGrouping]) -> Iterator[Notice]:
    design, free, family = problem.design, problem.terms.number, problem.design.family
    spare = [each for each in spare if free.keys() & each.terms]
    if not spare or family.predictions.is_relative:
        return
    fit = problem.regression.maximum(best)
    if not (fit.dof > 0 and fit.pearson > 0):
        return
    variance = np.maximum(family.variance(fit.mean, fit.dispersion), 1e-300)
    residuals = (fit.y - fit.mean) * np.sqrt(fit.precision / variance)
    tests = [(*_correlation(residuals, fit.frequency, each.groups), each) for each in spare]
    tests = [test for test in tests if test[0] < _P_VALUE / len(spare) and test[1] > _DESIGN_EFFECT]
    if not tests:
        return
    _, ratio, (name, _, terms) = min(tests, key=lambda test: (test[0], -test[1]))
    remedy = f"Add (1 | {backticked(name)}) to the formula"
    if family.without_random_effects:
        remedy += f", with another family. This one cannot have it: {family.without_random_effects}"
    elif not problem.traits.takes_random_effects:
        remedy += ", with a prior such as 'ch-g'"
    others = [test[2].name for test in tests if test[2].name != name]
    yield Notice(
        "The rows do not seem to be independent: the residuals are correlated within the groups "
        f"of {name!r}, whose totals vary {ratio:.1f} times as much as expected. So the evidence is "
        "overstated for the terms that are constant within those groups: "
        f"{listing(design.labels[term] for term in terms if term in free)}. {remedy}."
        + f" The same holds for {listing(others, 3)}, which may need a term too."
        * bool(others),
        SpecificationWarning,
    )


def _correlation(residuals: Array, frequency: Array, groups: Array) -> tuple[float, float]:
    """Give a p-value for the sum of the groups' squared totals, and its ratio to the expected sum.

    Its mean and variance are those under random signs, so the rows need not have equal variances.
    A row with a frequency counts once, as its copies have the same residual by construction.
    """
    residuals = residuals * np.sqrt(frequency)
    residuals = residuals / np.abs(residuals).max()
    totals, squares, fourths = (np.bincount(groups, residuals**power) for power in (1, 2, 4))
    found, expected, variance = totals @ totals, squares.sum(), 2 * (squares**2 - fourths).sum()
    if not variance > 0:
        return 1.0, 1.0
    shared = np.sqrt(np.maximum(squares**2 - fourths, 0))
    dof = (shared**2).sum() ** 3 / (shared**3).sum() ** 2  # A chi-square with the same skewness.
    statistic = dof + (found - expected) * np.sqrt(2 * dof / variance)
    return float(special.chdtrc(dof, max(statistic, 0))), float(found / expected)


def about_binary_groups(problem: Problem, best: Array) -> Iterator[Notice]:
    random, response = problem.design.random, problem.design.response
    if not (random and problem.design.family.classifies):
        return
    fitter = problem.scorer().fitter
    assert isinstance(fitter, MixedFitter)
    points = fitter.points(best)
    roots = fitter.roots(points.x, points.dispersion)
    for number, grouping in enumerate(random.groupings):
        sd = points.weights @ np.linalg.norm(roots[:, random.owners == number], axis=(1, 2))
        trials = response.weights.sum() / grouping.size
        if sd > _HUGE_SD:
            yield Notice(
                f"The groups of {grouping.label!r} and the predictors determine the response "
                f"almost exactly (the groups' sd is {sd:.0f}). The data then set no upper limit on "
                "that sd or on the coefficients, and the probabilities are rough. If the response "
                "hardly varies within groups, analyse one row for each group.",
                EstimationWarning,
            )
            return
        if len(random.columns) > 1 and trials < _FEW_TRIALS and sd > _LARGE_SD:
            yield Notice(
                f"The groups of {grouping.label!r} have only {trials:.1f} outcomes each, "
                f"and differ widely (sd {sd:.1f}). With several random effects, they are "
                "integrated out by Laplace's method, as in lme4, which then understates their "
                "variance and the size of the coefficients, often by a quarter or more. Compare "
                f"the results with those for (1 | {grouping.label}) alone, which is integrated "
                "accurately.",
                EstimationWarning,
            )
            return
