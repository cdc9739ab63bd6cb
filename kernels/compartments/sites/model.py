"""A declaration with a space as a model like any other. Making one does not import numba."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from episweep.kernels.compartments.carriers import warn_of_missed_carriers
from episweep.kernels.compartments.expressions import Tree, renamed
from episweep.kernels.compartments.model import (
    DeclaredModel,
    changeable_in,
    shared_fields,
    version_of,
)
from episweep.kernels.compartments.sites.declaration import TOTAL, SpatialDeclaration
from episweep.kernels.compartments.sites.rule import BACKGROUND, rule_of
from episweep.kernels.interface.model import ACTIONS, LatticeModel, lazily
from episweep.kernels.spaces.kinds import Lattice

VERSION = 1  # of the engines. Raise it whenever the same stream would give other numbers


@dataclass(frozen=True, kw_only=True, eq=False)
class SpatialModel(DeclaredModel):
    declaration: SpatialDeclaration
    uses_weights = True

    @property
    def states(self) -> Mapping[str, str]:
        return {name: self.curves[name] for name in rule_of(self.declaration).states}


@dataclass(frozen=True, kw_only=True, eq=False)
class DeclaredLattice(SpatialModel, LatticeModel):
    """One with I, whose radius can be measured."""


def declared_in_space(d: SpatialDeclaration) -> SpatialModel:
    # To name the background as active would make first cases of all its sites.
    warn_of_missed_carriers(_as_if_mixed(d), ignored=rule_of(d).states[BACKGROUND])
    is_exact, t_max = d.settings["method"] == "exact", d.settings["t_max"]
    added = {name: each.default for name, each in d.added_parameters.items()}
    pairs = [[flow.before, flow.after] for flow in d.flows.values()]
    space = type(d.space).__name__, added, sorted(d.space.still), d.start, d.rest, pairs
    fields: dict[str, Any] = {
        **shared_fields(d),
        "function": lazily("compartments.sites.run:Recorder"),
        "parameters": d.parameters | d.added_parameters,
        "step": None if is_exact else 1,
        "record_every": t_max / 100 if is_exact and t_max < 10 else 1,
        "memory": partial(_memory, d),
        "frames": True,
        "changeable": (*changeable_in(d), *d.space.CHANGEABLE, *ACTIONS),
        "version": version_of(d, VERSION, *space),
    }
    if not (isinstance(d.space, Lattice) and "I" in d.curves):
        return SpatialModel(**fields)
    checks = partial(_check_radius, d), partial(_threshold_warning, d)
    return DeclaredLattice(**fields, check_radius=checks[0], threshold_warning=checks[1])


def _as_if_mixed(d: SpatialDeclaration) -> SpatialDeclaration:
    """With rates that name all whom they need, as those of a well-mixed model do."""
    plain: dict[Tree, Tree] = {TOTAL + name: name for name in d.initial}
    flows = {}
    for name, flow in d.flows.items():
        rate = renamed(flow.rate, plain)
        for source in flow.before:
            rate = "multiply", source, rate
        flows[name] = replace(flow, rate=rate)
    return replace(d, flows=flows)


def _memory(d: SpatialDeclaration, p: Any) -> float:
    return d.space.memory(p) + 8 * len(rule_of(d).counters) * d.space.sites(p)


def _check_radius(d: SpatialDeclaration, p: Any) -> None:
    if not d.starts_at_centre(p):
        raise ValueError(
            "radius is measured from the centre, but the first cases are scattered. Set "
            'start = "centre" with a few of them, or leave radius out of record.'
        )


def _threshold_warning(d: SpatialDeclaration, p: Any) -> str:
    counts = d.counts(d.constants(p))
    cases = sum(counts[name] for name in d.first_cases)
    is_alone = p.edges == "periodic" and cases == 1
    is_full = 2 * cases >= d.space.sites(p)
    if d.starts_at_centre(p) or is_alone or is_full:
        return ""
    return (
        "Cases at random places soon meet an edge or each other. That shifts a threshold, which "
        'its interval does not cover. Start from one case, with start = "centre".'
    )
