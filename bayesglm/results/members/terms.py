"""The results' methods for terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import check_number
from ..analysis import Analysis
from ..derived import pairs
from ..derived.credible import credible_sets


class TermMembers:
    _analysis: Analysis

    @property
    def inclusion_probs(self) -> pd.Series:
        """The posterior probability that each term is in the model, averaged over all models.

        After MCMC, a term that was almost never or almost always included gets a Rao-Blackwellised
        estimate: the mean of its inclusion probability given the other terms.
        """
        return self._analysis.terms.by_term(self._analysis.posterior.inclusion, 1)

    @property
    def inclusion_mcse(self) -> pd.Series:
        """The Monte Carlo standard error of `inclusion_probs`; 0 after enumeration."""
        return self._analysis.terms.by_term(self._analysis.posterior.mcse, 0)

    @property
    def prior_inclusion_probs(self) -> pd.Series:
        """The prior inclusion probability of each term, allowing for heredity and limits on size.

        With many models and such constraints, these are estimates, and the summary then says so.
        """
        return self._analysis.terms.by_term(self._analysis.terms.prior_mass.inclusion, 1)

    @property
    def inclusion_bf(self) -> pd.Series:
        """Each term's inclusion Bayes factor: its posterior odds divided by its prior odds.

        It is NaN for a term that is in ``always`` or is not estimable, and infinite for one whose
        estimated probability of exclusion is 0.
        """
        posterior, prior = self._analysis.posterior, self._analysis.terms.prior_mass.inclusion
        with np.errstate(all="ignore"):
            ratio = posterior.inclusion / posterior.exclusion * ((1 - prior) / prior)
        return self._analysis.terms.by_term(ratio, np.nan, np.nan)

    @property
    def size_probs(self) -> pd.Series:
        """The posterior distribution of the number of free terms, over all models."""
        sizes = self._analysis.posterior.sizes
        return pd.Series(sizes, pd.RangeIndex(len(sizes), name="n_terms"), copy=True)

    def joint_inclusion(self, terms: Any = None) -> pd.DataFrame:
        """Give the posterior probability that both terms of a pair are in the model.

        Parameters
        ----------
        terms : list of str, optional
            By default all of them. More than 10,000 is an error.

        Returns
        -------
        DataFrame
            A square table, approximated from the stored models. The diagonal is `inclusion_probs`.
        """
        analysis = self._analysis
        chosen = np.arange(len(analysis.terms.labels))
        if terms is not None:
            chosen = np.array(analysis.design.find_all(terms, "terms"), np.int64)
        remedy = "Pass some terms, such as terms=results.inclusion_probs.nlargest(50).index"
        pairs.check_size(len(chosen), "joint_inclusion()", remedy)
        labels = analysis.terms.labels[chosen]
        return pd.DataFrame(pairs.joint_inclusion(analysis, chosen), labels, labels)

    def credible_sets(self, level: float = 0.95, min_corr: float = 0.5) -> pd.DataFrame:
        """Find small, disjoint sets of correlated terms, each likely to contain a true predictor.

        Correlated terms share their inclusion probability, so each can be improbable even when one
        of them is surely needed. A term that reaches `level` alone is a set of one. Terms in
        ``always`` are left out.

        Parameters
        ----------
        level : float, default 0.95
            The minimum posterior probability that the model has at least one of a set's terms.
        min_corr : float, default 0.5
            The minimum absolute correlation between any two of a set's terms. For terms of
            several columns, that is their first canonical correlation.

        Returns
        -------
        DataFrame
            ``terms``, ``prob`` and ``min_corr``, the most probable set first. For a set of several
            terms, ``prob`` is approximated from the stored models.
        """
        level = check_number("level", level, above=0, below=1)
        if check_number("min_corr", min_corr, at_least=0) > 1:
            raise ValueError(f"min_corr must be from 0 to 1; got {min_corr!r}.")
        sets, labels = credible_sets(self._analysis, level, min_corr), self._analysis.terms.labels
        terms = pd.Series([tuple(labels[found.terms]) for found in sets], dtype=object)
        prob, correlation = np.reshape([found[1:] for found in sets], (-1, 2)).T
        return pd.DataFrame({"terms": terms, "prob": prob, "min_corr": correlation})

    @property
    def group_probs(self) -> pd.DataFrame:
        """Under `LoRI`, the share of stored draws in which two free terms are in the same group."""
        groups, problem = self._analysis.posterior.groups, self._analysis.problem
        if groups is None:
            raise _NoGroups("Only prior='lori' sorts terms into groups. See joint_inclusion().")
        pairs.check_size(len(problem.terms.free), "group_probs", "Fit again with fewer terms")
        order = np.argsort(problem.terms.free)
        labels = self._analysis.terms.labels[sorted(problem.terms.free)]
        return pd.DataFrame(pairs.share_together(groups[:, order]), labels, labels)


class _NoGroups(ValueError, AttributeError):
    """Also an AttributeError, so that hasattr() and tab completion pass over the property."""
