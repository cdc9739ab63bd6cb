"""Writes a declaration's stages out, as compartments and flows that only the methods see.

People pass k stages, each at k times the sum of the compartment's exits' rates for one person, and
take an exit from the last. So the mean stay and each exit's share are those without stages.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

from episweep.kernels.compartments.declaration import Declaration, Flow
from episweep.kernels.compartments.expressions import Tree, renamed
from episweep.kernels.compartments.rates import for_one_person


def stages_of(d: Declaration, name: str) -> list[str]:
    """What holds a compartment's people, in the order of passing. No user's name has a space."""
    return [f"{name} {k + 1}" for k in range(d.stages[name])] if name in d.stages else [name]


def written_out(d: Declaration) -> Declaration:
    """The same model without stages. A compartment that had some is an output, their sum."""
    if not d.stages:
        return d
    totals = {name: _sum([*stages_of(d, name)]) for name in d.stages}
    in_stages = partial(renamed, names=dict[Tree, Tree](totals.items()))
    flows, exits = {}, {name: dict[str, Tree]() for name in d.stages}
    for name, flow in d.flows.items():
        sources = {stages_of(d, each)[-1]: count for each, count in flow.needs.items()}
        targets = {stages_of(d, each)[0]: n for each, n in flow.changes.items() if n > 0}
        rate = in_stages(flow.rate)
        for source in flow.needs.keys() & d.stages:
            each = in_stages(for_one_person(flow.rate, source))
            exits[source][name] = "multiply", float(d.stages[source]), each
            rate = "multiply", exits[source][name], *sources
        flows[name] = Flow(sources, targets, rate, flow.text)
    for name, paces in exits.items():
        pace, text = _sum([*paces.values()]), "; ".join(d.flows[each].text for each in paces)
        for stage, following in pairwise(stages_of(d, name)):
            step = Flow({stage: 1}, {following: 1}, ("multiply", pace, stage), text)
            flows[f"{' + '.join(paces)} (in the stage {stage})"] = step
    initial: dict[str, list[Tree]] = {
        stage: [0.0] if place else counts
        for name, counts in d.initial.items()
        for place, stage in enumerate(stages_of(d, name))
    }
    outputs = totals | {name: in_stages(tree) for name, tree in d.outputs.items()}
    return replace(d, initial=initial, flows=flows, outputs=outputs, stages={})


def _sum(terms: list[Tree]) -> Tree:
    """In halves, so that the tree stays shallow."""
    half = len(terms) // 2
    return ("add", _sum(terms[:half]), _sum(terms[half:])) if half else terms[0]
