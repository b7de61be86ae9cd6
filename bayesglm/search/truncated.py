"""The truncated standard normal, accurate far into its tails."""

from __future__ import annotations

import math

import numpy as np

from .._compile import kernel, loop
from ..fitting.families import log_normal_cdf


@loop
def log_mass(low: float, high: float) -> float:
    """Give the log probability of an interval."""
    if low > 0.0:
        low, high = -high, -low
    upper = log_normal_cdf(high)
    if low == -math.inf:
        return upper
    return upper + math.log(-math.expm1(log_normal_cdf(low) - upper))


@kernel
def draw_between(
    rng: np.random.Generator, mean: float, sd: float, low: float, high: float
) -> float:
    """Draw a normal within bounds, by Robert's rejection from a normal, uniform or exponential."""
    width = (high - low) / sd
    if low < mean < high:
        while True:
            if width > 2.5:
                x = mean + sd * rng.standard_normal()
                if low < x < high:
                    return x
            else:
                x = low + (high - low) * rng.random()
                if rng.random() < math.exp(-0.5 * ((x - mean) / sd) ** 2):
                    return x
    # Measured from the nearer bound, which keeps every digit a million deviations out.
    edge, direction = (low, sd) if mean <= low else (high, -sd)
    depth = (edge - mean) / direction
    excess = 2.0 / (depth + math.sqrt(depth * depth + 4.0))
    while True:
        if width * (depth + excess) < 1.0:
            step = width * rng.random()
            log_chance = -step * (depth + 0.5 * step)
        else:
            step = rng.standard_exponential() / (depth + excess)
            log_chance = -0.5 * (step - excess) ** 2
        if not step > width and not rng.random() > math.exp(log_chance):
            return edge + direction * step
