"""Lattices: each site's neighbours, its distance from the centre, and the shells round that.

Sites are numbered in reading order. A triangular lattice is a square one with one diagonal, and a
honeycomb is a wall of bricks, in which a site is linked down if its row and column sum to an even
number, and otherwise up.
"""

import math
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from numba import int64, uint32

from episweep.kernels.spaces.kinds import DIMENSIONS
from episweep.kernels.toolkit.compiling import helper, kernel

Shape = tuple[int, int, int, int]
"""L, the number of dimensions, the metric, and 1 if the edges are periodic."""
SHAPE = "UniTuple(i8, 4)"
_SQUARE, _TRIANGULAR, _HONEYCOMB = range(3)
_METRICS = {"triangular": _TRIANGULAR, "honeycomb": _HONEYCOMB}
_FIRST, _LAST = 1, 2  # where a site may lie on an axis, if not inside
_GROWTH = {1: 3.0, 2: 1.75, 3: 1.5}  # of a shell's reach; each about triples the sites within


class Geometry:
    """Sites in like places have the same steps to their neighbours, so those are stored once.

    The steps of a site are `steps[offsets[place]:offsets[place + 1]]`, for its entry in `places`.
    They are unsigned, and wrap round when they are added to its number.
    """

    def __init__(self, kind: str, L: int, is_periodic: bool, has_diagonals: bool) -> None:
        self.kind, self.L, self._has_diagonals = kind, L, has_diagonals
        self.axes = (L,) * DIMENSIONS[kind]
        self.shape: Shape = L, len(self.axes), _METRICS.get(kind, _SQUARE), int(is_periodic)
        self.places = self._places()
        ends = product(range(2), *[range(4)] * len(self.axes))
        rows = [self._steps(parity, each) for parity, *each in ends]
        self.offsets = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
        self.steps = np.array([step for row in rows for step in row], np.int64).astype(np.uint32)
        for array in (self.places, self.offsets, self.steps):
            array.setflags(write=False)
        self._shells: dict[tuple[int, int], np.ndarray] = {}

    def _places(self) -> np.ndarray:
        """Two bits for each axis say whether a site is first or last. The next is its parity."""
        along = np.zeros(self.L, np.uint8)
        along[0] |= _FIRST
        along[-1] |= _LAST
        places = along
        for _ in self.axes[1:]:
            places = np.add.outer(4 * places, along)
        if self.kind == "honeycomb":
            places[::2, 1::2] += 16
            places[1::2, ::2] += 16
        return places.ravel()

    def _steps(self, parity: int, ends: list[int]) -> list[int]:
        steps = []
        for direction in self._directions(parity):
            crosses = [
                (move < 0 and end & _FIRST) or (move > 0 and end & _LAST)
                for move, end in zip(direction, ends, strict=True)
            ]
            if self.shape[3] or not any(crosses):
                step = 0
                for move, does_cross in zip(direction, crosses, strict=True):
                    step = step * self.L + (move * (1 - self.L) if does_cross else move)
                steps.append(step)
        return steps

    def _directions(self, parity: int) -> list[tuple[int, ...]]:
        if self.kind == "honeycomb":
            return [(0, -1), (0, 1), (-1 if parity else 1, 0)]
        return [
            each
            for each in product((-1, 0, 1), repeat=len(self.axes))
            if sum(map(abs, each)) == 1
            or (any(each) and self._has_diagonals)
            or (self.kind == "triangular" and abs(sum(each)) == 2)
        ]

    def box(self, reach: int) -> np.ndarray:
        """The sites that lie at most this far from the centre along every axis."""
        near = np.arange(max(self.L // 2 - reach, 0), min(self.L // 2 + reach + 1, self.L))
        sites = near = near.astype(np.uint32)
        for _ in self.axes[1:]:
            sites = np.add.outer(sites * self.L, near)
        return sites.ravel()

    def shell(self, inner: int, outer: int) -> np.ndarray:
        """The sites of one box that are not in a smaller one."""
        if (inner, outer) not in self._shells:
            sites = self.box(outer)
            self._shells[inner, outer] = sites[self.measure(sites)[1] > inner]
        return self._shells[inner, outer]

    def next_reach(self, reach: int) -> int:
        return math.ceil(reach * _GROWTH[len(self.axes)])

    def nearest(self, count: int) -> np.ndarray:
        """So many sites round the centre, with ties in reading order."""
        reach = 1
        while (reach + 1) ** len(self.axes) < count:  # such a box holds the whole disc
            reach += reach // 8 + 1
        sites = self.box(reach)
        return sites[self.measure(sites)[0].argsort(kind="stable")[:count]]

    def measure(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `from_centre` gives for each."""
        squares, reaches = np.empty(len(sites)), np.empty(len(sites), np.uint32)
        _measure(self.shape, sites, squares, reaches)
        return squares, reaches


geometry_of = lru_cache(maxsize=4)(Geometry)


@helper
def from_centre(shape: Shape, site: int) -> tuple[float, Any]:
    """A site's squared distance, where neighbours lie 1 apart, and its reach along any one axis."""
    L, dimensions, metric, is_periodic = shape
    row = uint32(uint32(site) // uint32(L))
    layer = uint32(row // uint32(L))
    x = int64(site) - int64(row) * L - L // 2
    y = (int64(row) - int64(layer) * L - L // 2) * (dimensions > 1)
    z = (int64(layer) - L // 2) * (dimensions > 2)
    square = _square(metric, x, y) + z * z
    if metric != _SQUARE and is_periodic and 2 * (abs(x) + abs(y)) >= L:
        beyond = _square(metric, x - L if x > 0 else x + L, y)  # the way across an edge
        square = min(square, beyond, _square(metric, x, y - L if y > 0 else y + L))
    return square, max(abs(x), abs(y), abs(z))


@helper
def _square(metric: int, x: int, y: int) -> float:
    if metric == _HONEYCOMB:
        down = 1.5 * y - 0.5 * ((x + y) & 1)
        return 0.75 * (x * x) + down * down
    return float(x * x + y * y - (x * y if metric == _TRIANGULAR else 0))


@kernel(f"void({SHAPE}, u4[::1], f8[::1], u4[::1])")
def _measure(shape: Shape, sites: np.ndarray, squares: np.ndarray, reaches: np.ndarray) -> None:
    for i in range(len(sites)):
        squares[i], reaches[i] = from_centre(shape, sites[i])
