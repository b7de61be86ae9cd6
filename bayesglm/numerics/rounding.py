"""Infer, from the values alone, how much of their precision some numbers lost in storage."""

from __future__ import annotations

import math

import numpy as np

from .._compile import Array

SINGLE = 2.0**-24  # The largest relative error of a float32.
#: Numbers with fewer significant digits are taken as exact, and with more as doubles. A float32
#: needs up to nine when it is written as text.
_FEWEST_DIGITS, _MOST_DIGITS = 5, 9
_SHORT_FRACTION = 256  # Multiples of one over this, such as halves, are exact in a float32.
#: Two times are tied if their gap is below the first share of the mean time, as in R's survival
#: package, and below the second share of their own size.
_OF_MEAN, _OF_TIME = 1.5e-8, 1e-6
_DIFFERENCE_BITS = 32  # Enough for the difference of two float32s of similar size.
#: Such differences can be far off their last bit. Their small gaps count as rounding if they are
#: below this share of the longest time, if all other gaps are so many times larger, and if
#: continuous times would show such a break with less than this probability.
_OF_LONGEST, _LEAST_BREAK, _BY_CHANCE = 3e-5, 30.0, 1e-4
_OF_GAP = 0.01  # A time asked for may fall short of a rounded one by this share of the gap before.


def has_all_digits(values: Array) -> Array:
    """Mark the rows of `values`, (variables, observations), that need double precision."""
    return ~(_are_single(values) | _fit_digits(values, _MOST_DIGITS))


def rounding_errors(values: Array) -> Array:
    """Bound the error in each row of `values`, (variables, observations), or give 0 if exact."""
    largest = np.abs(values).max(axis=1)
    errors = SINGLE * largest * _are_single(values)
    for digits in range(_MOST_DIGITS, _FEWEST_DIGITS - 2, -1):
        fits = _fit_digits(values, digits)
        half_step = np.maximum(5 * _decade(largest) * 10.0**-digits, SINGLE * largest)
        errors[fits] = half_step[fits] * (digits >= _FEWEST_DIGITS)
    # Whole numbers are counts, unless they are so large that even their last digit was lost.
    return errors * ~(_are_short_fractions(values) & (errors < 1))


def _decade(values: Array) -> Array:
    return 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))


def _fit_digits(values: Array, digits: int) -> Array:
    scaled = values / _decade(values) * 10.0 ** (digits - 1)
    return np.all(np.abs(scaled - np.rint(scaled)) <= 1e-14 * np.abs(scaled), axis=-1)


def _are_single(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray((values.astype(np.float32) == values).all(axis=-1))


def _are_short_fractions(values: Array) -> Array:
    return (values % (1 / _SHORT_FRACTION) == 0).all(axis=-1)


def _were_single(times: Array) -> bool:
    """Say whether they are inexact float32s, or differences of such."""
    mantissas = np.frexp(times)[0] * 2.0**_DIFFERENCE_BITS
    return not ((mantissas % 1).any() or _are_short_fractions(times))


def _largest_rounding_gap(distinct: Array) -> float:
    """Find the break between gaps that are rounding and gaps that are real, or give 0."""
    gaps = np.sort(np.diff(distinct))
    ratios = gaps[1:] / gaps[:-1]
    is_break = (ratios > _LEAST_BREAK) & (gaps[:-1] < _OF_LONGEST * distinct[-1])
    is_break &= np.arange(1, len(gaps)) * np.log(ratios) > -math.log(_BY_CHANCE)
    return float(gaps[:-1][is_break].max(initial=0))


def with_ties_restored(times: Array) -> Array:
    """Give times that differ only by rounding the least of their values."""
    distinct, which = np.unique(times, return_inverse=True)
    tolerance = np.minimum(_OF_MEAN * distinct.mean(), _OF_TIME * distinct[1:])
    if _were_single(distinct):
        tolerance = np.maximum(tolerance, _largest_rounding_gap(distinct))
    is_new = np.append(True, np.diff(distinct) > tolerance)
    return distinct[is_new][np.cumsum(is_new) - 1][which]


def as_observed(asked: Array, times: Array) -> Array:
    """Raise each time that is `asked` for to one of `times`, if only rounding puts it below."""
    distinct = np.unique(times)
    slack = _OF_GAP * np.diff(distinct, prepend=0)
    if not _were_single(distinct):  # What is asked for may still be a float32.
        slack = np.minimum(slack, 2 * SINGLE * distinct)
    after = np.minimum(np.searchsorted(distinct, asked), len(distinct) - 1)
    return np.maximum(asked, np.where(asked >= (distinct - slack)[after], distinct[after], asked))
