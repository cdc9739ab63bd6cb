"""What a result's model declares: its parameters, its people, and whether they are renewed."""

import json
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, caught_warnings
from episweep.kernels.changes.schedule import Schedule, words_in
from episweep.kernels.compartments import expressions
from episweep.kernels.compartments.declaration import (
    parse_declaration,
    parse_side,
    split_flow,
    suffix_of,
)
from episweep.kernels.interface.model import Model

_OUTSIDE = ""  # where the newborn come from, and where the dead go


def declaration_in(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """From a cube's attributes. Empty unless its model is a declared one."""
    return _declaration(attrs.get("definition", "{}"))


@lru_cache(maxsize=8)
def _declaration(definition: str) -> dict[str, Any]:
    model = json.loads(definition).get("model")
    return model if isinstance(model, dict) else {}


def parameters_in(attrs: Mapping[Any, Any]) -> Mapping[str, Mapping[str, str]]:
    """The `long_name` and `unit` of each parameter, as a cube's coordinates have them.

    For a fit or a result that has no such coordinate. Those of a plug-in are not known.
    """
    return _parameters(attrs.get("definition", "{}"), attrs.get("changes", ""))


@lru_cache(maxsize=8)
def _parameters(definition: str, changes: str) -> dict[str, dict[str, str]]:
    from episweep.kernels.changes.model import scheduled
    from episweep.kernels.compartments.model import declared
    from episweep.kernels.compartments.sites.declaration import parse_spatial_declaration
    from episweep.kernels.compartments.sites.model import declared_in_space
    from episweep.kernels.registry import BUILT_IN, find_model

    given = json.loads(definition).get("model")
    try:
        with caught_warnings():  # they were given when it ran
            if isinstance(given, dict) and "space" in given:
                model: Model = declared_in_space(parse_spatial_declaration(given))
            elif isinstance(given, dict):
                model = declared(parse_declaration(given))
            elif given in BUILT_IN:
                model = find_model(given)
            else:
                return {}
            model = scheduled(model, Schedule.of_record(json.loads(changes)) if changes else None)
    except EpisweepError:  # it needs what the result does not hold, such as the user's graph
        return {}
    return {n: {"long_name": p.meaning, "unit": p.unit} for n, p in model.parameters.items()}


def people_in(declaration: Mapping[str, Any], values: Mapping[Any, Any], group: str = "") -> Any:
    """The declared population, of one group if it has groups. KeyError if a value is lacking."""
    declared = declaration.get("parameters", {})
    names = {*declared, *map(str, values)}
    formula = expressions.parse(declaration["population"], {name: name for name in names})

    def value(name: str) -> Any:
        entry = f"{name}_{suffix_of(group)}"
        return values[entry if entry in values and entry not in declared else name]

    used = names.intersection(expressions.parts(formula))
    return expressions.evaluate(formula, {name: np.asarray(value(name), float) for name in used})


def is_renewed(declaration: Mapping[str, Any]) -> bool:
    """Whether cases never run out: people can become cases again, or new ones come in."""
    compartments, leads_to = list(declaration["initial"]), defaultdict(set)
    for text in declaration["flows"].values():
        sides = split_flow(text, "")[:2]
        before, after = (parse_side(side.replace("|", "+"), compartments) for side in sides)
        lost = [name for name in before if before[name] > after.get(name, 0)]
        gained = [name for name in after if after[name] > before.get(name, 0)]
        for source in lost or [_OUTSIDE]:
            leads_to[source].update(gained)

    def reached_from(start: str) -> set[str]:
        reached = set(leads_to[start])
        for _ in compartments:
            reached = reached.union(*(leads_to[name] for name in reached))
        return reached

    named = words_in(declaration.get("outputs", {}).get("I", "I"))
    cases = named.intersection(compartments) or compartments
    return any(name in reached_from(name) | reached_from(_OUTSIDE) for name in cases)
