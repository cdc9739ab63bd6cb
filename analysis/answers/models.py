"""What the parameters of a stored result mean, from the model that its attributes name."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from episweep.analysis.indexing.declarations import declaration_in
from episweep.analysis.indexing.selection import schedule_in
from episweep.analysis.interface.answers import listing
from episweep.errors import EpisweepError, caught_warnings
from episweep.kernels.changes.model import scheduled
from episweep.kernels.changes.schedule import words_in
from episweep.kernels.compartments.declaration import entries_of, parse_declaration
from episweep.kernels.compartments.model import declared
from episweep.kernels.compartments.sites.declaration import parse_spatial_declaration
from episweep.kernels.compartments.sites.model import declared_in_space
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.registry import BUILT_IN, find_model

_OF_ALIGNMENT = {
    "amplitude": "the factor from the model's curve to the data",
    "time_scale": "the model's time that passes in one unit of the data's",
    "shift": "the time of the data, from its first observation, at which the model starts",
}
_OF_SERIES = {
    "fraction": "the share of {} that is reported",
    "size": "the size of the negative binomial noise of {}: smaller is noisier",
    "sd": "the standard deviation of a report of {}",
    "delay_mean": "the mean delay of a report of {}",
    "delay_sd": "the standard deviation of the delay of a report of {}",
}
_OF_DRIFT = {
    "drift_scale": "how fast {} drifts: the standard deviation of its logarithm's change in a day",
    "drift_pull": "the rate at which {} returns to its fitted value",
}


def parameters_in(attrs: Mapping[Any, Any]) -> dict[str, Parameter]:
    """With those that a fit adds. A plug-in's own are missing, since its code is never loaded."""
    definition = json.loads(attrs.get("definition", "{}"))
    found: dict[str, Parameter] = {}
    with suppress(EpisweepError), caught_warnings():  # the run has given them
        if model := _model_in(attrs):
            found = dict(model.parameters)
            found = dict(scheduled(model, schedule_in(attrs)).parameters)
    declaration = declaration_in(attrs)
    for name, each in found.items():
        found[name] = each if each.meaning else replace(each, meaning=_role(name, declaration))
    for name, each in list(found.items()):  # a sweep may give each group its own value
        for entry, group in entries_of(name, declaration.get("groups") or ()).items():
            found.setdefault(entry, replace(each, meaning=f"{each.meaning or name}: {group}"))
    for name, keys in declaration.get("parameters", {}).items():  # or one value to all groups
        keys = keys if isinstance(keys, Mapping) else {}
        meaning = keys.get("meaning") or _role(name, declaration)
        found.setdefault(name, Parameter(float, 0, meaning, unit=keys.get("unit", "")))
    return {name: Parameter(float, 0, text) for name, text in _of_fit(definition).items()} | found


def _model_in(attrs: Mapping[Any, Any]) -> Model | None:
    if "space" in (declaration := declaration_in(attrs)):
        return declared_in_space(parse_spatial_declaration(declaration))
    if declaration:
        return declared(parse_declaration(declaration))
    # A plug-in may take any name.
    is_plug_in = "code_hash" in attrs or "+" in str(attrs.get("kernel_version"))
    return find_model(attrs["model"]) if attrs.get("model") in BUILT_IN and not is_plug_in else None


def _role(name: str, declaration: Mapping[str, Any]) -> str:
    """For a declared parameter that was given no meaning: where the model uses it."""
    if str(declaration.get("population")).strip() == name:
        return "the size of the population"
    flows = {flow: t for flow, t in declaration.get("flows", {}).items() if name in words_in(t)}
    if len(flows) == 1:
        [(flow, text)] = flows.items()
        return f"a parameter in the rate of {flow} ({text})"
    if flows:
        return f"a parameter in the rates of {listing(flows)}"
    starts = [part for part, t in declaration.get("initial", {}).items() if name in words_in(t)]
    return f"a parameter in the initial count of {listing(starts)}" if starts else ""


def _of_fit(definition: Mapping[str, Any]) -> dict[str, str]:
    if "align" not in definition:
        return {}
    found = dict(_OF_ALIGNMENT)
    for names, meanings in (("observe", _OF_SERIES), ("parameters", _OF_DRIFT)):
        for name in definition.get(names) or ():
            found |= {f"{name}_{key}": text.format(name) for key, text in meanings.items()}
    formulas = definition.get("derived") or {}
    return found | {name: f"derived as {formula}" for name, formula in formulas.items()}
