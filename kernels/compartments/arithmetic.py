"""Makes a declaration's formulas into a function that kernels can call."""

from typing import NamedTuple

import numpy as np
from numba import f8, i8, types, u4

from episweep.kernels.compartments import functions, interpreter
from episweep.kernels.compartments.program import Formulas, source_of
from episweep.kernels.compartments.tape import NO_TAPE, tape_of
from episweep.kernels.toolkit.compiling import address_of, helper
from episweep.kernels.toolkit.intrinsics import call_at

MOST_COMPILED = 500  # instructions, which compile in a few seconds; more are interpreted
_SIGNATURE = "void(CPointer(f8), i8, i8, CPointer(u4), CPointer(f8))"


class Arithmetic(NamedTuple):
    """The address of the compiled `source_of` some formulas. Or of the interpreter, with a tape."""

    address: int
    code: np.ndarray
    registers: np.ndarray

    def private(self) -> "Arithmetic":
        """A copy for one run, since the registers are written."""
        return self._replace(registers=self.registers.copy())


ARITHMETIC = types.NamedTuple((i8, u4[:, ::1], f8[::1]), Arithmetic)


def interpreted(formulas: Formulas) -> Arithmetic:
    address = address_of(interpreter.SOURCE, _SIGNATURE, {"interpreter": interpreter})
    return Arithmetic(address, *tape_of(formulas))


def compiled(formulas: Formulas, further: int = 0) -> Arithmetic:
    """Unless it is too long, with so many `further` instructions in its source than on its tape."""
    if len(tape_of(formulas).code) + further > MOST_COMPILED:
        return interpreted(formulas)
    address = address_of(source_of(formulas), _SIGNATURE, {"functions": functions})
    return Arithmetic(address, *NO_TAPE)


@helper
def run_stage(arithmetic: Arithmetic, values: np.ndarray, lanes: int, stage: int) -> None:
    address, code, registers = arithmetic
    call_at(address, (values, i8(lanes), i8(stage), code, registers))
