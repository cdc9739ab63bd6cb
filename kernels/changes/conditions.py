"""A condition such as I > 500: one curve against a number, or a formula of parameters."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.expressions import Tree, evaluate, parse, parts

_EXAMPLE = 'a condition compares one curve with a count, as in "I > 500" or "I > 0.01 * N"'


class Condition(NamedTuple):
    """It holds where the curve is at most `low`, or at least `high`. One of them is infinite."""

    curve: str
    low: float
    high: float

    @classmethod
    def of(cls, text: str, curves: Sequence[str], numbers: Mapping[str, Any]) -> Self:
        """Raises ValueError."""
        known = tuple(name for name, value in numbers.items() if type(value) in (int, float))
        curve, is_above, is_strict, bound = _parsed(text, tuple(curves), known)
        with np.errstate(all="ignore"):
            level = float(evaluate(bound, numbers))
        if not math.isfinite(level):
            raise ValueError(f"it compares {curve} with {level}")
        level = math.nextafter(level, math.inf if is_above else -math.inf) if is_strict else level
        return cls(curve, -math.inf, level) if is_above else cls(curve, level, math.inf)

    @property
    def level(self) -> float:
        return self.high if self.low == -math.inf else self.low

    def holds(self, counts: np.ndarray) -> np.ndarray:
        return counts >= self.high if self.low == -math.inf else counts <= self.low

    def opposite(self) -> "Condition":
        if self.low == -math.inf:
            return Condition(self.curve, math.nextafter(self.high, -math.inf), math.inf)
        return Condition(self.curve, -math.inf, math.nextafter(self.low, math.inf))


def words_in(text: Any) -> set[str]:
    return set(re.findall(r"[^\W\d]\w*", str(text)))


@lru_cache(maxsize=256)
def _parsed(
    text: str, curves: tuple[str, ...], numbers: tuple[str, ...]
) -> tuple[str, bool, bool, Tree]:
    try:
        tree = parse(text, {name: name for name in (*numbers, *curves)})
    except EpisweepError as error:
        raise ValueError(str(error).rstrip(".")) from None
    except ValueError:
        raise ValueError(_EXAMPLE) from None
    if isinstance(tree, tuple) and tree[0] in ("less", "at_most"):
        for curve, bound, is_above in ((tree[1], tree[2], False), (tree[2], tree[1], True)):
            names = {part[0] if isinstance(part, tuple) else part for part in parts(bound)}
            if curve in curves and not names & {*curves, "mix"}:
                return curve, is_above, tree[0] == "less", bound
    raise ValueError(_EXAMPLE)
