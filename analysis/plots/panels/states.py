"""The colour and the label of each state that a site, node or agent can be in."""

import json
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from episweep.analysis.plots.colours import extended
from episweep.kernels.interface.runs import STATES

# The curves' hues, but far apart in lightness, since here they touch.
COLOURS = ("#A6D4F2", "#EE7716", "#00664A", "#000000")
HALO = "#F5CDB0"  # what an infectious agent contaminates

_BY_NAME = dict(zip(STATES, COLOURS, strict=True)) | {"empty": "#E6E6E6"}
_NEXT = ("#F0E442", "#7B3294", "#E377C2", "#1F4FD8", "#8C510A", "#7F7F7F", "#B2182B", "#7CCB5B")


def states_in(frames: xr.Dataset) -> dict[str, str]:
    """Each state's curve and meaning, in the order of the codes."""
    return json.loads(frames.attrs["states"]) if "states" in frames.attrs else STATES


def colours_of(states: Iterable[str]) -> list[str]:
    """The usual states have their colours in every model. The others follow in their order."""
    names = list(states)
    count = sum(name not in _BY_NAME for name in names)
    others = iter(extended(_NEXT, count, ("white", HALO, *_BY_NAME.values())))
    return [_BY_NAME.get(name) or next(others) for name in names]


def labels_of(states: Mapping[str, str]) -> list[str]:
    if states == STATES:
        return list(states.values())
    return [name if name == meaning else f"{meaning} ({name})" for name, meaning in states.items()]


def commonest(counts: Sequence[float], most: int) -> list[int]:
    """The places of the largest counts, in order. If some are left out, so is one for a note."""
    kept = most if len(counts) <= most else most - 1
    return sorted(np.argsort(-np.asarray(counts), kind="stable")[:kept].tolist())
