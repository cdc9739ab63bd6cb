"""Interval arithmetic: the least and the greatest value that each operation can give.

It bounds a rate over a window of time, so that the exact method can miss no event.
"""

import numpy as np

from episweep.kernels.compartments import functions
from episweep.kernels.toolkit.compiling import helper

Span = tuple[float, float]


@helper
def add(a: Span, b: Span) -> Span:
    return a[0] + b[0], a[1] + b[1]


@helper
def subtract(a: Span, b: Span) -> Span:
    return a[0] - b[1], a[1] - b[0]


@helper
def multiply(a: Span, b: Span) -> Span:
    w, x = _product(a[0], b[0]), _product(a[0], b[1])
    y, z = _product(a[1], b[0]), _product(a[1], b[1])
    return min(w, x, y, z), max(w, x, y, z)


@helper
def _product(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y


@helper
def divide(a: Span, b: Span) -> Span:
    if b[0] < 0 <= b[1]:
        return -np.inf, np.inf
    if b[0] == b[1] > 0:  # rounded as the rate itself is, which matters where floor follows
        return a[0] / b[0], a[1] / b[0]
    return multiply(a, (1.0 / b[1], 1.0 / (b[0] + 0.0)))


@helper
def power(a: Span, b: Span) -> Span:
    if b[0] != b[1] or b[0] != np.floor(b[0]):
        return exp(multiply(b, log(a)))
    base = absolute(a) if b[0] % 2 == 0 else a
    rising = functions.power(base[0], abs(b[0])), functions.power(base[1], abs(b[0]))
    return rising if b[0] >= 0 else divide((1.0, 1.0), rising)


@helper
def exp(a: Span) -> Span:
    return functions.exp(a[0]), functions.exp(a[1])


@helper
def log(a: Span) -> Span:
    return functions.log(max(a[0], 0.0)), functions.log(a[1])


@helper
def sqrt(a: Span) -> Span:
    return np.sqrt(max(a[0], 0.0)), np.sqrt(a[1])


@helper
def floor(a: Span) -> Span:
    return np.floor(a[0]), np.floor(a[1])


@helper
def absolute(a: Span) -> Span:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@helper
def sin(a: Span) -> Span:
    ends = functions.sin(a[0]), functions.sin(a[1])
    first, last = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    has_trough, has_crest = (
        np.ceil(first - 0.75) <= last - 0.75,
        np.ceil(first - 0.25) <= last - 0.25,
    )
    return -1.0 if has_trough else min(ends), 1.0 if has_crest else max(ends)


@helper
def less(a: Span, b: Span) -> Span:
    return functions.less(a[1], b[0]), functions.less(a[0], b[1])


@helper
def at_most(a: Span, b: Span) -> Span:
    return functions.at_most(a[1], b[0]), functions.at_most(a[0], b[1])


@helper
def equal(a: Span, b: Span) -> Span:
    return 1.0 if a[0] == a[1] == b[0] == b[1] else 0.0, 1.0 if a[0] <= b[1] and b[0] <= a[
        1
    ] else 0.0


@helper
def choose(test: Span, a: Span, b: Span) -> Span:
    if test[0] > 0 or test[1] < 0:
        return a
    # A branch may have no value where it does not apply.
    return b if test[0] == test[1] else (np.fmin(a[0], b[0]), np.fmax(a[1], b[1]))


@helper
def least(a: Span, b: Span) -> Span:
    return functions.least(a[0], b[0]), functions.least(a[1], b[1])


@helper
def most(a: Span, b: Span) -> Span:
    return functions.most(a[0], b[0]), functions.most(a[1], b[1])
