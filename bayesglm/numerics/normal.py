"""The normal distribution and its truncations, accurate far into the tails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from .._compile import Array, compiled_as, helper, routine

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@routine
def _log_normal_cdf(x: float) -> float:
    if x > 0.0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2.0)))
    if x > -35.0:  # Past that, erfc underflows, and its asymptotic series is exact.
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    r = 1.0 / (x * x)
    series = 1.0 - r * (1.0 - 3.0 * r * (1.0 - 5.0 * r * (1.0 - 7.0 * r)))
    return -0.5 * x * x - LOG_ROOT_TWO_PI + math.log(series / -x)


@compiled_as(_log_normal_cdf)
def log_normal_cdf(x: Any) -> Any:
    return special.log_ndtr(x)


@routine
def log_mass(low: float, high: float) -> float:
    """Give the log probability of an interval."""
    if low > 0.0:
        low, high = -high, -low
    upper = log_normal_cdf(high)
    if low == -math.inf:
        return upper
    return upper + np.log(-math.expm1(log_normal_cdf(low) - upper))


def log_masses(low: Array, high: Array) -> Array:
    return np.array([log_mass(*ends) for ends in zip(low, high, strict=True)], dtype=float)


@helper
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
