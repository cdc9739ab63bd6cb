"""Carries out a tape. It is compiled once, and serves every large declaration."""

from typing import Any

from numba import uint64

from episweep.kernels.compartments import functions
from episweep.kernels.compartments.functions import Interval
from episweep.kernels.compartments.tape import CODES, INTERVAL, WIDTH
from episweep.kernels.toolkit.compiling import helper, helper_not_inlined

# In the order of the operations.
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _LESS, _AT_MOST, _EQUAL, _CHOOSE, _LEAST = range(10)
_MOST, _EXP, _LOG, _SQRT, _ABSOLUTE, _FLOOR, _SIN, _LOAD, _STORE, _PAIR = range(10, len(CODES))

SOURCE = """
def arithmetic(v, lanes, stage, code, registers):
    if lanes == 1:  # so that its loops are compiled away
        interpreter.run(v, 1, stage, code, registers)
    else:
        interpreter.run(v, lanes, stage, code, registers)
"""


@helper
def run(v: Any, lanes: int, stage: int, code: Any, r: Any) -> None:
    """The values, the code and the registers are pointers."""
    count = uint64(lanes)
    for at in range(code[stage * WIDTH] * WIDTH, code[stage * WIDTH + 1] * WIDTH, WIDTH):
        operation, out, a = code[at], uint64(code[at + 1]), uint64(code[at + 2])
        b, c = uint64(code[at + 3]), uint64(code[at + 4])
        if operation == _MULTIPLY:
            for i in range(count):
                r[out + i] = r[a + i] * r[b + i]
        elif operation == _STORE:
            for i in range(count):
                v[out + i] = r[a + i]
        elif operation == _CHOOSE:
            for i in range(count):
                r[out + i] = functions.choose(r[a + i], r[b + i], r[c + i])
        elif operation == _LOAD:
            for i in range(count):
                r[out + i] = v[a + i]
        elif operation == _ADD:
            for i in range(count):
                r[out + i] = r[a + i] + r[b + i]
        elif operation == _DIVIDE:
            for i in range(count):
                r[out + i] = r[a + i] / r[b + i]
        elif operation == _AT_MOST:
            for i in range(count):
                r[out + i] = functions.at_most(r[a + i], r[b + i])
        elif operation < _PAIR:
            for i in range(count):
                r[out + i] = _value(operation, r[a + i], r[b + i])
        elif operation == _PAIR:
            r[out], r[out + uint64(1)] = r[a], r[b]
        else:
            x, y, z = _pair_at(r, a), _pair_at(r, b), _pair_at(r, c)
            r[out], r[out + uint64(1)] = _interval(operation - INTERVAL, x, y, z)


@helper
def _pair_at(registers: Any, place: int) -> Interval:
    return registers[place], registers[place + uint64(1)]


@helper_not_inlined
def _value(operation: int, a: float, b: float) -> float:
    """The rarer operations, which need no loop of their own."""
    if operation == _SUBTRACT:
        return a - b
    if operation == _POWER:
        return functions.power(a, b)
    if operation == _LESS:
        return functions.less(a, b)
    if operation == _EQUAL:
        return functions.equal(a, b)
    if operation == _LEAST:
        return functions.least(a, b)
    if operation == _MOST:
        return functions.most(a, b)
    if operation == _EXP:
        return functions.exp(a)
    if operation == _LOG:
        return functions.log(a)
    if operation == _SQRT:
        return functions.sqrt(a)
    if operation == _ABSOLUTE:
        return functions.absolute(a)
    if operation == _FLOOR:
        return functions.floor(a)
    return functions.sin(a)


@helper_not_inlined
def _interval(operation: int, a: Interval, b: Interval, c: Interval) -> Interval:
    if operation == _ADD:
        return functions.add_interval(a, b)
    if operation == _SUBTRACT:
        return functions.subtract_interval(a, b)
    if operation == _MULTIPLY:
        return functions.multiply_interval(a, b)
    if operation == _DIVIDE:
        return functions.divide_interval(a, b)
    if operation == _POWER:
        return functions.power_interval(a, b)
    if operation == _LESS:
        return functions.less_interval(a, b)
    if operation == _AT_MOST:
        return functions.at_most_interval(a, b)
    if operation == _EQUAL:
        return functions.equal_interval(a, b)
    if operation == _CHOOSE:
        return functions.choose_interval(a, b, c)
    if operation == _LEAST:
        return functions.least_interval(a, b)
    if operation == _MOST:
        return functions.most_interval(a, b)
    if operation == _EXP:
        return functions.exp_interval(a)
    if operation == _LOG:
        return functions.log_interval(a)
    if operation == _SQRT:
        return functions.sqrt_interval(a)
    if operation == _ABSOLUTE:
        return functions.absolute_interval(a)
    if operation == _FLOOR:
        return functions.floor_interval(a)
    return functions.sin_interval(a)
