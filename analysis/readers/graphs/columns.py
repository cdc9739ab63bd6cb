"""Decides which two columns of an edge list hold the nodes."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

NUMBER = r"^[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?$"
PANDAS = ["0", "1"]  # its names for columns that were given none
LETTERS = [["a", "b"], ["i", "j"], ["u", "v"], ["x", "y"]]

_STAMP = r"^\d+[-/.]\d+[-/.]\d+|^\d\d?:\d\d"
_THING = "(?:node|vertex|id|person|name|user|agent|individual|contact)*"
_HEADINGS = [
    re.compile(f"{_THING}(?:{pattern}){_THING}")
    for pattern in ("source|src|from|ego|infector", "target|dst|dest|destination|to|alter|infectee")
]
_NUMBERED = [re.compile(f"(?=..){_THING}[{marks}]") for marks in ("1aiu", "2bjv")]

Pair = tuple[int, int]


def named_columns(cells: list[str]) -> Pair | None:
    """Where the two nodes are, if these cells read like a header."""
    words = [word(cell) for cell in cells]
    if words == ["", *PANDAS]:  # above its index
        return 1, 2
    for patterns in (_HEADINGS, _NUMBERED):
        a, b = ([i for i, word in enumerate(words) if each.fullmatch(word)] for each in patterns)
        if len(a) == len(b) == 1:
            return a[0], b[0]
    for k in range(len(words) - 1 if len(words) > 2 else 0):
        if words[k : k + 2] in LETTERS and not any(re.match(NUMBER, each) for each in words):
            return k, k + 1
    return None


def names_a_source(cell: str) -> bool:
    return bool(_HEADINGS[0].fullmatch(word(cell)))


def word(cell: str) -> str:
    return re.sub(r"[\s_.-]", "", cell.casefold())


def all_match(cells: pa.Array, pattern: str = NUMBER) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def by_values(first: pa.Array, second: pa.Array, third: pa.Array, width: int) -> Pair | None:
    """For a list of time, i, j or one of i, j, weight. None if it could be either, or neither.

    The two columns of nodes share many of their names, and seldom have the same in one row.
    """
    front, back = _shared(first, second), _shared(second, third)
    front_loops, back_loops = (
        pc.any(pc.equal(a, b)).as_py() for a, b in ((first, second), (second, third))
    )
    could_be_time = all_match(first, f"{NUMBER}|{_STAMP}") and all_match(second) == all_match(third)
    could_be_weight = all_match(third) and (width == 3 or (front >= 0.2 and front > back))
    if could_be_time and not all_match(first):
        return 1, 2
    if could_be_time and not all_match(third):
        return None if front else (1, 2)
    if could_be_time and not back_loops:
        times, ends = _as_numbers(first), _as_numbers(pa.concat_arrays([second, third]))
        rises = (np.diff(times) >= 0).all() and np.ptp(times) > 0
        is_apart = times.min() > 10 * ends.max()
        ticks = rises and len(set(times)) > 2 and _unit(times) >= 5 and _unit(ends) == 1
        if not (ends % 1).any():
            if front <= 0.2 and (is_apart or ticks or (rises and back >= 0.75)):
                return 1, 2
            if rises and ((front_loops and back >= 0.2) or (front <= 0.2 and back >= 0.5)):
                return None
    return (0, 1) if could_be_weight else None


def _shared(a: pa.Array, b: pa.Array) -> float:
    a, b = a.unique(), b.unique()
    both = pc.sum(pc.is_in(a, b)).as_py()
    return both / (len(a) + len(b) - both)


def _unit(values: np.ndarray) -> int:
    """Sensors record every 20 seconds, say."""
    return int(np.gcd.reduce(np.diff(np.unique(values.clip(-1e18, 1e18))).astype(np.int64)))


def _as_numbers(cells: pa.Array) -> np.ndarray:
    return pc.cast(pc.replace_substring(cells, ",", "."), pa.float64()).to_numpy()
