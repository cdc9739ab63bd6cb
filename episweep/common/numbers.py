"""Numbers as text: counts with their noun, and estimates to two digits of their interval's width.

An interval is rounded outwards, so it never looks narrower than it is.
"""

import math
from collections import Counter
from collections.abc import Iterable

_USUAL_DIGITS, _MOST_DIGITS = 6, 15  # significant ones
_LOPSIDED = 1.5  # one side of an interval over the other


def plural(count: float, noun: str, nouns: str = "") -> str:
    """Such as `1 day` and `1,200 days`. Give `nouns` if the plural is not the noun with an s."""
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def distinct_texts(values: Iterable[object]) -> list[str]:
    """Labels. A number has six digits, or as many more as tell it from the others."""
    values = list(values)
    texts: dict[float, str] = {}
    alike = {each for each in values if isinstance(each, float) and math.isfinite(each)}
    for digits in range(_USUAL_DIGITS, 18):  # 17 tell any two apart
        texts |= {each: f"{each:.{digits}g}" for each in alike}
        counts = Counter(texts[each] for each in alike)
        alike = {each for each in alike if counts[texts[each]] > 1}
    return [texts.get(each, str(each)) if isinstance(each, float) else str(each) for each in values]


def with_margin(value: float, low: float, high: float, apart_from: Iterable[float] = ()) -> str:
    """Such as `1.02 ± 0.05`, or without a margin if there is none."""
    if not (margin := max(high - value, value - low)) > 0:
        return f"{value:z.4g}"
    digits = _digits(value, value - margin, value + margin, apart_from, steps=2)
    return " ± ".join(_texts([value, _rounded_up(margin, digits)], digits))


def with_interval(value: float, low: float, high: float, apart_from: Iterable[float] = ()) -> str:
    """Such as `0.98 (0.89 to 1.00)`."""
    if not high > low:
        return with_margin(value, low, high)
    return "{} ({})".format(*value_and_interval(value, low, high, apart_from))


def value_and_interval(
    value: float, low: float, high: float, apart_from: Iterable[float] = ()
) -> tuple[str, str]:
    """Both as text, with enough digits that no bound is rounded onto a value in `apart_from`."""
    digits = _digits(value, low, high, apart_from) if high > low else 6
    shown, *ends = _texts([value, -_rounded_up(-low, digits), _rounded_up(high, digits)], digits)
    return shown, " to ".join(ends)


def is_lopsided(value: float, low: float, high: float) -> bool:
    """Whether a margin would misstate this interval."""
    return max(value - low, high - value) > _LOPSIDED * min(value - low, high - value)


def _digits(
    value: float, low: float, high: float, apart_from: Iterable[float], steps: int = 1
) -> int:
    """The number of decimals, if rounding can move a bound by `steps` units of the last one."""
    if not math.isfinite(high - low):
        return 3
    gaps = [gap for each in apart_from if 0 < (gap := max(low - each, each - high)) < math.inf]
    needed = [-math.floor(math.log10(gap / steps * (1 - 1e-9))) for gap in gaps]
    before = math.ceil(math.log10(max(abs(value), high - low)))
    usual = min(1 - math.floor(math.log10(high - low)), _USUAL_DIGITS - before)
    return min(max([usual, *needed]), _MOST_DIGITS - before)


def _texts(values: list[float], digits: int) -> list[str]:
    """The format z drops the sign of a value that rounds to zero."""
    largest = max(filter(math.isfinite, map(abs, values)), default=0)
    if not largest or 1e-4 <= largest < 1e6:
        return [f"{round(each, digits):z.{max(digits, 0)}f}" for each in values]
    power = math.floor(math.log10(largest))
    return [f"{each / 10.0**power:z.{max(digits + power, 0)}f}e{power}" for each in values]


def _rounded_up(value: float, digits: int) -> float:
    if not math.isfinite(value):
        return value
    return math.ceil(round(value * 10.0**digits, 6)) / 10.0**digits
