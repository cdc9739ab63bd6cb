"""Writes the one function that differs between declarations: their arithmetic, on a group's rows.

Its text holds row numbers, numbers and our own names, and no word of the user's.
"""

from functools import reduce
from itertools import accumulate, pairwise

from episweep.kernels.compartments.declaration import Flow
from episweep.kernels.compartments.expressions import TIME, Tree, has_time, parts
from episweep.kernels.compartments.program import (
    BOUNDS,
    BUFFERED,
    CHOICES,
    EVENTS,
    FROM,
    HIGHEST,
    HIGHEST_AT,
    MIXED,
    OUTPUTS,
    RATES,
    UNTIL,
    USED,
    WAITS,
    Program,
)

_FASTEST_DRAIN = 1e5  # times that a compartment could be emptied by t_max
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}


def source_of(program: Program) -> str:
    d, rows = program.declaration, program.rows
    stages = {stage: _Stage(program) for stage in (RATES, MIXED, BOUNDS, OUTPUTS)}
    for k, tree in enumerate(program.mixed):
        stages[MIXED].store(rows.sources + k, stages[MIXED].value(tree))
    for k, flow in enumerate(d.flows[name] for name in program.flows):
        # The same arithmetic as in the loop of events, so that a fault there is found here.
        rate, needs = (
            _sooner(flow, program) if program.engine == "events" else (flow.rate, flow.needs)
        )
        if program.method == "ode":
            rate = _draining(flow, d.settings["t_max"])
        stages[RATES].store(rows.rates + k, stages[RATES].value(rate), needs)
        if program.has_bounds:
            stages[BOUNDS].store(
                rows.bounds + k, f"{stages[BOUNDS].span(flow.rate)}[1]", flow.needs
            )
    for name, tree in d.outputs.items():
        stages[OUTPUTS].store(program.row[name], stages[OUTPUTS].value(tree))
    lines = ["def arithmetic(v, lanes, stage):"]
    for number, stage in (each for each in stages.items() if each[1].lines):
        lines += [f"    if stage == {number}:"]
        lines += [f"        for i in range({'lanes' if program.lanes > 1 else 1}):"]
        lines += [" " * 12 + line for line in stage.lines]
    if program.engine == "events":
        lines += [f"    if stage == {EVENTS}:", *(" " * 8 + line for line in _event_loop(program))]
    return "\n".join(lines) + "\n"


def _event_loop(program: Program) -> list[str]:
    """Goes on until the random numbers run out, the next event is after UNTIL, or a rate is bad."""
    rows, step = program.rows, _Stage(program, in_registers=True)
    used, peak, peak_time = (rows.bounds + each for each in (USED, HIGHEST, HIGHEST_AT))
    flows = [program.declaration.flows[name] for name in program.flows]
    rates = [
        step.gated(step.value(rate), needs) for rate, needs in (_sooner(f, program) for f in flows)
    ]
    sums = list(accumulate(rates, lambda a, b: step.named(f"{a} + {b}")))
    due = step.named(f"s{FROM} + v[{rows.bounds + WAITS} + i] / {sums[-1]}")
    step.lines += [
        f"if not ({due} <= s{UNTIL} and 0 < {sums[-1]} < functions.ENDLESS):",
        "    break",
    ]
    for rate in rates:
        step.lines += [f"if {rate} < 0:", "    break"]
    choice = step.named(f"v[{rows.bounds + CHOICES} + i] * {sums[-1]}")
    # A comparison would become a branch, which no processor can foresee. So each boundary between
    # two flows adds or takes half of what they differ by, as the sign of the distance to it says.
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
    if (level := rows.watched) >= 0:
        step.lines.append(f"s{peak_time} = {due} if s{level} > s{peak} else s{peak_time}")
        step.lines.append(f"s{peak} = s{level} if s{level} > s{peak} else s{peak}")
    changing = [FROM, *range(rows.counts, rows.outputs), peak, peak_time]
    return [
        *(f"s{row} = v[{row}]" for row in [*range(rows.outputs), peak, peak_time]),
        f"i = int(v[{used}])",
        f"while i < {BUFFERED}:",
        *("    " + line for line in step.lines),
        f"v[{used}] = i",
        *(f"v[{row}] = s{row}" for row in changing),
    ]


def _draining(flow: Flow, t_max: float) -> Tree:
    """A rate that does not fall with its source would switch on and off there without end."""
    unbounded = [name for name in flow.needs if name not in _factors(flow.rate)]
    limits = [("multiply", _FASTEST_DRAIN / t_max, name) for name in unbounded]
    return reduce(lambda a, b: ("least", a, b), limits, flow.rate)


def _sooner(flow: Flow, program: Program) -> tuple[Tree, dict[str, int]]:
    """The rate with its constant factors first, which need not wait for the counts of an event.

    Also what the flow needs of its sources, unless the rate is 0 by itself where they are empty.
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

    def __init__(self, program: Program, in_registers: bool = False) -> None:
        self._program, self._in_registers = program, in_registers
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def store(self, row: int, value: str, needs: dict[str, int] | None = None) -> None:
        value = self.gated(value, needs or {})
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
            return self.named(
                self._cell(program.row[tree]) if isinstance(tree, str) else repr(tree)
            )
        if tree[0] == "mix":
            return self.named(self._cell(program.rows.mixes + program.mixed.index(tree[1])))
        operands = [self.value(each) for each in tree[1:]]
        if tree[0] in _SIGNS:
            return self.named(f" {_SIGNS[tree[0]]} ".join(operands))
        return self.named(f"functions.{tree[0]}({', '.join(operands)})")

    def span(self, tree: Tree) -> str:
        """The least and the greatest value within the window of time."""
        if not has_time(tree):
            return self.named("({0}, {0})".format(self.value(tree)))
        if tree == TIME:
            return self.named(f"({self._cell(FROM)}, {self._cell(UNTIL)})")
        assert isinstance(tree, tuple)
        return self.named(f"spans.{tree[0]}({', '.join(map(self.span, tree[1:]))})")

    def _cell(self, row: int) -> str:
        return f"s{row}" if self._in_registers else f"v[{row * self._program.lanes} + i]"

    def named(self, text: str) -> str:
        if text not in self._names:
            self._names[text] = f"x{len(self._names)}"
            self.lines.append(f"{self._names[text]} = {text}")
        return self._names[text]
