"""What the results say of terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import check_number
from .. import pairs
from ..analysis import Analysis
from ..credible import credible_sets


class TermMembers:
    _analysis: Analysis

    @property
    def inclusion_probs(self) -> pd.Series:
        """The posterior probability that each term is in the model. Whole space.

        After sampling, that of a term which was hardly ever in, or out, is the mean of its
        probability given the other terms.
        """
        return self._analysis.terms.by_term(self._analysis.posterior.inclusion, 1)

    @property
    def inclusion_mcse(self) -> pd.Series:
        """The Monte Carlo standard error of `inclusion_probs`; 0 after enumeration."""
        return self._analysis.terms.by_term(self._analysis.posterior.mcse, 0)

    @property
    def prior_inclusion_probs(self) -> pd.Series:
        """What the model prior implies for each term, under heredity and the limits on size.

        In a large constrained space these are estimates, and the summary then says so.
        """
        return self._analysis.terms.by_term(self._analysis.terms.prior_mass.inclusion, 1)

    @property
    def inclusion_bf(self) -> pd.Series:
        """Each term's posterior odds over its prior odds.

        NaN for a term that is in ``always`` or is not estimable, and infinite for one that no draw
        could leave out.
        """
        posterior, prior = self._analysis.posterior, self._analysis.terms.prior_mass.inclusion
        with np.errstate(all="ignore"):
            ratio = posterior.inclusion / posterior.exclusion * ((1 - prior) / prior)
        return self._analysis.terms.by_term(ratio, np.nan, np.nan)

    @property
    def size_probs(self) -> pd.Series:
        """The posterior of the number of free terms. Whole space."""
        sizes = self._analysis.posterior.sizes
        return pd.Series(sizes, pd.RangeIndex(len(sizes), name="n_terms"), copy=True)

    def joint_inclusion(self, terms: Any = None) -> pd.DataFrame:
        """Give the probability that both terms of a pair are in the model.

        Parameters
        ----------
        terms : list of str, optional
            By default all of them, which past 10,000 is refused.

        Returns
        -------
        DataFrame
            By term and term, from the sample. The diagonal is `inclusion_probs`.
        """
        chosen = np.arange(len(self._analysis.terms.labels))
        if terms is not None:
            chosen = np.array(self._analysis.design.find_all(terms, "terms"), np.int64)
        pairs.check_side(
            len(chosen),
            "joint_inclusion()",
            "Pass some terms, such as terms=results.inclusion_probs.nlargest(50).index",
        )
        labels = self._analysis.terms.labels[chosen]
        return pd.DataFrame(pairs.joint_inclusion(self._analysis, chosen), labels, labels)

    def credible_sets(self, level: float = 0.95, min_corr: float = 0.5) -> pd.DataFrame:
        """Find small, disjoint sets of correlated terms that each hold at least one real term.

        Correlated terms share their probability, so a certain signal can have no probable term.
        A term that reaches `level` alone is a set of one. Terms in ``always`` are left out.

        Parameters
        ----------
        level : float, default 0.95
            The least probability that the model has one or more of a set's terms.
        min_corr : float, default 0.5
            The least size of the correlation between any two of a set's terms. For terms of
            several columns, that is their first canonical correlation.

        Returns
        -------
        DataFrame
            ``terms``, ``prob`` and ``min_corr``, the most probable set first. For a set of
            several, ``prob`` comes from the sample.
        """
        level = check_number("level", level, above=0, below=1)
        if check_number("min_corr", min_corr, at_least=0) > 1:
            raise ValueError(f"min_corr must be from 0 to 1; got {min_corr!r}.")
        sets = credible_sets(self._analysis, level, min_corr)
        terms = pd.Series(
            [tuple(self._analysis.terms.labels[own.terms]) for own in sets], dtype=object
        )
        prob, least = np.reshape([own[1:] for own in sets], (-1, 2)).T
        return pd.DataFrame({"terms": terms, "prob": prob, "min_corr": least})

    @property
    def group_probs(self) -> pd.DataFrame:
        """Under `LoRI`, the probability that two free terms share a group. From the sample."""
        groups, problem = self._analysis.posterior.groups, self._analysis.problem
        if groups is None:
            raise _NoGroups("Only prior='lori' sorts terms into groups. See joint_inclusion().")
        pairs.check_side(len(problem.terms.free), "group_probs", "Fit again with fewer terms")
        order = np.argsort(problem.terms.free)
        labels = self._analysis.terms.labels[sorted(problem.terms.free)]
        return pd.DataFrame(pairs.share_together(groups[:, order]), labels, labels)


class _NoGroups(ValueError, AttributeError):
    """Also an AttributeError, so that hasattr() and tab completion pass over the property."""
