"""[survivors]: doubles the replicas at each point until so many are alive at the end."""

from dataclasses import replace

import numpy as np

from episweep.sweeps.definitions.schema import Count
from episweep.sweeps.definitions.sweep import SearchTable
from episweep.sweeps.searches.rounds import Round


class Survivors(SearchTable):
    wanted: Count

    def begin(self, sweep, first):
        return _Doubling(self, first)


class _Doubling:
    def __init__(self, table, first):
        self.table, self.layout = table, first
        self.open = np.ones(first.shape[:-1], bool)
        self.alive = np.zeros(first.shape[:-1], int)

    def propose(self, cube):
        alive = (cube["I"].isel(time=-1) > 0).sum("replica").values
        self.alive[self.open] = alive[self.open]
        self.open = self.alive < self.table.wanted
        self.layout = replace(self.layout, replicas=2 * self.layout.replicas)
        is_over = not self.open.any() or self.layout.replicas > self.table.max_replicas
        return None if is_over else Round(self.layout, self.open)

    def conclude(self, cube):
        points = np.ndenumerate(self.alive)
        return [{"point": self.layout.values_at(at), "alive": int(n)} for at, n in points]
