"""Exponentials and logarithms from + − × ÷ alone, good to a few units in the last place.

The system's maths library rounds differently from one machine to the next, which would let the
nodes of a cluster disagree. These also inline and vectorise.
"""

from typing import Any

import numpy as np

from episweep.kernels.toolkit.compiling import helper, helper_used_once
from episweep.kernels.toolkit.vectors import Vector, view

_LOG_2_HEAD, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10  # k · head is exact
_LOG_2_INVERSE = 1.4426950408889634
_LOG_2 = 0.6931471805599453
_BITS_OF_ROOT_HALF, BITS_OF_ONE, _BITS_OF_2_TO_52 = 0x3FE6A09E667F3BCD, 1023 << 52, 1075 << 52


@helper
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0, or 0 where that is below 10⁻³⁰⁴."""
    halvings, rest = _reduced(min(x, 700.0))
    return 0.0 if x > 700.0 else (1.0 - _series(rest)) * _power_of_2(-halvings)


@helper
def odds_of(hazard: float) -> float:
    """exp(hazard) − 1 for a hazard from 0 to 700, accurate for tiny ones too."""
    doublings, rest = _reduced(hazard)
    scale = _power_of_2(doublings)
    return (scale - 1.0) - scale * _series(-rest)


@helper
def _reduced(x: float) -> tuple[Any, float]:
    """x as a whole multiple of log 2, and the rest. Only 32-bit conversions vectorise widely."""
    whole = np.int32(x * _LOG_2_INVERSE + 0.5)
    return np.int64(whole), (x - np.float64(whole) * _LOG_2_HEAD) - np.float64(whole) * _LOG_2_REST


@helper
def _power_of_2(exponent: int) -> float:
    return view(np.int64((1023 + exponent) << 52), np.float64)


@helper
def chance_of(hazard: float) -> float:
    """1 − exp(−hazard), accurate for tiny hazards too."""
    return _series(hazard) if hazard < 0.34 else 1.0 - decay(hazard)


@helper
def _series(x: float) -> float:
    """1 − exp(−x) for |x| < 0.35, grouped so that the products run side by side."""
    x2 = x * x
    x4 = x2 * x2
    low = (1 / 2 - x * (1 / 6)) + x2 * (1 / 24 - x * (1 / 120))
    middle = (1 / 720 - x * (1 / 5040)) + x2 * (1 / 40320 - x * (1 / 362880))
    high = (1 / 3628800 - x * (1 / 39916800)) + x2 * (1 / 479001600 - x * (1 / 6227020800))
    return x - x2 * ((low + x4 * middle) + x4 * x4 * high)


@helper
def log(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    bits = view(np.float64(x), np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = view(bits - (exponent << 52), np.float64)  # in [√½, √2)
    return np.int32(exponent) * _LOG_2 + twice_atanh((mantissa - 1.0) / (mantissa + 1.0))


@helper_used_once
def begin_logs(x: Vector) -> tuple[Vector, Vector]:
    """`log` of each lane is the first result plus `twice_atanh` of the second, to the bit."""
    bits = view(x, np.int64) + (BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    exponent = view(bits >> 52 | _BITS_OF_2_TO_52, np.float64) - (2.0**52 + 1023)
    mantissa = view((bits & 2**52 - 1) + _BITS_OF_ROOT_HALF, np.float64)
    return exponent * _LOG_2, (mantissa - 1.0) / (mantissa + 1.0)


@helper
def hazard(chance: float) -> float:
    """−log(1 − chance), accurate for tiny chances too, and infinite from 1 on.

    floor(exponential / hazard) is the geometric number of failures before a success.
    """
    if chance < 0.29:
        return twice_atanh(chance / (2.0 - chance))
    return -log(1.0 - chance) if chance < 1.0 else np.inf


@helper
def twice_atanh(s: float | Vector) -> float | Vector:
    """log((1 + s) / (1 − s)) by its series, for |s| < 0.172."""
    z = s * s
    z2 = z * z
    head = (2 / 3 + z * (2 / 5)) + z2 * (2 / 7 + z * (2 / 9))
    tail = (2 / 11 + z * (2 / 13)) + z2 * (2 / 15 + z * (2 / 17) + z2 * (2 / 19))
    return s * (2.0 + z * (head + z2 * z2 * tail))
