"""The functions that a rate may use, with the same bits on every machine."""

import math

import numpy as np

from episweep.kernels.toolkit import logarithm
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.exponential import decay

ENDLESS = np.inf
_PI_HEAD, _PI_REST = 3.141592651605606, 1.9841871593610808e-09  # k · head is exact
_SMALLEST, _MOST_SQUARINGS = 2.3e-308, 64


@helper
def exp(x: float) -> float:
    small = decay(abs(x))
    return small if x <= 0 else 1.0 / small if x > 0 else x


@helper
def log(x: float) -> float:
    if _SMALLEST < x < np.inf:
        return logarithm.log(x)
    return -np.inf if 0 <= x < 1 else x if x > 0 else np.nan


@helper
def power(x: float, y: float) -> float:
    if y != np.floor(y) or abs(y) > _MOST_SQUARINGS:
        return exp(y * log(x))
    result, factor, left = 1.0, x, int(abs(y))  # whole powers of whole numbers stay whole
    while left:
        result *= factor if left & 1 else 1.0
        factor, left = factor * factor, left >> 1
    return result if y >= 0 else 1.0 / result


@helper
def sin(x: float) -> float:
    turns = np.floor(x * (1 / np.pi) + 0.5)
    rest = (x - turns * _PI_HEAD) - turns * _PI_REST
    series = 1.0
    for k in range(22, 0, -2):
        series = 1.0 - series * (rest * rest) * (1.0 / (k * (k + 1)))
    value = min(max(rest * series, -1.0), 1.0)
    return value if turns == 2 * np.floor(turns / 2) else -value


@helper
def sqrt(x: float) -> float:
    return np.sqrt(x)


@helper
def absolute(x: float) -> float:
    return abs(x)


@helper
def floor(x: float) -> float:
    return np.floor(x)


@helper
def less(a: float, b: float) -> float:
    return 1.0 if a < b else 0.0


@helper
def at_most(a: float, b: float) -> float:
    return 1.0 if a <= b else 0.0


@helper
def equal(a: float, b: float) -> float:
    return 1.0 if a == b else 0.0


@helper
def choose(test: float, a: float, b: float) -> float:
    return a if test != 0 else b


@helper
def least(a: float, b: float) -> float:
    """NaN if either is, so that a fault is not hidden."""
    return a if a < b or a != a else b


@helper
def most(a: float, b: float) -> float:
    return a if a > b or a != a else b


@helper
def signed(size: float, sign: float) -> float:
    return math.copysign(size, sign)
