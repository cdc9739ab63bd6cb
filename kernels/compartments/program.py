"""A declaration as the tables that the methods follow.

All that a group holds lies in rows of one array, with a column for each replica that is stepped
beside it: the time, the parameters, the counts, and what is computed from those.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from episweep.kernels.compartments.declaration import Declaration
from episweep.kernels.compartments.expressions import TIME, has_time, mixed_in
from episweep.kernels.toolkit import LANES

NOW, FROM, UNTIL = range(3)  # rows of time; the last two span the window of a bound
MIXED, RATES, BOUNDS, OUTPUTS, EVENTS = range(5)  # what the generated function can be asked for
LEAVING, SPLIT, ALONE = range(3)  # kinds of binomial draw
# Where there are no bounds, the rows in their place: of the loop that EVENTS asks for.
BUFFERED = 256  # events for which random numbers lie ready
USED, HIGHEST, HIGHEST_AT, WAITS, CHOICES = 0, 1, 2, 3, 3 + BUFFERED
# What a method reports: all is well, or the place of a fault.
SOUND, BAD_RATE, TOO_LARGE, TOO_MANY_STEPS = range(4)


class Rows(NamedTuple):
    """Where each kind of row begins, and what else the methods need to know."""

    counts: int
    totals: int
    outputs: int
    sources: int
    mixes: int
    contributors: int
    rates: int
    bounds: int
    end: int
    watched: int
    """The row of I, whose peak is kept; or -1."""
    is_timed: int


class Program:
    def __init__(self, declaration: Declaration) -> None:
        self.declaration = d = declaration
        self.method = d.settings["method"]
        self.lanes = LANES if self.method == "binomial" else 1
        # Flows that compete for one compartment lie side by side.
        order = list(dict.fromkeys(map(self._competes_for, d.flows)))
        self.flows = sorted(d.flows, key=lambda name: order.index(self._competes_for(name)))
        self.mixed = list(dict.fromkeys(m for f in d.flows.values() for m in mixed_in(f.rate)))
        named = [TIME, "", " ", *d.parameters, *d.initial, *self.flows, *d.outputs]
        self.row = {name: number for number, name in enumerate(named)}
        sizes = [3 + len(d.parameters), len(d.initial), len(d.flows), len(d.outputs)]
        sizes += [len(self.mixed)] * 3 + [len(d.flows)]
        is_timed = any(has_time(flow.rate) for flow in d.flows.values())
        is_plain = not (is_timed or d.groups or "I" in d.outputs)
        self.engine = "events" if self.method == "exact" and is_plain else self.method
        """The module that runs it."""
        self.has_bounds = is_timed and self.method == "exact"
        sizes += [CHOICES + BUFFERED if self.engine == "events" else len(d.flows) * self.has_bounds]
        watched = self.row["I"] if "I" in d.curves else -1
        self.rows = Rows._make([*np.cumsum(sizes).tolist(), watched, int(is_timed)])

    def _competes_for(self, name: str) -> str:
        """The compartment of which each event takes one person, and nobody else; or nothing."""
        taken = {c: k for c, k in self.declaration.flows[name].changes.items() if k < 0}
        return min(taken) if list(taken.values()) == [-1] else ""

    @cached_property
    def changes(self) -> np.ndarray:
        """For each flow, pairs of a row and what one event adds to it. Its total is among them."""
        flows = self.declaration.flows
        pairs = [[*flows[name].changes.items(), (name, 1)] for name in self.flows]
        table = np.zeros((len(pairs), max(map(len, pairs)), 2), np.int64)
        table[..., 0] = UNTIL  # padding, which adds nothing
        for flow, each in enumerate(pairs):
            table[flow, : len(each)] = [(self.row[name], change) for name, change in each]
        return table

    @cached_property
    def draws(self) -> np.ndarray:
        """Those of a binomial step: a kind, a flow, the end of its competitors, and their row."""
        sources = list(map(self._competes_for, self.flows))
        draws = []
        for flow, source in enumerate(sources):
            end = len(sources) - sources[::-1].index(source)
            if source and flow == sources.index(source):
                draws += [(LEAVING, flow, end, self.row[source])]
            if source and flow < end - 1:
                draws += [(SPLIT, flow, end, 0)]
        return np.array(draws + [(ALONE, k, 0, 0) for k, each in enumerate(sources) if not each])

    @cached_property
    def contacts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix's non-zero entries by row; for `exact` by column, since it follows events."""
        matrix, groups = self.declaration.contacts, len(self.declaration.groups) or 1
        matrix = np.zeros((groups, groups)) if matrix is None else matrix
        matrix = matrix.T if self.method == "exact" else matrix
        rows, columns = matrix.nonzero()
        return rows.searchsorted(np.arange(groups + 1)), columns.copy(), matrix[rows, columns]
