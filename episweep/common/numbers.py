"""Estimates as text. An interval is rounded outwards, so it never looks narrower than it is."""

import math


def with_margin(value: float, low: float, high: float, digits: int) -> str:
    """Such as `1.02 ± 0.05`, or without a margin if there is none."""
    shown, margin = f"{round(value, digits) + 0:.{digits}f}", max(high - value, value - low)
    return f"{shown} ± {_rounded_up(margin, digits):.{digits}f}" if margin else shown


def value_and_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """Such as `1.088` and `1.081 to 1.098`: to two digits of the interval's width."""
    digits = max(0, 1 - math.floor(math.log10(high - low))) if high > low else 6
    low, high = 0 - _rounded_up(-low, digits), _rounded_up(high, digits)
    return f"{value:.{digits}f}", f"{low:.{digits}f} to {high:.{digits}f}"


def _rounded_up(value: float, digits: int) -> float:
    return math.ceil(round(value * 10**digits, 6)) / 10**digits
