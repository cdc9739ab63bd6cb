"""A rate while there are almost no cases: its value, and its slope in one count, as formulas."""

import math
from collections.abc import Collection

from episweep.kernels.compartments.expressions import Tree, renamed, substituted
from episweep.kernels.compartments.rates import COMPARISONS, names_in

RISE = "the rise"  # in a slope: 1 in the group whose count rises, and 0 in the others
UNDEFINED = "no number"  # a name and not NaN, so that 0 times it is 0


def linearised(tree: Tree, empty: Collection[str], count: str = "") -> tuple[Tree, Tree]:
    """Its value where these compartments are empty, and its slope as `count` rises from there.

    A test, such as I > 0, sees one person in `count`.
    """
    if not names_in(tree, empty):
        return tree, 0.0
    if not isinstance(tree, tuple):
        return 0.0, RISE if tree == count else 0.0
    operation, *operands = tree
    if operation in COMPARISONS:
        return _for_one_case(tree, empty, count), 0.0
    values, slopes = zip(*(linearised(each, empty, count) for each in operands), strict=True)
    if operation == "choose":
        test = _for_one_case(operands[0], empty, count)
        return _folded("choose", test, *values[1:]), _folded("choose", test, *slopes[1:])
    if operation == "mix":
        return ("mix", *values) if any(values) else 0.0, ("mix", *slopes) if any(slopes) else 0.0
    if operation == "divide" and values[1] == 0:
        return UNDEFINED, UNDEFINED
    if operation in ("power", "sqrt") and values[0] == 0:  # only a first power has a slope there
        is_first = _folded("equal", values[1], 1.0) if operation == "power" else 0.0
        return 0.0, _folded("choose", is_first, slopes[0], UNDEFINED) if slopes[0] else 0.0
    value = _folded(operation, *values)
    if not any(slopes):
        return value, 0.0
    slope = _slope(operation, value, values, slopes)
    if operation in ("least", "most") and len(names_in(tree, empty)) > 1:
        # At the kink of max(I, A), one case alone says nothing of a mixture.
        is_kinked = all(names_in(each, empty) for each in operands)
        slope = ("choose", ("equal", *values), UNDEFINED, slope) if is_kinked else slope
    return value, substituted(slope, {})


def degree_in(tree: Tree, counts: Collection[str]) -> float:
    """Its degree as a polynomial in these counts, or infinity if it is none."""
    if not names_in(tree, counts):
        return 0
    match tree:
        case ("multiply", a, b):
            return degree_in(a, counts) + degree_in(b, counts)
        case ("add" | "subtract", a, b):
            return max(degree_in(a, counts), degree_in(b, counts))
        case ("divide" | "mix", a, *rest) if not any(names_in(each, counts) for each in rest):
            return degree_in(a, counts)
    return 1 if isinstance(tree, str) else math.inf


def _slope(operation: str, value: Tree, values: tuple[Tree, ...], slopes: tuple[Tree, ...]) -> Tree:
    (a, b), (da, db) = (values[0], values[-1]), (slopes[0], slopes[-1])
    match operation:
        case "add" | "subtract":
            return operation, da, db
        case "multiply":
            return "add", ("multiply", da, b), ("multiply", a, db)
        case "divide":
            return "divide", ("subtract", da, ("multiply", value, db)), b
        case "power":
            in_exponent = ("multiply", db, ("log", a)) if db else 0.0
            return "multiply", value, ("add", ("divide", ("multiply", b, da), a), in_exponent)
        case "least" | "most":
            below, above = (da, db) if operation == "least" else (db, da)
            otherwise = "choose", ("less", b, a), above, (operation, da, db)
            return "choose", ("less", a, b), below, otherwise
        case "exp":
            return "multiply", value, da
        case "log":
            return "divide", da, a
        case "sqrt":
            return "divide", da, ("multiply", 2.0, value)
        case "sin":
            return "multiply", ("sin", ("add", a, math.pi / 2)), da
    return UNDEFINED  # abs and floor have a kink or a jump


def _for_one_case(test: Tree, empty: Collection[str], count: str) -> Tree:
    return substituted(renamed(test, {name: float(name == count) for name in empty}), {})


def _folded(*tree: Tree) -> Tree:
    return substituted(tree, {})
