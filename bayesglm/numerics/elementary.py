"""exp and log that vectorise, whether interpreted or compiled.

numba calls the C library for these, one element at a time, which is about six times slower than
the plain arithmetic here.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .._compile import compiled_as, inline, ordered
from .._compile.lanes import where

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_SHIFTER = 2.0**52  # Adding this leaves a small whole number in the low bits.
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
#: Below this |x|, the series for exp(x) - 1 - x is more accurate than subtracting.
_SERIES_BELOW = 0.02


def _reinterpret(source: Any, target: Any) -> Any:
    def cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda typing_context, value: (target(source), cast))


@compiled_as(_reinterpret(types.float64, types.int64))
def to_bits(x: Any) -> Any:
    return np.asarray(x, dtype=np.float64).view(np.int64)[()]


@compiled_as(_reinterpret(types.int64, types.float64))
def from_bits(bits: Any) -> Any:
    return np.asarray(bits, dtype=np.int64).view(np.float64)[()]


@ordered
def _exp(x: float) -> float:
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    exponent = np.floor(x * 1.4426950408889634 + 0.5)
    r = (x - exponent * _LN2_HIGH) - exponent * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600)
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    return series * from_bits(to_bits(exponent + (_SHIFTER + 1023.0)) << 52)


@ordered
def _log(x: float) -> float:
    bits = to_bits(x)
    power = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = from_bits(bits - (power << 52))
    exponent = from_bits(to_bits(_SHIFTER) + power + 2048) - (_SHIFTER + 2048.0)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 / 3 + s2 * (2 / 5)) + s4 * (2 / 7 + s2 * (2 / 9))
    high = (2 / 11 + s2 * (2 / 13)) + s4 * (2 / 15 + s2 * (2 / 17)) + s8 * (2 / 19)
    return exponent * _LN2_HIGH + (2.0 * s + (s * s2 * (low + s8 * high) + exponent * _LN2_LOW))


@ordered
def _log1p(x: float) -> float:
    rounded = 1.0 + x
    return _log(rounded) + (x - (rounded - 1.0)) / rounded


@compiled_as(_exp)
def exp(x: Any) -> Any:
    """exp(x), with x clamped to [-700, 700]."""
    return np.exp(np.minimum(np.maximum(x, -700.0), 700.0))


@compiled_as(_log)
def log(x: Any) -> Any:
    """log(x), for an x that is positive, finite and not subnormal."""
    return np.log(x)


@compiled_as(_log1p)
def log1p(x: Any) -> Any:
    return np.log1p(x)


@inline
def exp_excess(x: Any, exponential: Any) -> Any:
    """Give exp(x) - 1 - x to twelve digits, from x and exp(x)."""
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))))
    return where(abs(x) < _SERIES_BELOW, x * x * series, exponential - x - 1.0)
