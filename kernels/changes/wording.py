"""A change in words, such as "lockdown: beta × 0.4, from 20 for 30"."""

from collections.abc import Mapping
from typing import Any

from episweep.kernels.changes.schedule import Change
from episweep.kernels.interface.parameters import value_text


def in_words(change: Change, values: Mapping[str, Any]) -> str:
    """A number that `values` lack stands as its parameter's name."""
    said = {key: value_text(values.get(name, name)) for key, name in change.parameters.items()}
    level = said.pop(change.kind, "a series")
    what = {
        "factor": f"{change.parameter} × {level}",
        "value": f"{change.parameter} = {level}",
    }.get(change.kind, f"{change.kind} {level} of {' and '.join(change.sources)}")
    who = f" in {' and '.join(change.groups)}" * bool(change.groups)
    words = {"start": "from", "when": "when", "until": "until", "duration": "for", "every": "every"}
    when = " ".join(f"{word} {said.pop(key)}" for key, word in words.items() if key in said)
    return ", ".join([f"{change.name}: {what}{who}", when, *map(" = ".join, said.items())])
