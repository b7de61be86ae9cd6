"""Infer, from the values alone, how much of their precision some numbers lost in storage."""

from __future__ import annotations

import math

import numpy as np

from .._compile import Array

SINGLE = 2.0**-24  # The largest relative error of a float32.
#: Numbers with fewer significant digits than the first are taken as exact, and with more than the
#: second as full doubles.
_FEWEST_DIGITS, _MOST_DIGITS = 5, 12
#: A float32 written as text has up to the first; text read as a float32 shows up to the second.
_FLOAT32_AS_TEXT, _TEXT_AS_FLOAT32 = 9, 6
_SHORT_FRACTION = 256  # Multiples of one over this, such as halves, are exact in a float32.
#: Two survival times are tied if they differ by less than the first fraction of the mean time, as
#: in R's survival package, and also by less than the second fraction of the larger of the two.
_TIE_VS_MEAN, _TIE_VS_TIME = 1.5e-8, 1e-6
_DIFFERENCE_BITS = 44  # Enough for the difference of two similar float32s, times 365.25.
#: A time computed as such a difference can have an error far above its last bit. The small gaps
#: between such times count as rounding if they are below the first fraction of the longest time, if
#: all other gaps are larger by the second ratio, and if continuous times would show such a break
#: with less than the third probability.
_GAP_VS_LONGEST, _MIN_GAP_RATIO, _BREAK_PROBABILITY = 3e-5, 30.0, 1e-4
#: A requested time is moved up to an observed one within this fraction of the gap before it.
_SNAP_FRACTION = 0.01


def has_all_digits(values: Array) -> Array:
    """Mark the rows of `values`, (variables, observations), that need double precision."""
    return ~(_are_float32(values) | _fit_digits(values, _MOST_DIGITS))


def rounding_errors(values: Array) -> Array:
    """Bound the error in each row of `values`, (variables, observations), or give 0 if exact."""
    largest = np.abs(values).max(axis=1)
    is_float32, errors = _are_float32(values), np.zeros(len(values))
    for digits in range(_MOST_DIGITS, _FEWEST_DIGITS - 2, -1):
        fits, half_step = _fit_digits(values, digits), 5 * _decade(largest) * 10.0**-digits
        if digits <= _TEXT_AS_FLOAT32:
            fits |= is_float32 & _fit_digits(values, digits, SINGLE)
        if digits <= _FLOAT32_AS_TEXT:
            half_step = np.maximum(half_step, SINGLE * largest)
        errors[fits] = half_step[fits] * (digits >= _FEWEST_DIGITS)
    errors = np.maximum(errors, SINGLE * largest * is_float32)
    # Whole numbers are counts, unless they are so large that even their last digit was lost.
    return errors * ~(_are_short_fractions(values) & (errors < 1))


def _decade(values: Array) -> Array:
    """Round each absolute value down to a power of ten."""
    return 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))


def _fit_digits(values: Array, digits: int, tolerance: float = 1e-14) -> Array:
    """Mark the rows whose values all have at most `digits` significant digits."""
    scaled = values / _decade(values) * 10.0 ** (digits - 1)
    return np.all(np.abs(scaled - np.rint(scaled)) <= tolerance * np.abs(scaled), axis=-1)


def _are_float32(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray((values.astype(np.float32) == values).all(axis=-1))


def _are_short_fractions(values: Array) -> Array:
    return (values % (1 / _SHORT_FRACTION) == 0).all(axis=-1)


def _were_float32(times: Array) -> bool:
    """Say whether the times look like rounded float32s, or differences of them."""
    mantissas = np.frexp(times)[0] * 2.0**_DIFFERENCE_BITS
    return not ((mantissas % 1).any() or _are_short_fractions(times))


def _largest_rounding_gap(distinct: Array) -> float:
    """Find the break between gaps that are rounding and gaps that are real, or give 0."""
    gaps = np.sort(np.diff(distinct))
    ratios = gaps[1:] / gaps[:-1]
    is_break = (ratios > _MIN_GAP_RATIO) & (gaps[:-1] < _GAP_VS_LONGEST * distinct[-1])
    is_break &= np.arange(1, len(gaps)) * np.log(ratios) > -math.log(_BREAK_PROBABILITY)
    return float(gaps[:-1][is_break].max(initial=0))


def with_ties_restored(times: Array) -> Array:
    """Replace each group of times that differ only by rounding with the smallest of them."""
    distinct, which = np.unique(times, return_inverse=True)
    tolerance = np.minimum(_TIE_VS_MEAN * distinct.mean(), _TIE_VS_TIME * distinct[1:])
    if _were_float32(distinct):
        tolerance = np.maximum(tolerance, _largest_rounding_gap(distinct))
    is_new = np.append(True, np.diff(distinct) > tolerance)
    return distinct[is_new][np.cumsum(is_new) - 1][which]


def as_observed(asked: Array, times: Array) -> Array:
    """Move each `asked` time up to an observed one, if it is below it only by rounding."""
    distinct = np.unique(times)
    slack = _SNAP_FRACTION * np.diff(distinct, prepend=0)
    if not _were_float32(distinct):  # The requested times may still be float32s.
        slack = np.minimum(slack, 2 * SINGLE * distinct)
    after = np.minimum(np.searchsorted(distinct, asked), len(distinct) - 1)
    return np.maximum(asked, np.where(asked >= (distinct - slack)[after], distinct[after], asked))
