"""Finds who keeps an outbreak alive: the stages before I, and other sources of infection."""

import json
from collections.abc import Callable, Collection

from episweep.errors import warn
from episweep.kernels.compartments.declaration import Declaration, Flow
from episweep.kernels.compartments.rates import names_in, vanishes


def warn_of_missed_carriers(d: Declaration, ignored: str = "") -> None:
    """The default of `active` is part of a model's hash, so it cannot be mended unasked."""
    if "active" in d.written:
        return
    named = {name for each in d.active for name in names_in(d.outputs.get(each, each), d.initial)}
    inflows = _inflows(d, _upstream(d, named, lambda flow: _feeders(d, flow)))
    susceptible = {name for flow in inflows if _drivers(d, flow) for name in flow.needs}
    carriers = _upstream(d, named, lambda flow: _feeders(d, flow) - susceptible)
    if missed := [name for name in d.initial if name in carriers - named - {ignored}]:
        listed = json.dumps([*missed, *d.active], ensure_ascii=False)
        warn(
            f"An outbreak counts as ended once nobody is in {' or '.join(d.active)}, but those in "
            f"{' or '.join(missed)} can still bring it back. Set active = {listed} in the model."
        )


def _upstream(d: Declaration, start: set[str], behind: Callable[[Flow], set[str]]) -> set[str]:
    """These compartments, those that are `behind` the flows into them, and so on."""
    found = set(start)
    while more := set().union(*map(behind, _inflows(d, found))) - found:
        found |= more
    return found


def _inflows(d: Declaration, targets: Collection[str]) -> list[Flow]:
    return [
        flow
        for flow in d.flows.values()
        if any(change > 0 and name in targets for name, change in flow.changes.items())
    ]


def _drivers(d: Declaration, flow: Flow) -> set[str]:
    """The other compartments that its rate depends on."""
    return names_in(flow.rate, d.initial) - {*flow.needs}


def _feeders(d: Declaration, flow: Flow) -> set[str]:
    """Its sources, and the fewest drivers without whom it stops: not R, if that only adds to N."""
    drivers = _drivers(d, flow)
    if not vanishes(flow.rate, drivers):
        return {*flow.needs}
    for name in sorted(drivers):
        if vanishes(flow.rate, drivers - {name}):
            drivers.remove(name)
    return {*flow.needs, *drivers}
