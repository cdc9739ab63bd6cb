"""Who starts where: the first cases at the centre or anywhere, and all others scattered.

Where nothing can happen until the outbreak arrives, a lattice is laid out in shells as it does. Its
sites are drawn one by one from an urn, so the law is that of scattering all of them at once.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numba import int64

from episweep.kernels.compartments.sites.links import Links
from episweep.kernels.compartments.sites.rule import BACKGROUND, Rule
from episweep.kernels.random.xoshiro import below, save_state, seeded
from episweep.kernels.spaces.lattices import Geometry
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.spatial import sparse_zeros

Occupants = tuple[np.ndarray, np.ndarray]
"""Sites that are not in the background, and their states."""
NOWHERE = 2**62  # the frontier, once all sites are laid out
_FIRST_REACH = 8  # beyond the first cases
_SPARSE = 8  # with so many sites for each, picking the sites beats going through them all


class Layout:
    """Lays out one replica after another."""

    def __init__(self, rule: Rule, p: Any, geometry: Geometry | None) -> None:
        d = self._declaration = rule.declaration
        numbers, counts = d.numbers(p), d.counts(d.constants(p))
        self.counts = np.array([counts[name].item() for name in rule.states], np.int64)
        is_central = [d.starts_at_centre(p) and name in d.first_cases for name in rule.states]
        self._central = self.counts * is_central
        self._scattered = self.counts - self._central
        self._rule, self._geometry, self.central = rule, geometry, int(self._central.sum())
        self._others = int(self._scattered[1:].sum())
        can_wait = geometry and self._others and not self._scattered[rule.infectious].any()
        self._is_lazy = can_wait and self.stays_quiet(numbers)
        self.frontier = NOWHERE
        """A change at this reach from the centre needs a further shell."""

    def stays_quiet(self, numbers: dict[Any, Any]) -> bool:
        """Whether nothing happens away from the outbreak."""
        return self._rule.is_quiet(numbers, [BACKGROUND, *np.flatnonzero(self._scattered)])

    def begin(self, stream: np.ndarray, links: Links) -> Occupants:
        self._stream, self.frontier = stream, NOWHERE
        if links.graph and self.central:
            centre = np.empty(self.central, np.uint32)
            _grow_ball(stream, links.offsets, links.neighbours, self._taken, centre)
        else:
            centre = self.centre
        if self._case is None:
            cases = self._drawn(self._central.copy(), centre)
        else:
            cases = centre, self._case
        if not self._others:
            return cases
        self._urn = self._scattered.copy()
        if self._is_lazy:
            reach, sites = self._first_shell
            self._advance_to(reach)
        elif _SPARSE * (self._others + self.central) < links.size:
            sites, self._urn[BACKGROUND] = np.empty(self._others, np.uint32), 0
            _pick_free(stream, centre, self._taken, sites)
        else:
            sites = np.delete(np.arange(links.size, dtype=np.uint32), centre)
        return joined(cases, self._drawn(self._urn, sites))

    def widen(self, to_the_end: bool = False) -> Occupants:
        """The next shell, or all that are left."""
        assert self._geometry
        shells: list[Occupants] = []
        while self.frontier != NOWHERE and (to_the_end or not shells):
            inner = self._reach
            self._advance_to(self._geometry.next_reach(inner))
            shells.append(self._drawn(self._urn, self._geometry.shell(inner, self._reach)))
        return joined(*shells)

    def foresee(self) -> Occupants:
        """What the remaining shells will hold."""
        twin = copy.copy(self)
        twin._stream, twin._urn = self._stream.copy(), self._urn.copy()
        return twin.widen(to_the_end=True)

    def _advance_to(self, reach: int) -> None:
        """A site's rate needs its neighbours, so a change must stay two sites from the unknown."""
        assert self._geometry
        self._reach = reach
        self.frontier = reach - 1 if reach < self._geometry.L // 2 else NOWHERE

    @cached_property
    def centre(self) -> np.ndarray:
        """The first cases' sites. A graph has others for each replica."""
        if self._geometry:
            return self._geometry.nearest(self.central)
        return np.arange(self.central, dtype=np.uint32)

    @cached_property
    def _case(self) -> np.ndarray | None:
        """The first cases' states, if nothing about them is random."""
        if self._central[BACKGROUND] or np.count_nonzero(self._central) > 1:
            return None
        return np.full(self.central, self._central.argmax(), np.uint8)

    @cached_property
    def _first_shell(self) -> tuple[int, np.ndarray]:
        assert self._geometry
        reach = int(self._geometry.measure(self.centre)[1].max(initial=0)) + _FIRST_REACH
        return reach, np.setdiff1d(self._geometry.box(reach), self.centre)

    @cached_property
    def _taken(self) -> np.ndarray:
        return sparse_zeros(int(self.counts.sum()), np.uint8)

    def _drawn(self, urn: np.ndarray, sites: np.ndarray) -> Occupants:
        kept, states = np.empty(len(sites) + 1, np.uint32), np.empty(len(sites) + 1, np.uint8)
        count = _draw(self._stream, urn, sites, kept, states)
        return kept[:count], states[:count]


def joined(*parts: Occupants) -> Occupants:
    sites, states = zip(*parts, strict=True)
    return np.concatenate(sites), np.concatenate(states)


@kernel("i8(u8[::1], i8[::1], u4[::1], u4[::1], u1[::1])")
def _draw(
    stream: np.ndarray, urn: np.ndarray, sites: np.ndarray, kept: np.ndarray, states: np.ndarray
) -> int:
    """Takes a state from the urn for each site. Returns how many are not the background."""
    rng, left, count = seeded(stream), 0, 0
    for state in range(len(urn)):
        left += urn[state]
    for site in sites:
        rng, ball = below(rng, left)
        rest: Any = int64(ball)
        state = 0
        for lower in range(len(urn) - 1):
            rest -= urn[lower]
            state += int64(rest >= 0)
        urn[state] -= 1
        kept[count], states[count] = site, state
        left, count = left - 1, count + int(state != BACKGROUND)
    save_state(rng, stream)
    return count


@kernel("void(u8[::1], u4[::1], u1[::1], u4[::1])")
def _pick_free(stream: np.ndarray, held: np.ndarray, taken: np.ndarray, sites: np.ndarray) -> None:
    """Different sites, none of which is `held`. `taken` is all zeros before and after."""
    rng, count = seeded(stream), 0
    for site in held:
        taken[site] = 1
    while count < len(sites):
        rng, pick = below(rng, len(taken))
        sites[count] = pick
        count += 1 - int64(taken[pick])
        taken[pick] = 1
    for each in (held, sites):
        for site in each:
            taken[site] = 0
    save_state(rng, stream)


_FIXED = "Array(u4, 1, 'C', readonly=True)"


@kernel(f"void(u8[::1], {_FIXED}, {_FIXED}, u1[::1], u4[::1])")
def _grow_ball(
    stream: np.ndarray,
    offsets: np.ndarray,
    neighbours: np.ndarray,
    taken: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """A random node, and then the nearest to it. If its component is too small, a further one."""
    rng, count, visited = seeded(stream), 0, 0
    while count < len(nodes):
        if visited == count:
            rng, pick = below(rng, len(taken))
            nodes[count] = pick
            count += 1 - int64(taken[pick])
            taken[pick] = 1
            continue
        first, end = int64(offsets[nodes[visited]]), int64(offsets[nodes[visited] + 1])
        rng, turn = below(rng, max(end - first, 1))  # so that the nodes' numbers favour none
        for link in range(end - first):
            other = neighbours[first + (link + int64(turn)) % (end - first)]
            if count < len(nodes) and not taken[other]:
                nodes[count], taken[other] = other, 1
                count += 1
        visited += 1
    for node in nodes:
        taken[node] = 0
    save_state(rng, stream)
