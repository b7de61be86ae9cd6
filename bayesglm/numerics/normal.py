"""The normal distribution and its truncations, accurate far into the tails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .._compile import Array, compiled_as, helper, ordered, routine

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
#: Mills's ratio times t + shift is smooth in (t - shift) / (t + shift) right out to infinity,
#: and a polynomial of this degree follows it to about 1e-14.
_MILLS_SHIFT, _MILLS_DEGREE = 5.0, 19


def _exact_mills_ratio(t: Any) -> Any:
    return math.sqrt(math.pi / 2) * special.erfcx(t / math.sqrt(2.0))


def _mills_powers() -> tuple[float, ...]:
    def smooth(u: Any) -> Any:
        return _exact_mills_ratio(_MILLS_SHIFT * (1 + u) / (1 - u)) * 2 * _MILLS_SHIFT / (1 - u)

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, _MILLS_DEGREE)).tolist())


_MILLS = _mills_powers()


@ordered
def _mills_ratio(t: float) -> float:
    inverse, c = 1.0 / (t + _MILLS_SHIFT), _MILLS
    u = (t - _MILLS_SHIFT) * inverse
    u2 = u * u
    u4 = u2 * u2
    total = (c[16] + u * c[17]) + u2 * (c[18] + u * c[19])
    total = total * u4 + ((c[12] + u * c[13]) + u2 * (c[14] + u * c[15]))
    total = total * u4 + ((c[8] + u * c[9]) + u2 * (c[10] + u * c[11]))
    total = total * u4 + ((c[4] + u * c[5]) + u2 * (c[6] + u * c[7]))
    return (total * u4 + ((c[0] + u * c[1]) + u2 * (c[2] + u * c[3]))) * inverse


@compiled_as(_mills_ratio)
def mills_ratio(t: Any) -> Any:
    """Give Mills's ratio, P(Z > t) / density(t), for t >= 0. Unlike erfc, it vectorises."""
    return _exact_mills_ratio(t)


@routine
def _log_normal_cdf(x: float) -> float:
    if x > 0.0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2.0)))
    if x > -35.0:  # Below that, erfc nears underflow, and the asymptotic series is accurate.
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
    """Draw a truncated normal by Robert's rejection from a normal, uniform or exponential."""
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
    # Measure from the nearer bound, to stay accurate even a million sds into a tail.
    edge, direction = (low, sd) if mean <= low else (high, -sd)
    depth = (edge - mean) / direction
    excess = 2.0 / (depth + math.sqrt(depth * depth + 4.0))
    while True:
        if width * (depth + excess) < 1.0:
            step = width * rng.random()
            log_acceptance = -step * (depth + 0.5 * step)
        else:
            step = rng.standard_exponential() / (depth + excess)
            log_acceptance = -0.5 * (step - excess) ** 2
        if not step > width and not rng.random() > math.exp(log_acceptance):
            return edge + direction * step


def draw_each_between(
    rng: np.random.Generator, mean: Array, sd: float, low: Array, high: Array
) -> Array:
    """Draw many truncated normals at once, by inverting their distribution functions."""
    sign = np.where(low > mean, -sd, sd)  # The lower tail keeps its digits.
    a, b = (low - mean) / sign, (high - mean) / sign
    below, share = special.ndtr(a), rng.random(len(mean))
    z = special.ndtri(np.clip(below + share * (special.ndtr(b) - below), 1e-300, 1 - 1e-16))
    return np.clip(mean + sign * z, low, high)
