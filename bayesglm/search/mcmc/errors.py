"""Monte Carlo standard errors from several chains."""

from __future__ import annotations

import numpy as np

from ..._compile import Array

GROUPS = 2  # Of chains that learn together. The first half of the chains is one.
_BATCHES = 8
# The 97.5% point of F(7, 56): eight chains of eight batches.
_CHAINS_DISAGREE = 2.53
_GROUPS_DISAGREE = 4.0  # In standard errors of their gap: by chance, one term in thousands.


def group_means(by_chain: Array) -> Array:
    return by_chain.reshape(GROUPS, len(by_chain) // GROUPS, -1).mean(axis=1)


def standard_errors(blocks: Array, block_length: int, indicators: bool = False) -> Array:
    """Estimate the error of the grand mean, from block means by chain, block and term.

    Long batches from all chains, measured about the grand mean, give an estimate with many
    degrees of freedom. It is too small if the chains stay apart for longer than a batch; the
    spread of whole chains then shows it, and is used instead. And if the groups are further apart
    than their own chains account for, the evidence is only that of two runs.
    """
    chains, count, _ = blocks.shape
    parts = np.array_split(blocks, min(_BATCHES, count), axis=1)
    batches = np.stack([part.mean(axis=1) for part in parts], axis=1)
    total = chains * len(parts)
    pooled = batches.reshape(total, -1).var(axis=0, ddof=1) / total
    within = batches.var(axis=1, ddof=1).mean(axis=0) / total
    by_chain = blocks.mean(axis=1)
    between = by_chain.var(axis=0, ddof=1) / chains
    variance = np.where(between > _CHAINS_DISAGREE * within, between, pooled)
    apart = group_means(by_chain).var(axis=0, ddof=1) / GROUPS
    grouped = by_chain.reshape(GROUPS, chains // GROUPS, -1)
    expected = np.maximum(grouped.var(axis=1, ddof=1).mean(axis=0) / chains, within)
    variance = np.maximum(variance, apart * (apart > _GROUPS_DISAGREE**2 * expected))
    draws, mean = chains * count * block_length, blocks.mean(axis=(0, 1))
    if indicators:  # These cannot beat independent draws, so a lower estimate is only noise.
        variance = np.maximum(variance, mean * (1 - mean) / draws)
    # A term that seldom changed shows too little spread, so no error is put below two sojourns
    # of the slowest term.
    uncertain = (mean > 0.02) & (mean < 0.98)
    sojourn = (draws * variance[uncertain] / (mean * (1 - mean))[uncertain]).max(initial=1.0)
    return np.maximum(np.sqrt(variance), min(2 * sojourn / draws, 0.5))
