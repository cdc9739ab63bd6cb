"""A declaration as the methods need it: tables, and the generated source of its arithmetic.

A group's time, parameters, counts, rates and outputs are rows of one array. Its columns are lanes:
replicas that are stepped side by side. The source holds row numbers, numbers and our own names,
and never any text of the user's.
"""

from collections.abc import Collection, Mapping
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from episweep.kernels.compartments.declaration import LINEAR, Declaration, Flow
from episweep.kernels.compartments.expressions import TIME, Tree, has_time, mixed_in, parts
from episweep.kernels.compartments.rates import is_proportional, names_in, vanishes
from episweep.kernels.compartments.stages import stages_of, written_out
from episweep.kernels.toolkit import LANES

NOW, FROM, UNTIL = range(3)  # rows of time; the last two span the window of a bound
MIXED, RATES, BOUNDS, OUTPUTS, EVENTS = range(5)  # what the generated function can be asked for
LEAVING, SPLIT, ALONE = range(3)  # kinds of binomial draw
# Kinds of flow: at a rate for one person, driven by other people, any other that takes people, and
# one that takes nobody. A step's bias is judged differently for each.
STAY, INFECTION, AMOUNT, ARRIVAL = range(4)
# The loop of EVENTS needs no bounds, and keeps these rows in their place.
BUFFERED = 256  # events for which random numbers are drawn in advance
USED, HIGHEST, HIGHEST_AT, WAITS, CHOICES = 0, 1, 2, 3, 3 + BUFFERED
_FASTEST_DRAIN = 1e5  # times that a compartment could be emptied by t_max
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}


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
    infectious: int
    """The row of I, whose peak is kept; or -1."""
    is_timed: int
    is_linear: int


class Context(NamedTuple):
    """What a method and all of its helpers share. The tables are those of `Program`."""

    arithmetic: Any
    """An `Arithmetic`."""
    rows: Rows
    changes: np.ndarray
    draws: np.ndarray
    kinds: np.ndarray
    contacts: tuple[np.ndarray, np.ndarray, np.ndarray]
    work: np.ndarray
    report: np.ndarray
    amounts: np.ndarray
    """By block, group and flow of the kind AMOUNT: each lane's events that were due, and missed."""


Assignment = tuple[int, Tree, dict[str, int]]
"""A row, its formula, and the people without whom it is 0."""


class Formulas:
    """What is compiled from `source_of`, or interpreted from `tape_of`."""

    method: str
    row: dict[Tree, int]
    """Where each name has its value, and each mix."""
    lanes = 1
    spans: Mapping[str, tuple[int, int]] = {TIME: (FROM, UNTIL)}
    """For the names that a bound allows to vary, the rows of their least and greatest values."""
    bounding: Collection[int] = (BOUNDS,)
    """The stages that give their formulas' greatest values."""

    @cached_property
    def assignments(self) -> dict[int, list[Assignment]]:
        """By stage."""
        raise NotImplementedError


class Program(Formulas):
    def __init__(self, declaration: Declaration) -> None:
        self.declaration = d = written_out(declaration)
        self.stages = {name: stages_of(declaration, name) for name in declaration.initial}
        """For each declared compartment, those of `self.declaration` that hold its people."""
        self.method = d.settings["method"]
        self.lanes = LANES if d.is_stepped else 1
        # Flows that compete for one compartment lie side by side.
        order = list(dict.fromkeys(map(self._competes_for, d.flows)))
        self.flows = sorted(d.flows, key=lambda name: order.index(self._competes_for(name)))
        mixed = dict.fromkeys(m for flow in d.flows.values() for m in mixed_in(flow.rate))
        self.mixed = {tree: place for place, tree in enumerate(mixed)}
        named = [TIME, "", " ", *d.parameters, *d.initial, *self.flows, *d.outputs]
        self.row = {name: number for number, name in enumerate(named)}
        sizes = [3 + len(d.parameters), len(d.initial), len(d.flows), len(d.outputs)]
        sizes += [len(self.mixed)] * 3 + [len(d.flows)]
        is_timed = any(has_time(flow.rate) for flow in d.flows.values())
        is_plain = not (is_timed or d.groups or "I" in declaration.outputs)
        engine = "binomial" if d.is_stepped else self.method
        self.engine = "events" if engine == "exact" and is_plain else engine
        """The module in `methods` that runs it."""
        self.has_bounds = is_timed and self.method == "exact"
        bounds = len(d.flows) if self.has_bounds else 0
        sizes += [CHOICES + BUFFERED if self.engine == "events" else bounds]
        infectious = self.row["I"] if "I" in d.curves else -1
        flags = int(is_timed), int(self.method == LINEAR)
        self.rows = Rows._make([*np.cumsum(sizes).tolist(), infectious, *flags])
        self.row |= {("mix", tree): self.rows.mixes + k for tree, k in self.mixed.items()}

    @property
    def state_bytes(self) -> int:
        """For one replica, or the block of them that is stepped together."""
        return 8 * self.rows.end * self.lanes * (len(self.declaration.groups) or 1)

    def _competes_for(self, name: str) -> str:
        """The flow's source if each event takes exactly one person, and otherwise an empty name."""
        needs = self.declaration.flows[name].needs
        return min(needs) if list(needs.values()) == [1] else ""

    @cached_property
    def assignments(self) -> dict[int, list[Assignment]]:
        d, rows, counts = self.declaration, self.rows, self.declaration.counted
        flows = [d.flows[name] for name in self.flows]
        rates = [(flow.rate, flow.needs) for flow in flows]
        bounds = rates if self.has_bounds else []
        if self.engine == "events":  # as in its loop, so that a fault there is found here
            rates = [_constants_first(flow, self) for flow in flows]
        if self.method == "ode":
            rates = [(_draining(flow, d.settings["t_max"]), flow.needs) for flow in flows]
        sources = [_zero_if_empty(tree, counts) for tree in self.mixed]
        return {
            RATES: [(rows.rates + k, *each) for k, each in enumerate(rates)],
            MIXED: [(rows.sources + k, tree, {}) for k, tree in enumerate(sources)],
            BOUNDS: [(rows.bounds + k, *each) for k, each in enumerate(bounds)],
            OUTPUTS: [(self.row[name], tree, {}) for name, tree in d.outputs.items()],
        }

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
        """A binomial step's draws: the kind, the flow, the end of its competitors, their source."""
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
    def kinds(self) -> np.ndarray:
        """For each flow, its kind, and how many of that kind come before it."""
        kinds = list(map(self._kind_of, self.flows))
        return np.array([(kind, kinds[:k].count(kind)) for k, kind in enumerate(kinds)])

    @cached_property
    def amounts(self) -> int:
        """How many flows can fall short of their rate."""
        return int((self.kinds[:, 0] == AMOUNT).sum()) if self.method == "binomial" else 0

    def _kind_of(self, name: str) -> int:
        d = self.declaration
        flow, counts = d.flows[name], d.counted
        if not flow.needs:
            return ARRIVAL
        if (source := self._competes_for(name)) and is_proportional(flow.rate, source, counts):
            return STAY
        if vanishes(flow.rate, {*flow.needs}) and vanishes(flow.rate, counts - {*flow.needs}):
            return INFECTION
        return AMOUNT

    @cached_property
    def contacts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix's non-zero entries by row; for `exact` by column, since it follows events."""
        matrix, groups = self.declaration.contacts, len(self.declaration.groups) or 1
        matrix = np.zeros((groups, groups)) if matrix is None else matrix
        matrix = matrix.T if self.method == "exact" else matrix
        rows, columns = matrix.nonzero()
        return rows.searchsorted(np.arange(groups + 1)), columns.copy(), matrix[rows, columns]


def source_of(program: Formulas) -> str:
    """The one function that differs between declarations: their arithmetic on a group's rows."""
    stages = {number: _Stage(program) for number in program.assignments}
    for number, stage in stages.items():
        for row, tree, needs in program.assignments[number]:
            is_bound = number in program.bounding
            value = f"{stage.interval(tree)}[1]" if is_bound else stage.value(tree)
            stage.store(row, value, needs)
    lines = ["def arithmetic(v, lanes, stage, _, __):"]
    for number, stage in (each for each in stages.items() if each[1].lines):
        lines += [f"    if stage == {number}:"]
        lines += [f"        for i in range({'lanes' if program.lanes > 1 else 1}):"]
        lines += [" " * 12 + line for line in stage.lines]
    if isinstance(program, Program) and program.engine == "events":
        lines += [f"    if stage == {EVENTS}:", *(" " * 8 + line for line in _event_loop(program))]
    return "\n".join(lines) + "\n"


def _event_loop(program: Program) -> list[str]:
    """Goes on until the random numbers run out, the next event is after UNTIL, or a rate is bad."""
    rows, step = program.rows, _Stage(program, in_registers=True)
    used, peak, peak_time = (rows.bounds + each for each in (USED, HIGHEST, HIGHEST_AT))
    flows = [program.declaration.flows[name] for name in program.flows]
    rates = [
        step.gated(step.value(rate), needs)
        for rate, needs in (_constants_first(f, program) for f in flows)
    ]
    sums = list(accumulate(rates, lambda a, b: step.named(f"{a} + {b}")))
    due = step.named(f"s{FROM} + v[{rows.bounds + WAITS} + i] / {sums[-1]}")
    step.lines += [
        f"if not ({due} <= s{UNTIL} and 0 < {sums[-1]} < functions.INFINITY):",
        "    break",
    ]
    for rate in rates:
        step.lines += [f"if {rate} < 0:", "    break"]
    choice = step.named(f"v[{rows.bounds + CHOICES} + i] * {sums[-1]}")
    # A comparison would become a branch that cannot be predicted. So a count gets the mean of the
    # first and last flow's changes, and then ± half of the difference at each flow's boundary.
    sides = [step.named(f"{choice} - {each}") for each in sums[:-1]]
    for row in range(rows.counts, rows.outputs):
        changes = [int(each[each[:, 0] == row, 1].sum()) for each in program.changes]
        value = step.named(f"s{row} + {(changes[0] + changes[-1]) / 2}")
        for side, (before, after) in zip(sides, pairwise(changes), strict=True):
            if before != after:
                half = f"functions.signed({abs(after - before) / 2}, {side})"
                value = step.named(f"{value} {'+' if after > before else '-'} {half}")
        step.lines.append(f"s{row} = {value}")
    step.lines += [f"s{FROM} = {due}", "i += 1"]
    if rows.infectious >= 0:
        level = " + ".join(f"s{program.row[each]}" for each in program.stages.get("I", ["I"]))
        step.lines.append(f"s{peak_time} = {due} if {level} > s{peak} else s{peak_time}")
        step.lines.append(f"s{peak} = {level} if {level} > s{peak} else s{peak}")
    changing = [FROM, *range(rows.counts, rows.outputs), peak, peak_time]
    return [
        *(f"s{row} = v[{row}]" for row in [*range(rows.outputs), peak, peak_time]),
        f"i = int(v[{used}])",
        f"while i < {BUFFERED}:",
        *("    " + line for line in step.lines),
        f"v[{used}] = i",
        *(f"v[{row}] = s{row}" for row in changing),
    ]


def _zero_if_empty(tree: Tree, counts: Collection[str]) -> Tree:
    """An argument of mix, such as I / N, to which a group of no people adds 0 and not 0 / 0."""
    if not (names := sorted(names_in(tree, counts))):
        return tree
    is_number: Tree = ("equal", tree, tree)
    return ("choose", reduce(lambda a, b: ("add", a, b), names, is_number), tree, 0.0)


def _draining(flow: Flow, t_max: float) -> Tree:
    """Caps a rate by its sources. At an empty one it would otherwise switch on and off for ever."""
    unbounded = [name for name in flow.needs if name not in _factors(flow.rate)]
    limits = [("multiply", _FASTEST_DRAIN / t_max, name) for name in unbounded]
    return reduce(lambda a, b: ("least", a, b), limits, flow.rate)


def _constants_first(flow: Flow, program: Program) -> tuple[Tree, dict[str, int]]:
    """The rate with its constant factors first, so that they are multiplied outside the loop.

    Also returns the flow's `needs`, without the sources at whose emptying the rate is 0 anyway.
    """
    factors, constants = _factors(flow.rate), set(program.declaration.parameters)
    counts = [
        each for each in factors if {p for p in parts(each) if isinstance(p, str)} - constants
    ]
    rate = reduce(lambda a, b: ("multiply", a, b), [f for f in factors if f not in counts] + counts)
    is_plain = all(isinstance(each, str) for each in counts)
    needs = {
        name: k for name, k in flow.needs.items() if not (is_plain and k == 1 and name in counts)
    }
    return rate, needs


def _factors(tree: Tree) -> list[Tree]:
    if isinstance(tree, tuple) and tree[0] == "multiply":
        return _factors(tree[1]) + _factors(tree[2])
    if isinstance(tree, tuple) and tree[0] == "divide":
        return [*_factors(tree[1]), ("divide", 1.0, tree[2])]
    return [tree]


class _Stage:
    """Statements that compute each part of some trees once."""

    def __init__(self, program: Formulas, in_registers: bool = False) -> None:
        self._program, self._in_registers = program, in_registers
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def store(self, row: int, value: str, needs: dict[str, int]) -> None:
        value = self.gated(value, needs)
        self.lines.append(f"{self._cell(row)} = {value}")

    def gated(self, value: str, needs: dict[str, int]) -> str:
        """A flow stops when its source has too few people left."""
        for name, count in needs.items():
            enough = "> 0" if self._program.method == "ode" else f">= {count}"
            value = self.named(f"{value} if {self.value(name)} {enough} else 0.0")
        return value

    def value(self, tree: Tree) -> str:
        program = self._program
        if not isinstance(tree, tuple):
            text = self._cell(program.row[tree]) if isinstance(tree, str) else repr(tree)
            return self.named(text)
        if tree[0] == "mix":
            return self.named(self._cell(program.row[tree]))
        operands = [self.value(each) for each in tree[1:]]
        if tree[0] in _SIGNS:
            return self.named(f" {_SIGNS[tree[0]]} ".join(operands))
        return self.named(f"functions.{tree[0]}({', '.join(operands)})")

    def interval(self, tree: Tree) -> str:
        """The least and the greatest value within the spans."""
        if not names_in(tree, spans := self._program.spans):
            return self.named("({0}, {0})".format(self.value(tree)))
        if isinstance(tree, str):
            return self.named("({}, {})".format(*map(self._cell, spans[tree])))
        assert isinstance(tree, tuple)
        return self.named(
            f"functions.{tree[0]}_interval({', '.join(map(self.interval, tree[1:]))})"
        )

    def _cell(self, row: int) -> str:
        return f"s{row}" if self._in_registers else f"v[{row * self._program.lanes} + i]"

    def named(self, text: str) -> str:
        if text not in self._names:
            self._names[text] = f"x{len(self._names)}"
            self.lines.append(f"{self._names[text]} = {text}")
        return self._names[text]
