"""A declaration in words, from what was parsed and not from what was typed."""

from episweep.kernels.compartments.declaration import Declaration
from episweep.kernels.compartments.expressions import Tree

# Each with how tightly it binds.
_SIGNS = {
    **{"less": ("<", 1), "at_most": ("<=", 1), "equal": ("==", 1)},
    **{"add": ("+", 2), "subtract": ("-", 2), "multiply": ("*", 3), "divide": ("/", 3)},
    "power": ("^", 4),
}
_NAMES = {"least": "min", "most": "max", "absolute": "abs"}
_MOST_GROUPS_SHOWN = 8


def understood(d: Declaration) -> list[str]:
    method = d.settings["method"]
    lines = ["", f"Method: {method}" + f", with dt = {d.settings['dt']:g}" * (method == "binomial")]
    lines += [f"Groups: {', '.join(d.groups)}"] * bool(d.groups)
    lines += [] if d.population is None else [f"Population: {written(d.population)}"]
    lines += [f"Over when none are left in: {', '.join(d.active)}"] * bool(d.active)
    lines += ["", "At time 0:"]
    lines += [f"  {name} = {', '.join(map(written, each))}" for name, each in d.initial.items()]
    lines += ["", "Flows, with their events in a unit of time:"]
    for name, flow in d.flows.items():
        sides = (
            " + ".join(f"{count} {each}".removeprefix("1 ") for each, count in side.items())
            for side in (flow.sources, flow.targets)
        )
        lines.append(
            f"  {name}: {' -> '.join(each or 'nothing' for each in sides)} : {written(flow.rate)}"
        )
    lines += ["", "Outputs:"] * bool(d.outputs)
    lines += [f"  {name} = {written(tree)}" for name, tree in d.outputs.items()]
    if d.contacts is not None:
        lines += ["", "Contacts of one person of each group:"]
        for group, row in list(zip(d.groups, d.contacts, strict=True))[:_MOST_GROUPS_SHOWN]:
            met = [
                f"{count:.4g} with {other}"
                for other, count in zip(d.groups, row, strict=True)
                if count
            ]
            more = ["…"] * (len(met) > _MOST_GROUPS_SHOWN)
            lines.append(f"  {group}: {', '.join(met[:_MOST_GROUPS_SHOWN] + more) or 'none'}")
        lines += ["  …"] * (len(d.groups) > _MOST_GROUPS_SHOWN)
    return lines


def written(tree: Tree, within: int = 0) -> str:
    """Text that parses to the same tree. `within` is how tightly its surroundings bind."""
    if not isinstance(tree, tuple):
        text = tree if isinstance(tree, str) else repr(tree).removesuffix(".0")
        return f"({text})" if text.startswith("-") and within else text
    operation, *operands = tree
    if operation == "choose":
        test, yes, no = (written(each, 1) for each in operands)
        text, binding = f"{yes} if {test} else {no}", 0
    elif operation in _SIGNS:
        sign, binding = _SIGNS[operation]
        left = written(operands[0], binding + (binding in (1, 4)))
        text = f"{left} {sign} {written(operands[1], binding + 1)}"
    else:
        return f"{_NAMES.get(operation, operation)}({', '.join(map(written, operands))})"
    return f"({text})" if binding < within else text
