"""A large declaration's arithmetic as a list of instructions, which `interpreter` carries out.

The time and memory that numba needs grow faster than a function's length. A tape costs nothing
to compile, and gives the same bits.
"""

from typing import NamedTuple

import numpy as np

from episweep.kernels.compartments.expressions import OPERATIONS, Tree
from episweep.kernels.compartments.program import Formulas
from episweep.kernels.compartments.rates import names_in

CODES = {name: code for code, name in enumerate([*OPERATIONS, "load", "store", "pair"])}
INTERVAL = len(CODES)  # added to an operation's code, for its interval version
WIDTH = 5


class Tape(NamedTuple):
    code: np.ndarray
    """For each stage, where its instructions begin and end. Then the instructions: an operation,
    the place of its result, and those of up to three operands. A place is that of the first lane,
    in the registers or, to load and store, in the values."""
    registers: np.ndarray
    """With the numbers in place. An interval takes two, and has only one lane."""


NO_TAPE = Tape(np.zeros((0, WIDTH), np.uint32), np.zeros(0))


def tape_of(program: Formulas) -> Tape:
    writer, ends = _Writer(program), np.zeros((max(program.assignments) + 1, WIDTH), np.uint32)
    for stage, assignments in program.assignments.items():
        ends[stage, 0] = len(ends) + len(writer.code)
        writer.begin_stage()
        for row, tree, needs in assignments:
            place = writer.interval(tree) + 1 if stage in program.bounding else writer.value(tree)
            writer.store(row, place, needs)
        ends[stage, 1] = len(ends) + len(writer.code)
    code = np.vstack([ends, np.array(writer.code, np.uint32).reshape(-1, WIDTH)])
    return Tape(code, np.repeat(writer.numbers, program.lanes))


class _Writer:
    """Writes instructions that compute each part of a stage's trees once."""

    def __init__(self, program: Formulas) -> None:
        self._program = program
        self.code: list[tuple[int, ...]] = []
        self.numbers: list[float] = []
        self._places: dict[tuple[int, ...] | str, int] = {}

    def begin_stage(self) -> None:
        self._places.clear()

    def store(self, row: int, place: int, needs: dict[str, int]) -> None:
        for name, count in needs.items():
            is_ode = self._program.method == "ode"
            enough = self.value(("less", 0.0, name) if is_ode else ("at_most", float(count), name))
            place = self._result(CODES["choose"], enough, place, self.value(0.0))
        self.code.append((CODES["store"], row * self._program.lanes, place, 0, 0))

    def value(self, tree: Tree) -> int:
        program = self._program
        if isinstance(tree, str):
            return self._load(program.row[tree])
        if not isinstance(tree, tuple):
            if repr(tree) not in self._places:
                self._places[repr(tree)] = self._registers(tree)
            return self._places[repr(tree)]
        if tree[0] == "mix":
            return self._load(program.row[tree])
        return self._result(CODES[tree[0]], *map(self.value, tree[1:]))

    def interval(self, tree: Tree) -> int:
        if not names_in(tree, spans := self._program.spans):
            return self._result(CODES["pair"], self.value(tree), self.value(tree))
        if isinstance(tree, str):
            return self._result(CODES["pair"], *map(self._load, spans[tree]))
        assert isinstance(tree, tuple)
        return self._result(CODES[tree[0]] + INTERVAL, *map(self.interval, tree[1:]))

    def _load(self, row: int) -> int:
        return self._result(CODES["load"], row * self._program.lanes)

    def _result(self, operation: int, a: int, b: int = 0, c: int = 0) -> int:
        if (key := (operation, a, b, c)) not in self._places:
            is_interval = operation >= CODES["pair"]
            self._places[key] = self._registers(0.0, 0.0) if is_interval else self._registers(0.0)
            self.code.append((operation, self._places[key], a, b, c))
        return self._places[key]

    def _registers(self, *numbers: float) -> int:
        place = len(self.numbers) * self._program.lanes
        self.numbers += numbers
        return place
