"""Colours, dashes and markers that tell any number of lines apart."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgba_array

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
COMPARTMENTS = {"S": PALETTE[0], "I": PALETTE[1], "R": PALETTE[2], "C": PALETTE[3]}
SCALE = "viridis"
MARKERS = "osD^vPX*"
LINES = ("-", "--", "-.", ":")

_NEXT = ("#882255", "#332288", "#7A9A01", "#6B3E12")
_TOO_PALE = ("white", "yellow", "cyan", "lime", "#80FF80", "#FFFF80", "#FFC0FF")  # for a line
_LEVELS = 9  # of red, green and blue, among which further colours are sought
_SENSITIVITY = (3, 4, 2)  # of the eye to each of those, roughly


def distinct_colours(count: int, ordered: bool) -> list[Any]:
    """Along a scale for more than three values in order."""
    if ordered and count > 3:
        return list(colormaps[SCALE](np.linspace(0, 0.9, count)))
    return list(extended((*PALETTE, *_NEXT), count, _TOO_PALE))


def dashes(number: int, first: int = 0) -> str:
    """Of a category's line. They change after the palette, whose colours alone are safe for all."""
    return LINES[(first + number // len(PALETTE)) % len(LINES)]


@cache
def extended(first: tuple[str, ...], count: int, avoided: tuple[str, ...]) -> Sequence[str]:
    """So many colours. After the first ones, each is the farthest from all before it."""
    if count <= len(colours := list(first)):
        return first[:count]
    candidates = np.array(list(product(np.linspace(0, 1, _LEVELS), repeat=3)))

    def distances_to(colour: str) -> np.ndarray:
        return (candidates - to_rgba_array(colour)[0, :3]) ** 2 @ _SENSITIVITY

    nearest = np.min([distances_to(colour) for colour in (*avoided, *first)], 0)
    while len(colours) < count:
        colours.append(to_hex(tuple(candidates[nearest.argmax()])))
        nearest = np.minimum(nearest, distances_to(colours[-1]))
    return tuple(colours)
