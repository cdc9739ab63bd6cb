"""The spaces of declared models as the manual defines them, for all replicas at once.

`state` has a row for each replica, with the index of each site's compartment.
"""

from itertools import product

import numpy as np
from scipy import sparse

DIMENSIONS = {"chain": 1, "square": 2, "triangular": 2, "honeycomb": 2, "cubic": 3}


class Network:
    """Sites with fixed neighbours. `edges` has rows of two sites and a weight."""

    squares = None

    def __init__(self, size, edges):
        self.size = size
        a, b, weight = np.reshape(edges, (-1, 3)).T
        self.first, self.second = np.array([[*a, *b], [*b, *a]], int)  # the ordered pairs
        self.weights = sparse.csr_array(
            (np.tile(weight, 2), (self.first, self.second)), shape=(size, size), dtype=float
        )

    def mix(self, values):
        return (self.weights @ values.T).T

    def from_centre(self, centre):
        """The sites in the order in which first cases take them: breadth first."""
        return sparse.csgraph.breadth_first_order(self.weights, centre)[0]

    def centres(self):
        return range(self.size)

    def place(self, rng, state, at_centre):
        pass

    def move(self, state, values):
        pass

    def entered(self, has_changed):
        pass


class Lattice(Network):
    def __init__(self, kind, L, edges="periodic", neighbours=4):
        sites = list(product(range(L), repeat=DIMENSIONS[kind]))
        index, links = {site: k for k, site in enumerate(sites)}, []
        for site in sites:
            for step in _forward_steps(kind, neighbours, site):
                other = np.add(site, step)
                if (other := tuple(other % L if edges == "periodic" else other)) in index:
                    links.append((index[site], index[other], 1))
        super().__init__(len(sites), links)
        self._centre = index[(L // 2,) * DIMENSIONS[kind]]
        shifts = list(product([-L, 0, L] if edges == "periodic" else [0], repeat=DIMENSIONS[kind]))
        images = [[_place(kind, np.add(site, shift)) for shift in shifts] for site in sites]
        gaps = np.subtract(images, _place(kind, sites[self._centre]))
        self.squares = (gaps**2).sum(axis=2).min(axis=1)  # from the centre, the shortest way

    def from_centre(self, centre):
        return np.argsort(self.squares)

    def centres(self):
        return [self._centre]


def _forward_steps(kind, neighbours, site):
    """Each edge is given once, by one of its ends."""
    if kind == "honeycomb":
        return [(0, 1), (1, 0)] if sum(site) % 2 == 0 else [(0, 1)]
    diagonals = [(1, 1)] if kind == "triangular" else [(1, 1), (1, -1)] if neighbours == 8 else []
    return [*np.eye(len(site), dtype=int), *diagonals]


def _place(kind, site):
    if kind not in ("triangular", "honeycomb"):
        return site
    row, column = site
    if kind == "triangular":
        return column - row / 2, row * 3**0.5 / 2
    return column * 3**0.5 / 2, 1.5 * row + (0.5 if (row + column) % 2 == 0 else 0)


class Plane:
    """Moving agents. Every agent is compared with every position of every other."""

    squares = None

    def __init__(self, N, L, delta, still):
        """`still` has the indices of the compartments that do not move."""
        self.size, self._side, self._delta, self._still = N, L, delta, still

    def from_centre(self, centre):
        return np.arange(self.size)

    def centres(self):
        return [0]

    def place(self, rng, state, at_centre):
        position = rng.uniform(0, self._side, (*state.shape, 2))
        position[at_centre] = self._side / 2
        angle = rng.uniform(0, 2 * np.pi, state.shape)
        self._direction = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
        self._positions = [position]  # the newest first
        self._moves_since_entry = np.zeros(state.shape, int)

    def move(self, state, values):
        length = values["speed"] * ~np.isin(state, self._still)
        here = (self._positions[0] + length[..., None] * self._direction) % self._side
        self._positions = [here, *self._positions[: self._delta]]
        self._moves_since_entry += 1
        self._reaches = np.zeros((*state.shape, self.size), bool)
        for age, there in enumerate(self._positions):
            gaps = (abs(here[:, :, None, axis] - there[:, None, :, axis]) for axis in (0, 1))
            squares = sum(np.minimum(gap, self._side - gap) ** 2 for gap in gaps)
            counts = age <= self._moves_since_entry[:, None, :]
            self._reaches |= counts & (squares <= values["reach"] ** 2)
        self._reaches &= ~np.eye(self.size, dtype=bool)

    def entered(self, has_changed):
        self._moves_since_entry[has_changed] = 0

    def mix(self, values):
        return np.einsum("rij,rj->ri", self._reaches, values)
