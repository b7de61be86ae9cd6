"""Monte Carlo standard errors from several chains."""

from __future__ import annotations

import numpy as np

from ..._compile import Array

GROUPS = 2  # Groups of chains that adapt together. The first half of the chains is one.
_BATCHES = 8
_CHAINS_DISAGREE = 2.53  # The 97.5% point of F(7, 56): eight chains of eight batches.
_GROUPS_DISAGREE = 4.0  # In standard errors of their difference: a false alarm in thousands.


def group_means(by_chain: Array) -> Array:
    return by_chain.reshape(GROUPS, len(by_chain) // GROUPS, -1).mean(axis=1)


def standard_errors(blocks: Array, block_length: int, indicators: bool = False) -> Array:
    """Estimate Monte Carlo errors by batch means. `blocks` is (chains, blocks, terms).

    Long batches from all chains, measured about the grand mean, give an estimate with many degrees
    of freedom. It is too small if the chains stay apart for longer than a batch, and the variance
    between chains is then used instead. If the groups of chains differ by more than the chains
    within them explain, the variance between the groups of chains is used.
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
    of_groups = group_means(by_chain).var(axis=0, ddof=1) / GROUPS
    grouped = by_chain.reshape(GROUPS, chains // GROUPS, -1)
    expected = np.maximum(grouped.var(axis=1, ddof=1).mean(axis=0) / chains, within)
    variance = np.maximum(variance, of_groups * (of_groups > _GROUPS_DISAGREE**2 * expected))
    draws, mean = chains * count * block_length, blocks.mean(axis=(0, 1))
    if indicators:  # These cannot beat independent draws, so a lower estimate is only noise.
        variance = np.maximum(variance, mean * (1 - mean) / draws)
    # A term that seldom changed shows too little variance. So no error is below the share of the
    # draws that two autocorrelation times of the slowest-mixing term make up.
    uncertain = (mean > 0.02) & (mean < 0.98)
    autocorr_time = (draws * variance[uncertain] / (mean * (1 - mean))[uncertain]).max(initial=1.0)
    return np.maximum(np.sqrt(variance), min(2 * autocorr_time / draws, 0.5))
