"""A declaration as a model like any other. Making one does not import numba."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.carriers import warn_of_missed_carriers
from episweep.kernels.compartments.declaration import Declaration, entries_of
from episweep.kernels.compartments.expressions import Tree, parts
from episweep.kernels.compartments.program import Program
from episweep.kernels.interface.model import ACTIONS, BY_GROUP, EVENTS, SIRC, RecordingModel, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.interface.runs import Particles
from episweep.kernels.random.streams import key_of

VERSION = 1  # of the methods. Raise it whenever the same stream would give other numbers


@dataclass(frozen=True, kw_only=True, eq=False)
class DeclaredModel(RecordingModel):
    declaration: Declaration
    arrayed: Sequence[str] = ()
    start_particles: Callable[[Any, Any], Particles] | None = None

    def for_parameters(self, given: Collection[str]) -> "DeclaredModel":
        """This model with each parameter shared or split by group, as the `given` names have it."""
        d, parameters = self.declaration, {}
        for name, parameter in d.parameters.items():
            values = np.broadcast_to(parameter.default, len(d.groups) or 1).tolist()
            if entries := [each for each in entries_of(name, d.groups) if each in given]:
                if name in given:
                    raise EpisweepError(f"Both {name} and {entries[0]} are given. Keep one.")
                parameter = replace(parameter, default=tuple(values))
            parameters[name] = replace(parameter, default=values[0]) if name in given else parameter
        if parameters == d.parameters:
            return self
        return replace(_model_of(replace(d, parameters=parameters)), version=self.version)

    def renamed(self, name: str) -> "DeclaredModel":
        d, named = self.declaration, {"name": name}
        d = replace(d, settings=d.settings | named, written=d.written | named)
        return replace(self, name=name, declaration=d)


def declared(d: Declaration) -> DeclaredModel:
    warn_of_missed_carriers(d)
    return _model_of(d)


def _model_of(d: Declaration) -> DeclaredModel:
    settings = d.settings
    is_stepped, is_ode = d.is_stepped, settings["method"] == "ode"
    record_every = max(1, settings["dt"]) if is_stepped else 1
    step = Parameter(float, settings["dt"], "length of a step", unit=settings["time_unit"], above=0)
    # What sets the start is the same for all replicas of a run.
    at_start = _used_in(d.population, *(tree for each in d.initial.values() for tree in each))
    return DeclaredModel(
        **shared_fields(d),
        function=lazily("compartments.run:Recorder"),
        parameters=_parameters(d) | ({"dt": step} if is_stepped else {}),
        step="dt" if is_stepped else None,
        record_every=record_every if settings["t_max"] >= 10 else settings["t_max"] / 100,
        memory=partial(_memory, Program(d).state_bytes),
        deterministic=is_ode,
        start_particles=lazily("compartments.run:Compartments", d),
        changeable=(*changeable_in(d), *ACTIONS),
        arrayed=_fields_of(d, d.parameters.keys() - at_start),
        version=version_of(d, VERSION, *d.stages.items()),
    )


def shared_fields(d: Declaration) -> dict[str, Any]:
    """Those fields of its model that are alike with a space and without."""
    settings = d.settings
    curves = {name: (SIRC | {"E": "exposed"}).get(name, name) for name in d.curves}
    curves |= {n: EVENTS + f.text.partition(":")[0].strip() for n, f in d.flows.items()}
    if d.groups:
        curves |= {name + BY_GROUP: meaning for name, meaning in curves.items()}
    usual = f"Declared, with the method {settings['method']}."
    return {
        "declaration": d,
        "name": settings["name"],
        "description": settings["description"] or usual,
        "curves": curves,
        "groups": d.groups,
        "t_max": settings["t_max"],
        "time_unit": settings["time_unit"],
        "population": d.people if d.population is not None else None,
        "active": d.active,
        "check": d.check,
        "batched": True,
    }


def changeable_in(d: Declaration) -> list[str]:
    """The parameters of the rates. The population cannot change."""
    in_rates = _used_in(*(flow.rate for flow in d.flows.values()))
    return _fields_of(d, in_rates - {"N", *_used_in(d.population)})


def _memory(needed: int, _: Any) -> int:
    return needed


def version_of(d: Declaration, of_methods: int, *more: Any) -> str:
    """A hash of all that decides the results. Cubes store it, so what is hashed cannot change."""
    method, contacts = d.settings["method"], None
    dt = d.settings["dt"] if d.is_stepped else 0.0
    t_max = d.settings["t_max"] if method == "ode" else 0.0
    if d.contacts is not None:
        contacts = hashlib.sha256(d.contacts.astype("<f8").data).hexdigest()
    defaults = {name: p.default for name, p in d.parameters.items()}
    flows = [[name, flow.sources, flow.targets, flow.rate] for name, flow in d.flows.items()]
    formulas = flows, list(d.initial.items()), d.outputs, d.population
    key = key_of(method, dt, d.groups, contacts, defaults, *formulas, d.active, t_max, *more)
    return f"{of_methods}-{key:032x}"[:14]


def _used_in(*trees: Tree | None) -> set[Tree]:
    return {part for tree in trees if tree is not None for part in parts(tree)}


def _fields_of(d: Declaration, names: Collection[Tree]) -> list[str]:
    return [field for name, fields in d.fields.items() if name in names for field in fields]


def _parameters(d: Declaration) -> dict[str, Parameter]:
    found = {}
    for name, p in d.parameters.items():
        if not isinstance(p.default, tuple):
            found[name] = p
            continue
        entries = entries_of(name, d.groups).items()
        for (entry, group), value in zip(entries, p.default, strict=True):
            if entry in d.parameters:
                raise EpisweepError(
                    f"The parameter {entry} clashes with {name} of the group {group}."
                )
            found[entry] = replace(p, default=value, meaning=f"{p.meaning or name}: {group}")
    return found
