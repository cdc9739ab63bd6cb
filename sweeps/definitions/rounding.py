"""Takes the rounding noise out of numbers that a program has computed, as np.arange does.

A point's values decide its stream, so 2.0999999999999979 must be the point 2.1.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from episweep.kernels.interface.parameters import plain_number

_DOUBLE, _SINGLE = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
_ROUNDINGS = {_DOUBLE: 2000, _SINGLE: 4}  # that any value may have been through
_SAME_POINT, _TWELFTH_DIGIT = 1e-13, 1.1e-11  # relative


def as_typed(values: Iterable[Any]) -> list[Any]:
    """Each float as the short decimal that it was meant to be, if it is within rounding of one."""
    given = list(values)
    found = [plain_number(value) for value in given]
    floats = [k for k, value in enumerate(found) if type(value) is float and abs(value) < 1e12]
    for precision in (_DOUBLE, _SINGLE):
        places = [k for k in floats if isinstance(given[k], np.float32) == (precision == _SINGLE)]
        for place, value in zip(places, _tidy([found[k] for k in places], precision), strict=True):
            found[place] = value
    return found


def as_stored(values: Sequence[Any], stored: Iterable[Any]) -> list[Any]:
    """With a cube's own form of each value that it holds: the first release kept the noise."""
    held = [value for value in dict.fromkeys(stored) if type(value) is float]
    if set(values) <= set(held):
        return list(values)
    forms = dict(zip(as_typed(held), held, strict=True)) | dict(zip(held, held, strict=True))
    known = sorted(forms)

    def stored_form(value: Any) -> Any:
        if type(value) is not float:
            return value
        at = bisect_left(known, value)
        beside = known[max(at - 1, 0) : at + 1]
        nearest = min(beside, key=lambda each: abs(each - value), default=math.inf)
        # Designs and logarithmic ranges keep twelve digits, whose last depended on the processor.
        pair = (nearest, value)
        is_cut = any(float(f"{v:.12g}") == v for v in pair)
        is_cut = is_cut and all(float(f"{v:.7g}") != v for v in pair)
        is_same = math.isclose(*pair, rel_tol=_TWELFTH_DIGIT if is_cut else _SAME_POINT)
        return forms[nearest] if is_same else value

    found = list(map(stored_form, values))
    return found if len(set(found)) == len(set(values)) else list(values)


def _tidy(values: list[float], precision: float) -> list[float]:
    if not values:
        return values
    numbers = np.array(values)
    if precision == _DOUBLE and _were_single(numbers):
        return as_typed(numbers.astype(np.float32))
    # Noise grows with each step of a range, and near 0 it is that of the larger values.
    noise = precision * (_ROUNDINGS[precision] + len(values))
    sizes, largest = abs(numbers), abs(numbers).max()
    if _is_even(numbers, noise):
        tidy = _rounded(numbers, np.full(len(values), largest), noise, margin=precision**-0.2)
        if not np.isnan(tidy).any():
            is_typed = [len(repr(value).partition("e")[0]) < 7 for value in values]  # as 1e-20
            return np.where(is_typed, numbers, tidy).tolist()
    noise = precision * _ROUNDINGS[precision]
    tidy = _rounded(numbers, sizes, noise, margin=precision**-0.4)
    tidy = np.where(np.isnan(tidy), numbers, tidy)
    tiny = sizes < 1e6 * noise * largest
    if len(values) > 2 and tiny.sum() == 1 and _is_cancellation(sizes[tiny][0], largest, noise):
        tidy[tiny] = 0
    return tidy.tolist()


def _rounded(numbers: np.ndarray, scales: np.ndarray, noise: float, margin: float) -> np.ndarray:
    """NaN where none is near. The decimals lie `margin` times further apart than the noise."""
    with np.errstate(all="ignore"):
        digits = np.nan_to_num(np.floor(-np.log10(noise * margin * scales)), posinf=0)
        shifted = numbers * 10.0**digits
        near = abs(shifted - shifted.round()) <= noise * scales * 10.0**digits
    found = np.full(len(numbers), np.nan)
    found[near] = list(map(round, numbers[near].tolist(), digits[near].astype(int).tolist()))
    return found + 0.0


def _is_even(numbers: np.ndarray, noise: float) -> bool:
    steps, largest = np.diff(numbers), abs(numbers).max()
    return len(steps) > 1 and bool(np.ptp(steps) <= noise * largest < abs(steps).min() / 100)


def _were_single(numbers: np.ndarray) -> bool:
    """Whether they are short decimals that went through float32, as 0.10000000149011612 did."""
    singles = numbers.astype(np.float32)
    if (singles != numbers).any() or not (np.frexp(numbers)[0] * 2**20 % 1).any():
        return False
    is_range = _is_even(numbers, _SINGLE * (_ROUNDINGS[_SINGLE] + len(numbers)))
    return is_range or all(np.float32(f"{value:.5g}") == value for value in singles)


def _is_cancellation(value: float, largest: float, noise: float) -> bool:
    """What remains of a difference is a few of the last bits of its terms."""
    return value <= noise * largest and not value % (math.ulp(largest) / 2**12)
