"""A declaration in lines of text, from what was parsed and not from what was typed."""

from episweep.kernels.compartments.declaration import Declaration
from episweep.kernels.compartments.expressions import unparse
from episweep.kernels.compartments.sites.declaration import SpatialDeclaration

_MOST_GROUPS_SHOWN = 8


def describe_declaration(d: Declaration) -> list[str]:
    method = d.settings["method"]
    step = f", with dt = {d.settings['dt']:g}" if d.is_stepped else ""
    lines = ["", f"Method: {method}{step}"]
    initial = {name: ", ".join(map(unparse, each)) for name, each in d.initial.items()}
    rates = "their events in a unit of time"
    if isinstance(d, SpatialDeclaration):
        lines += _space(d)
        initial |= {d.rest: "the rest"} if d.rest else {}
        rates = "one site's " + ("rate" if method == "exact" else "chance in a step")
    if d.groups:
        lines.append(f"Groups: {', '.join(d.groups)}")
    if d.stages:
        lines.append(f"Stages: {', '.join(f'{k} in {name}' for name, k in d.stages.items())}")
    if d.population is not None:
        lines.append(f"Population: {unparse(d.population)}")
    if d.active:
        lines.append(f"Over when none are left in: {', '.join(d.active)}")
    lines += ["", "At time 0:", *(f"  {name} = {text}" for name, text in initial.items())]
    lines += ["", f"Flows, with {rates}:"]
    lines += [f"  {name}: {flow.sides} : {unparse(flow.rate)}" for name, flow in d.flows.items()]
    if d.outputs:
        lines += ["", "Outputs:"]
        lines += [f"  {name} = {unparse(tree)}" for name, tree in d.outputs.items()]
    return lines + _contacts(d)


def _space(d: SpatialDeclaration) -> list[str]:
    lines = [f"Space: {d.written['space']['kind']}, with the parameters below"]
    if d.space.graph is not None:
        lines.append(f"Graph, unless a sweep gives another: {d.space.graph}")
    if d.space.still:
        lines.append(f"Do not move: {', '.join(d.space.still)}")
    if d.first_cases:
        lines.append(f"First cases, placed by start: {', '.join(d.first_cases)}")
    return lines


def _contacts(d: Declaration) -> list[str]:
    if d.contacts is None:
        return []
    lines = ["", "Contacts of one person of each group:"]
    for group, row in zip(d.groups[:_MOST_GROUPS_SHOWN], d.contacts, strict=False):
        met = [f"{n:.4g} with {other}" for other, n in zip(d.groups, row, strict=True) if n]
        if len(met) > _MOST_GROUPS_SHOWN:
            met[_MOST_GROUPS_SHOWN:] = ["…"]
        lines.append(f"  {group}: {', '.join(met) or 'none'}")
    if len(d.groups) > _MOST_GROUPS_SHOWN:
        lines.append("  …")
    return lines
