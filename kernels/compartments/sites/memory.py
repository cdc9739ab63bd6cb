"""The memory of a run in space, which its replicas and engines take turns in."""

from typing import Any

import numpy as np

from episweep.kernels.compartments.sites.engines import EVALUATED, filling, world
from episweep.kernels.compartments.sites.engines.world import CLASSES, JOURNALLED, MOST_BINS, World
from episweep.kernels.compartments.sites.layout import Occupants
from episweep.kernels.compartments.sites.links import Links
from episweep.kernels.compartments.sites.rule import BACKGROUND, Rule
from episweep.kernels.compartments.sites.tables import Tables
from episweep.kernels.random import lanes
from episweep.kernels.toolkit.spatial import sparse_zeros

_OF_LINKS = ("offsets", "neighbours", "places", "weights", "sums", "strengths", "shape")
_JOURNALLED_SHARE = 16  # beyond one site in so many, clearing all is quicker
_NO_CELLS, _NOBODY = np.zeros(0, np.uint32), np.zeros(0, np.uint8)


class Memory:
    def __init__(self, rule: Rule, size: int, is_sparse: bool) -> None:
        """If it `is_sparse`, a small outbreak takes only the pages that it touches."""
        self._rule, self._size = rule, size
        self._zeros = sparse_zeros if is_sparse else np.zeros
        self.values, self.tally = np.zeros(rule.rows.end), np.zeros(8, np.int64)
        self._stream = np.zeros(4, np.uint64)
        pending = size + 1 if rule.method == "synchronous" else 0
        self._own: dict[str, Any] = {
            "cells": self._zeros(size, np.uint32),
            "stride": size + 80 - size % 64,  # so that the lists' beginnings share no cache set
            "journal": sparse_zeros(size // _JOURNALLED_SHARE + 64, np.uint32),
            "pending": sparse_zeros(2 * pending, np.uint32),
            "values": self.values,
            "tally": self.tally,
            "stream": self._stream,
            "lanes": np.zeros(lanes.WORDS, np.uint64),
            "plan": np.zeros(6 * lanes.BATCH),
            "picks": np.zeros(3 * lanes.BATCH, np.int64),
        }
        self._members, self._counters = _NO_CELLS, np.zeros((0, 0))
        self.tables: Tables
        self.world: World
        self._links: Links | None = None

    def reset(self, values: np.ndarray, stream: np.ndarray) -> None:
        """For a new replica. The journal is kept, since the last one's sites are still to clear."""
        self.values[:], self._stream[:] = values, stream
        self.tally[JOURNALLED + 1 :] = 0
        self.tally[world.USED] = world.UNSEEDED

    def use(self, links: Links, tables: Tables, blank: np.ndarray | None) -> None:
        """Changes the engine or the graph. The sites must then be loaded again."""
        if links is self._links and tables is self.tables:
            return
        is_blank = blank is None
        if self._links:
            self._fill(_NO_CELLS, _NOBODY, filling.AFRESH)
            is_blank &= not len(self.world.blank)
        bins, counters = len(tables.fields["bounds"]), len(self._rule.counters)
        if len(self._members) < (needed := bins * self._own["stride"]):
            self._members = sparse_zeros(needed, np.uint32)
        if tables.engine == EVALUATED and not len(self._counters):
            self._counters = self._zeros(self._size * counters, float).reshape(self._size, counters)
        ends, limits = np.zeros((2, bins), np.int64)
        self._links, self.tables = links, tables
        self.world = World(
            **{name: getattr(links, name) for name in _OF_LINKS},
            **self._own,
            **tables.fields | {"arithmetic": tables.fields["arithmetic"].private()},
            blank=_NO_CELLS if blank is None else blank.astype(np.uint32),
            counters=self._counters if tables.engine == EVALUATED else np.zeros((0, 0)),
            members=self._members,
            uses=np.zeros(len(tables.fields["gains"]), np.int64),
            ends=ends,
            limits=limits,
            thresholds=np.zeros(MOST_BINS + 1),
        )
        if not is_blank:
            self.tally[JOURNALLED] = len(self.world.journal)

    def _fill(self, sites: np.ndarray, states: np.ndarray, how: int) -> None:
        filling.FILL[self.tables.engine](self.world, sites, states, how)

    def load(self, occupants: Occupants) -> None:
        """All other sites are put in the background."""
        self._fill(
            *occupants, filling.EVERYWHERE if self.tables.lists_background else filling.AFRESH
        )

    def add(self, occupants: Occupants) -> None:
        self._fill(*occupants, filling.MORE)

    @property
    def touched(self) -> int:
        """Roughly, the sites that loading them again would have to deal with."""
        length = int(self.tally[JOURNALLED])
        return length if length < len(self.world.journal) else self._size

    def classes(self, sites: np.ndarray | slice | int) -> np.ndarray:
        return self.world.cells[sites] & np.uint32(CLASSES - 1)

    def states(self, sites: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        return self.world.state_of[self.classes(sites)]

    def occupants(self) -> Occupants:
        if (length := self.tally[JOURNALLED]) >= len(self.world.journal):
            return occupants_of(self.states())
        sites = np.unique(self.world.journal[:length])
        states = self.states(sites)
        return sites[states != BACKGROUND], states[states != BACKGROUND]


def occupants_of(states: np.ndarray) -> Occupants:
    sites = np.flatnonzero(states)
    return sites.astype(np.uint32), states[sites]
