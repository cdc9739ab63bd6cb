"""Logarithms from + − × ÷ alone, good to a few units in the last place.

The system's maths library rounds differently from one machine to the next, which would let the
nodes of a cluster disagree. These also inline and vectorise.
"""

import numpy as np

from episweep.kernels.toolkit.compiling import helper

_LOG_2 = 0.6931471805599453
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


@helper
def log(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)  # in [√½, √2)
    return np.int32(exponent) * _LOG_2 + _twice_atanh((mantissa - 1.0) / (mantissa + 1.0))


@helper
def hazard(chance: float) -> float:
    """−log(1 − chance), accurate for tiny chances too, and infinite from 1 on.

    floor(exponential / hazard) is the geometric number of failures before a success.
    """
    if chance < 0.29:
        return _twice_atanh(chance / (2.0 - chance))
    return -log(1.0 - chance) if chance < 1.0 else np.inf


@helper
def _twice_atanh(s: float) -> float:
    """log((1 + s) / (1 − s)) by its series, for |s| < 0.172."""
    z = s * s
    z2 = z * z
    head = (2 / 3 + z * (2 / 5)) + z2 * (2 / 7 + z * (2 / 9))
    tail = (2 / 11 + z * (2 / 13)) + z2 * (2 / 15 + z * (2 / 17) + z2 * (2 / 19))
    return s * (2.0 + z * (head + z2 * z2 * tail))
