"""Which site each pixel of a lattice's picture shows."""

import math
from functools import lru_cache
from itertools import product

import numpy as np

UNSQUARE = ("triangular", "honeycomb")
"""The lattices whose rows and columns are not the axes of their picture."""

_HEIGHT = math.sqrt(3) / 2  # of a triangle whose sides are 1


def site_places(kind: str, L: int, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The x and y of sites of an unsquare lattice, in which neighbours are 1 apart."""
    if kind == "triangular":
        return np.array([column + (L - 1 - row) / 2, row * _HEIGHT])
    return np.array([column * _HEIGHT, 1.5 * row + 0.5 * ((row + column) % 2 == 0)])


def extent_of(kind: str, L: int) -> tuple[float, float, float, float]:
    """Left, right, bottom and top of all the sites' cells: hexagons, or a honeycomb's triangles."""
    if kind == "triangular":
        return -0.5, 1.5 * L - 1, -2 * _HEIGHT / 3, (L - 1 / 3) * _HEIGHT
    return -_HEIGHT, L * _HEIGHT, -0.5, 1.5 * L - 0.5


@lru_cache(maxsize=2)
def site_pixels(kind: str, L: int, pixels: int) -> np.ndarray:
    """The nearest site's number, or -1 outside, in rows from the bottom and at most `pixels`."""
    left, right, bottom, top = extent_of(kind, L)
    scale = pixels / max(right - left, top - bottom)

    def centres(low: float, high: float) -> np.ndarray:
        count = round((high - low) * scale)
        return low + (np.arange(count) + 0.5) * (high - low) / count

    x, y = np.meshgrid(centres(left, right), centres(bottom, top))
    below = np.floor(y / (_HEIGHT if kind == "triangular" else 1.5)).astype(int)
    sites, least = np.full(x.shape, -1), np.full(x.shape, np.inf)
    for up, across in product((0, 1), repeat=2):
        row = below + up
        along = x - (L - 1 - row) / 2 if kind == "triangular" else x / _HEIGHT
        column = np.floor(along).astype(int) + across
        site_x, site_y = site_places(kind, L, row, column)
        distance = (x - site_x) ** 2 + (y - site_y) ** 2
        is_inside = (row >= 0) & (row < L) & (column >= 0) & (column < L)
        sites = np.where(distance < least, np.where(is_inside, row * L + column, -1), sites)
        least = np.minimum(distance, least)
    return sites


def central_slice(state: np.ndarray) -> tuple[np.ndarray, str]:
    """The layer of a cubic lattice in which an outbreak starts, and words that say so."""
    middle = len(state) // 2
    return state[middle], f"slice z = {middle}"
