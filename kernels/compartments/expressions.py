"""Arithmetic in a declaration, parsed into trees of numbers, names and a few operations.

Only what is listed here gets into a tree, and a user's text is never run.
"""

import ast
import math
import warnings
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from episweep.errors import unknown

Tree = float | str | tuple[Any, ...]
"""A number, a name, or an operation followed by its operands."""

TIME = "t"
LONGEST, MOST_PARTS = 2000, 300  # of a formula: its characters, and the nodes of its tree

OPERATIONS: dict[str, Any] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "less": lambda a, b: 1.0 * (a < b),
    "at_most": lambda a, b: 1.0 * (a <= b),
    "equal": lambda a, b: 1.0 * (a == b),
    "choose": lambda test, a, b: np.where(test != 0, a, b),
    "least": np.minimum,
    "most": np.maximum,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "absolute": np.abs,
    "floor": np.floor,
    "sin": np.sin,
}
_OPERATORS: dict[type, Any] = {
    ast.Add: lambda a, b: ("add", a, b),
    ast.Sub: lambda a, b: ("subtract", a, b),
    ast.Mult: lambda a, b: ("multiply", a, b),
    ast.Div: lambda a, b: ("divide", a, b),
    ast.Pow: lambda a, b: ("multiply", a, a) if b == 2 else ("power", a, b),
    ast.Mod: lambda a, b: ("subtract", a, ("multiply", b, ("floor", ("divide", a, b)))),
    ast.Lt: lambda a, b: ("less", a, b),
    ast.Gt: lambda a, b: ("less", b, a),
    ast.LtE: lambda a, b: ("at_most", a, b),
    ast.GtE: lambda a, b: ("at_most", b, a),
    ast.Eq: lambda a, b: ("equal", a, b),
    ast.NotEq: lambda a, b: ("subtract", 1.0, ("equal", a, b)),
    ast.And: lambda a, b: ("choose", a, ("choose", b, 1.0, 0.0), 0.0),
    ast.Or: lambda a, b: ("choose", a, 1.0, ("choose", b, 1.0, 0.0)),
    ast.UAdd: lambda a: a,
    ast.USub: lambda a: ("subtract", 0.0, a),
    ast.Not: lambda a: ("equal", a, 0.0),
}
_OF_ONE: dict[str, Any] = {
    **{name: lambda a, name=name: (name, a) for name in ("exp", "log", "sqrt", "floor", "sin")},
    "abs": lambda a: ("absolute", a),
    "ceil": lambda a: ("subtract", 0.0, ("floor", ("subtract", 0.0, a))),
    "cos": lambda a: ("sin", ("add", a, math.pi / 2)),
    "tanh": lambda a: (
        "subtract",
        1.0,
        ("divide", 2.0, ("add", ("exp", ("multiply", 2.0, a)), 1.0)),
    ),
    "mix": lambda a: ("mix", a),
}
_OF_SEVERAL = {"min": "least", "max": "most"}
RESERVED = {TIME, "pi", *_OF_ONE, *_OF_SEVERAL}
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
# Each operation's sign, and how tightly it binds.
_SIGNS = {
    **{"less": ("<", 1), "at_most": ("<=", 1), "equal": ("==", 1)},
    **{"add": ("+", 2), "subtract": ("-", 2), "multiply": ("*", 3), "divide": ("/", 3)},
    "power": ("^", 4),
}
_NAMES = {"least": "min", "most": "max", "absolute": "abs"}
_TOO_LARGE = f"it is past the limit of {LONGEST:,} characters or {MOST_PARTS} parts"


def parse(text: Any, names: Mapping[str, Tree]) -> Tree:
    """`names` says what each allowed name stands for. Raises ValueError or EpisweepError."""
    if not isinstance(text, str):
        return _number(text)
    if len(text) > LONGEST:
        raise ValueError(_TOO_LARGE)
    try:
        with warnings.catch_warnings(action="ignore"):
            syntax = ast.parse(" ".join(text.translate(_SPELLINGS).split()), mode="eval").body
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        raise ValueError(f"{text!r:.80} is not arithmetic, such as beta * S * I / N") from None
    if "#" in text:
        raise ValueError("a comment belongs outside the quotes")
    if sum(isinstance(node, ast.expr) for node in ast.walk(syntax)) > MOST_PARTS:
        raise ValueError(_TOO_LARGE)
    tree = _tree(syntax, {"pi": math.pi, **names})
    if any(count >= MOST_PARTS for count, _ in enumerate(parts(tree))):  # some parts are repeated
        raise ValueError(_TOO_LARGE)
    return tree


def parts(tree: Tree) -> Iterator[Tree]:
    pending = [tree]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, tuple):
            pending += reversed(part[1:])


def has_time(tree: Tree) -> bool:
    return TIME in parts(tree)


def mixed_in(tree: Tree) -> list[Tree]:
    """The arguments of mix."""
    return [part[1] for part in parts(tree) if isinstance(part, tuple) and part[0] == "mix"]


def evaluate(tree: Tree, values: Mapping[Any, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    result = OPERATIONS[tree[0]](*(evaluate(each, values) for each in tree[1:]))
    # These differ between processors in their last bits, which are rounded away.
    is_portable = tree[0] not in ("exp", "log", "sin", "power")
    return result if is_portable else np.vectorize(lambda x: float(f"{x:.12g}"))(result)


def renamed(tree: Tree, names: Mapping[Tree, Tree]) -> Tree:
    if isinstance(tree, tuple):
        return tree[0], *(renamed(each, names) for each in tree[1:])
    return names.get(tree, tree)


def substituted(tree: Tree, values: Mapping[Tree, Tree]) -> Tree:
    """With these names replaced, and with all worked out that can be. 0 times anything is 0.

    It does not enter mix, whose names speak of others, unless `values` holds that whole part.
    """
    if not isinstance(tree, tuple) or tree[0] == "mix":
        return values.get(tree, tree)
    operation, *operands = tree[0], *(substituted(each, values) for each in tree[1:])
    if all(isinstance(each, float) for each in operands):
        if (operation, operands[0]) == ("divide", 0):
            return 0.0
        with np.errstate(all="ignore"):
            return float(evaluate((operation, *operands), {}))
    match operation, *operands:
        case ("multiply" | "divide", 0, _) | ("multiply", _, 0):
            return 0.0
        case ("multiply", 1, a) | ("multiply" | "divide", a, 1):
            return a
        case ("add", 0, a) | ("add" | "subtract", a, 0):
            return a
        case ("power", _, 0) | ("power", 1, _):
            return 1.0
        case ("choose", float(test), yes, no):
            return yes if test else no
        case ("choose", _, yes, no) if yes == no:
            return yes
    return operation, *operands


def unparse(tree: Tree, within: int = 0) -> str:
    """Text that parses to the same tree. `within` is how tightly its surroundings bind."""
    if not isinstance(tree, tuple):
        text = tree if isinstance(tree, str) else repr(tree).removesuffix(".0")
        return f"({text})" if text.startswith("-") and within else text
    operation, *operands = tree
    if operation == "choose":
        test, yes, no = (unparse(each, 1) for each in operands)
        text, binding = f"{yes} if {test} else {no}", 0
    elif operation in _SIGNS:
        sign, binding = _SIGNS[operation]
        left = unparse(operands[0], binding + 1 if binding in (1, 4) else binding)
        text = f"{left} {sign} {unparse(operands[1], binding + 1)}"
    else:
        return f"{_NAMES.get(operation, operation)}({', '.join(map(unparse, operands))})"
    return f"({text})" if binding < within else text


def _tree(node: ast.expr, names: Mapping[str, Tree]) -> Tree:
    match node:
        case ast.Constant(value):
            return _number(value)
        case ast.Name(name):
            if name not in names:
                raise unknown("name", name, names)
            return names[name]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_tree(left, names), _tree(right, names))
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_tree(operand, names))
        case ast.BoolOp(operator, operands):
            return reduce(_OPERATORS[type(operator)], [_tree(each, names) for each in operands])
        case ast.Compare(left, operators, others) if {*map(type, operators)} <= {*_OPERATORS}:
            sides = [_tree(each, names) for each in (left, *others)]
            tests = [_OPERATORS[type(op)](*sides[k : k + 2]) for k, op in enumerate(operators)]
            return reduce(_OPERATORS[ast.Mult], tests)
        case ast.IfExp(test, yes, no):
            return ("choose", *(_tree(each, names) for each in (test, yes, no)))
        case ast.Call(ast.Name(name), arguments, []):
            if name not in _OF_ONE | _OF_SEVERAL:
                raise unknown("function", name, sorted(_OF_ONE | _OF_SEVERAL))
            return _call(name, [_tree(each, names) for each in arguments])
    raise ValueError(f"{ast.unparse(node)!r:.60} is not arithmetic")


def _call(name: str, arguments: list[Tree]) -> Tree:
    if name in _OF_ONE and len(arguments) == 1:
        return _OF_ONE[name](*arguments)
    if name in _OF_SEVERAL and len(arguments) > 1:
        return reduce(lambda a, b: (_OF_SEVERAL[name], a, b), arguments)
    raise ValueError(f"{name} takes {'one argument' if name in _OF_ONE else 'two or more'}")


def _number(value: Any) -> float:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not is_number or not abs(value) < 1e300:
        raise ValueError(f"{value!r:.40} is not a finite number")
    return float(value)
