"""What the parameters of a stored result mean, from the model that its attributes name."""

import json
from collections.abc import Mapping
from typing import Any

from episweep.analysis.indexing.declarations import declaration_in, parameters_in
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.answers import listing
from episweep.kernels.changes.schedule import words_in
from episweep.kernels.compartments.declaration import entries_of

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


def described_parameters(attrs: Mapping[Any, Any]) -> dict[str, Quantity]:
    """With those that a fit adds. A plug-in's own are missing, since its code is never loaded."""
    declaration = declaration_in(attrs)
    found: dict[str, Quantity] = {}
    # A sweep may give one value to all groups or one to each, whatever the model declares.
    for name, given in declaration.get("parameters", {}).items():
        keys = given if isinstance(given, Mapping) else {}
        meaning, unit = keys.get("meaning") or _role(name, declaration), keys.get("unit", "")
        found[name] = Quantity(meaning, unit=unit)
        for entry, group in entries_of(name, declaration.get("groups") or ()).items():
            found.setdefault(entry, Quantity(f"{meaning or name}: {group}", unit=unit))
    known = {n: Quantity(p["long_name"], unit=p["unit"]) for n, p in parameters_in(attrs).items()}
    return {n: Quantity(text) for n, text in _of_fit(attrs).items()} | known | found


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


def _of_fit(attrs: Mapping[Any, Any]) -> dict[str, str]:
    if "align" not in (definition := json.loads(attrs.get("definition", "{}"))):
        return {}
    found = dict(_OF_ALIGNMENT)
    for names, meanings in (("observe", _OF_SERIES), ("parameters", _OF_DRIFT)):
        for name in definition.get(names) or ():
            found |= {f"{name}_{key}": text.format(name) for key, text in meanings.items()}
    formulas = definition.get("derived") or {}
    return found | {name: f"derived as {formula}" for name, formula in formulas.items()}
