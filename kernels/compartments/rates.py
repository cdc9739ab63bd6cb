"""What the form of its rate says about a flow, whatever the values of the parameters."""

from collections.abc import Collection

from episweep.kernels.compartments.expressions import Tree, parts

COMPARISONS = ("less", "at_most", "equal")


def names_in(tree: Tree, among: Collection[str]) -> set[str]:
    return {part for part in parts(tree) if isinstance(part, str) and part in among}


def vanishes(tree: Tree, empty: Collection[str]) -> bool:
    """Whether it is sure to be 0 when these counts are."""
    match tree:
        case ("multiply" | "least", a, b):
            return vanishes(a, empty) or vanishes(b, empty)
        case ("add" | "subtract" | "most", a, b) | ("choose", _, a, b):
            return vanishes(a, empty) and vanishes(b, empty)
        case ("divide" | "power" | "sqrt" | "mix", a, *_):
            return vanishes(a, empty)
    return tree == 0 or tree in empty


def is_proportional(tree: Tree, source: str, counts: Collection[str]) -> bool:
    """Whether it is the source times a rate for one person, which counts can at most switch."""
    match tree:
        case ("multiply" | "divide", a, b) if _is_level(b, counts):
            return is_proportional(a, source, counts)
        case ("multiply", a, b) if _is_level(a, counts):
            return is_proportional(b, source, counts)
        case ("add" | "subtract" | "least" | "most", a, b) | ("choose", _, a, b):
            return is_proportional(a, source, counts) and is_proportional(b, source, counts)
    return tree in (0, source)


def for_one_person(tree: Tree, source: str) -> Tree:
    """Of a rate that `is_proportional`. Its tests still see the whole source."""
    if not isinstance(tree, tuple) or tree[0] in COMPARISONS:
        return 1.0 if tree == source else tree
    kept = 2 if tree[0] == "choose" else 1
    return *tree[:kept], *(for_one_person(each, source) for each in tree[kept:])


def _is_level(tree: Tree, counts: Collection[str]) -> bool:
    """Whether counts stand only in its tests."""
    if not isinstance(tree, tuple):
        return tree not in counts
    operands = tree[2:] if tree[0] == "choose" else tree[1:]
    return tree[0] in COMPARISONS or all(_is_level(each, counts) for each in operands)
