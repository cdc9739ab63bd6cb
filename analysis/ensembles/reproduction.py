"""Each point's reproduction number. It follows from the model, and needs no replicas."""

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.declarations import declaration_in
from episweep.analysis.indexing.selection import point_count
from episweep.analysis.indexing.settings import SKIPPED
from episweep.analysis.interface.analysis import Findings, Quantity
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.interface.tables import (
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    without_repeats,
)
from episweep.kernels.compartments.declaration import Declaration, parse_declaration
from episweep.kernels.compartments.reproduction import IN_SPACE, NO_FORMULA, reproduction_of
from episweep.kernels.interface.model import Model
from episweep.kernels.registry import BUILT_IN, find_model

_NAME, _REASON = "reproduction_number", "reproduction_reason"
REPRODUCTION = {_NAME: Quantity("reproduction number", reason=_REASON)}
REPRODUCTION_FACTS = {_REASON: ""}


def reproduction_in(block: xr.Dataset, found: Findings) -> Findings:
    """For all points of a block at once. The summary has `found` which of them are skipped."""
    numbers, reasons = _numbers_in(block)
    is_skipped = np.array(found[_REASON], object) == SKIPPED
    numbers = np.where(is_skipped, math.nan, numbers)
    return {_NAME + end: numbers for end in BOUNDS} | {
        _REASON: np.where(is_skipped, SKIPPED, reasons)
    }


def reproduction_estimates(block: xr.Dataset) -> list[dict[str, Estimate]]:
    """Point by point, for a search that summarises the replicas itself."""
    numbers = np.broadcast_to(_numbers_in(block)[0], point_count(block))
    return [{_NAME: Estimate.exactly(each)} for each in numbers.tolist()]


def _numbers_in(block: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    sizes = {axis: block.sizes[axis] for axis in axes_of(block)}
    swept = {
        str(name): each.set_dims(sizes).values.ravel()
        for name, each in block.coords.variables.items()
        if set(each.dims) <= set(sizes)
    }
    try:
        model, axes = _model_in(block.attrs), json.loads(block.attrs.get("axes", "{}"))
        if lost := [name for names in axes.values() for name in names if name not in swept]:
            raise ValueError(f"the cube has lost its coordinate {lost[0]}")
        fixed = json.loads(block.attrs["parameters"])
        return reproduction_of(model, fixed | swept)
    except ValueError as why:
        return np.array(math.nan), np.array(str(why), object)


def _model_in(attrs: Mapping[Any, Any]) -> Model | Declaration:
    if "space" in (declaration := declaration_in(attrs)):
        raise ValueError(IN_SPACE)
    if declaration:
        return _parsed(attrs["definition"])
    if attrs.get("model") not in BUILT_IN or "code_hash" in attrs:  # a plug-in may take any name
        raise ValueError(NO_FORMULA)
    return find_model(attrs["model"])


@lru_cache(maxsize=8)
def _parsed(definition: str) -> Declaration:
    return parse_declaration(json.loads(definition)["model"])


def reproduction_table(result: xr.Dataset, rows: list[Row]) -> Table:
    """Empty for a model that nobody would expect one of."""
    title, declaration = "Derived from the model", declaration_in(result.attrs)
    if _REASON not in result or all(row[_REASON] == NO_FORMULA for row in rows):
        return Table(title, {}, {})
    reasons = [
        f"no reproduction number: {row[_REASON]}" if math.isnan(row[_NAME]) else row[_REASON]
        for row in rows
    ]
    if not (figures := filled({_NAME: estimates(rows, _NAME)})):
        said = [reason for reason in dict.fromkeys(reasons) if not reason.endswith(SKIPPED)]
        return Table(title, {}, {}, [f"{reason}." for reason in said or reasons[:1]])
    marks, notes = footnotes(reasons)
    if "changes" in result.attrs:
        notes.append(f"{_NAME} is that before any change.")
    if "group" in result.coords and declaration.get("groups"):
        notes.append(f"{_NAME} is that of all groups together.")
    if declaration and declaration.get("method", "binomial") == "binomial":
        notes.append('It is of the rates. Steps of method = "binomial" raise it in the runs.')
    return without_repeats(Table(title, labels_of(result, rows), figures | marks, notes), result)
