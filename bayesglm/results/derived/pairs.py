"""Square tables over pairs of coefficients or of terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._compile import Array
from ..._messages import did_you_mean, listing
from ..analysis import Analysis

MAX_TABLE_ROWS = 10_000  # The table then takes 800 MB, and several times that while it is made.


def check_size(side: int, what: str, remedy: str) -> None:
    if side > MAX_TABLE_ROWS:
        raise ValueError(
            f"{what} would be {side:,} by {side:,}, which takes {8e-9 * side**2:.1f} GB; "
            f"the limit is {MAX_TABLE_ROWS:,} rows. {remedy}."
        )


def places_of(column: Any, names: pd.Index) -> Array:
    """Find coefficients by name, each once, in the order given."""
    is_single = isinstance(column, str) or not np.iterable(column)
    wanted = list(dict.fromkeys([column] if is_single else column))
    if isinstance(names, pd.MultiIndex):  # A name alone stands for that column in every class.
        pairs = ([w] if isinstance(w, tuple) else [(c, w) for c in names.unique(0)] for w in wanted)
        wanted = list(dict.fromkeys(pair for some in pairs for pair in some))
    places = names.get_indexer(wanted) if wanted else np.zeros(0, np.int64)
    if (places < 0).any():
        name = wanted[int(np.argmax(places < 0))]
        raise ValueError(
            f"column names {name!r}, which is not a "
            f"coefficient.{did_you_mean(str(name), map(str, names))} The coefficients are "
            f"{listing(names)}."
        )
    return places


def covariance(analysis: Analysis, columns: Array) -> Array:
    """Give the posterior covariance of some distinct columns."""
    whole, variance = analysis.posterior.covariance, analysis.posterior.variance[columns]
    if whole is None and len(columns):
        table = analysis.coefficients.mixture.covariance(columns)
        stretch = np.sqrt(variance / np.maximum(np.diag(table), 1e-300))
        stretch[np.diag(table) <= 0] = 0
        table = table * np.outer(stretch, stretch)
    else:
        table = np.zeros((0, 0)) if whole is None else whole[np.ix_(columns, columns)]
    np.fill_diagonal(table, variance)
    return table


def joint_inclusion(analysis: Analysis, terms: Array) -> Array:
    """Give the joint inclusion probabilities of distinct terms, numbered as in the design."""
    exact = analysis.terms.inclusion[terms]
    included = analysis.terms.presence[:, terms].toarray(order="C")
    included[:, np.isin(terms, analysis.terms.roles.always)] = 1
    joint = included.T @ (analysis.posterior.stored_weights[:, None] * included)
    # Keep the stored models' covariance, but use the inclusion probabilities over all models.
    rough = np.diag(joint).copy()
    nested, apart = joint >= np.minimum.outer(rough, rough) * (1 - 1e-12), joint == 0
    joint = (joint + joint.T) / 2 + np.outer(exact, exact) - np.outer(rough, rough)
    most = np.minimum.outer(exact, exact)
    joint = np.where(apart, 0, np.where(nested, most, joint))
    joint = np.clip(joint, np.maximum(np.add.outer(exact, exact) - 1, 0), most)
    np.fill_diagonal(joint, exact)
    return joint


def share_together(groups: Array) -> Array:
    """Give the share of draws in which each pair of terms is in the same LoRI group."""
    draws, count = groups.shape
    where = np.tile(np.arange(count), draws), (groups + count * np.arange(draws)[:, None]).ravel()
    member = sparse.csr_array((np.ones(groups.size), where), shape=(count, groups.size))
    return (member @ member.T).toarray() / draws
