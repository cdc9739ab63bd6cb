"""The functions that a rate may use, with the same bits on every machine.

Each operation also has an interval version, which gives the least and the greatest possible result.
Those bound a rate over a window of time, so that the exact method can miss no event.
"""

import math

import numpy as np

from episweep.kernels.toolkit import exp_log
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.exp_log import decay

INFINITY = np.inf
_PI_HEAD, _PI_REST = 3.141592651605606, 1.9841871593610808e-09  # k · head is exact
_SMALLEST, _MOST_SQUARINGS = 2.3e-308, 64
Interval = tuple[float, float]

sqrt, absolute, floor, signed = np.sqrt, abs, np.floor, math.copysign  # exact on every machine


@helper
def exp(x: float) -> float:
    small = decay(abs(x))
    return small if x <= 0 else 1.0 / small if x > 0 else x


@helper
def log(x: float) -> float:
    if _SMALLEST < x < np.inf:
        return exp_log.log(x)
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
    return a if a < b or np.isnan(a) else b


@helper
def most(a: float, b: float) -> float:
    return a if a > b or np.isnan(a) else b


@helper
def add_interval(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


@helper
def subtract_interval(a: Interval, b: Interval) -> Interval:
    return a[0] - b[1], a[1] - b[0]


@helper
def multiply_interval(a: Interval, b: Interval) -> Interval:
    w, x = _product(a[0], b[0]), _product(a[0], b[1])
    y, z = _product(a[1], b[0]), _product(a[1], b[1])
    return min(w, x, y, z), max(w, x, y, z)


@helper
def _product(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y


@helper
def divide_interval(a: Interval, b: Interval) -> Interval:
    if b[0] < 0 <= b[1]:
        return -np.inf, np.inf
    if b[0] == b[1] > 0:  # rounded as the rate itself is, which matters where floor follows
        return a[0] / b[0], a[1] / b[0]
    return multiply_interval(a, (1.0 / b[1], 1.0 / (b[0] + 0.0)))


@helper
def power_interval(a: Interval, b: Interval) -> Interval:
    if b[0] != b[1] or b[0] != np.floor(b[0]):
        return exp_interval(multiply_interval(b, log_interval(a)))
    base = absolute_interval(a) if b[0] % 2 == 0 else a
    rising = power(base[0], abs(b[0])), power(base[1], abs(b[0]))
    return rising if b[0] >= 0 else divide_interval((1.0, 1.0), rising)


@helper
def exp_interval(a: Interval) -> Interval:
    return exp(a[0]), exp(a[1])


@helper
def log_interval(a: Interval) -> Interval:
    return log(max(a[0], 0.0)), log(a[1])


@helper
def sqrt_interval(a: Interval) -> Interval:
    return np.sqrt(max(a[0], 0.0)), np.sqrt(a[1])


@helper
def floor_interval(a: Interval) -> Interval:
    return np.floor(a[0]), np.floor(a[1])


@helper
def absolute_interval(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@helper
def sin_interval(a: Interval) -> Interval:
    ends = sin(a[0]), sin(a[1])
    first, last = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    has_trough = np.ceil(first - 0.75) <= last - 0.75
    has_crest = np.ceil(first - 0.25) <= last - 0.25
    return -1.0 if has_trough else min(ends), 1.0 if has_crest else max(ends)


@helper
def less_interval(a: Interval, b: Interval) -> Interval:
    return less(a[1], b[0]), less(a[0], b[1])


@helper
def at_most_interval(a: Interval, b: Interval) -> Interval:
    return at_most(a[1], b[0]), at_most(a[0], b[1])


@helper
def equal_interval(a: Interval, b: Interval) -> Interval:
    always, sometimes = a[0] == a[1] == b[0] == b[1], a[0] <= b[1] and b[0] <= a[1]
    return 1.0 if always else 0.0, 1.0 if sometimes else 0.0


@helper
def choose_interval(test: Interval, a: Interval, b: Interval) -> Interval:
    if test[0] > 0 or test[1] < 0:
        return a
    # A branch may have no value where it does not apply.
    return b if test[0] == test[1] else (np.fmin(a[0], b[0]), np.fmax(a[1], b[1]))


@helper
def least_interval(a: Interval, b: Interval) -> Interval:
    return least(a[0], b[0]), least(a[1], b[1])


@helper
def most_interval(a: Interval, b: Interval) -> Interval:
    return most(a[0], b[0]), most(a[1], b[1])
