"""What a figure calls its parameters, quantities and points, from what their model declares."""

import json
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import Fit
from episweep.analysis.indexing.declarations import parameters_in
from episweep.analysis.indexing.groups import GROUP, is_apart
from episweep.analysis.indexing.selection import definition_of, unused_at
from episweep.analysis.indexing.status import Status
from episweep.analysis.plots.text import USUAL_DIGITS, plain, value_texts
from episweep.analysis.registry import declared
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.compartments.declaration import suffix_of
from episweep.kernels.interface.model import BY_GROUP, SIRC
from episweep.kernels.interface.points import REPEAT

Source = xr.Dataset | Fit

_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa mu nu xi rho sigma tau phi psi omega"
_LONGEST_SYMBOL = 2
# In characters. A longer meaning explains, and does not name; that of a choice lists its values.
_LONGEST_MEANING, _LONGEST_OF_A_CHOICE = 90, 36
_STORED_DIGITS = 12


def symbol(name: object) -> str:
    if name in _GREEK.split():
        return unicodedata.lookup(f"GREEK SMALL LETTER {name}")
    return "R₀" if name == "R0" else plain(name)


def parameter_label(name: str, source: Source) -> str:
    """For an axis, such as "recovery rate, γ (per day)"."""
    return _with_unit(parameter_name(name, source), _parameter(name, source)[-1])


def parameter_name(name: str, source: Source) -> str:
    """Its meaning and its symbol, or else its own name."""
    own, meaning, sign, _ = _parameter(name, source)
    return ", ".join(filter(None, [meaning, sign])) or _in_words(own)


def _parameter(name: str, source: Source) -> tuple[str, str, str, str]:
    """Its own name, and its meaning, symbol and unit, as far as it has them."""
    own = name.removesuffix("_parameter")  # a result renames one that is called like a quantity
    coords = source.coords.variables if isinstance(source, xr.Dataset) else {}
    held = next((coords[n] for n in (f"{own}_parameter", own) if n in coords), None)
    attrs = held.attrs if held is not None and held.attrs else parameters_in(source.attrs).get(own)
    meaning, sign = _meaning_and_sign(own, attrs := attrs or {})
    is_choice = held is not None and held.dtype.kind not in "if"
    if meaning == own or len(meaning) > (_LONGEST_OF_A_CHOICE if is_choice else _LONGEST_MEANING):
        meaning = ""
    alike = [n for n in coords if _meaning_and_sign(str(n), coords[n].attrs)[0] == meaning]
    has_sign = len(sign) <= _LONGEST_SYMBOL or (meaning and alike[1:])
    return own, plain(meaning), sign if has_sign else "", attrs.get("unit", "")


def _meaning_and_sign(name: str, attrs: Mapping[Any, Any]) -> tuple[str, str]:
    """Without what follows a colon or a semicolon, unless that is a group or the meaning itself."""
    meaning, _, more = attrs.get("long_name", "").partition(";")[0].partition(": ")
    if more and name.endswith(f"_{suffix_of(more)}"):
        return f"{symbol(meaning) if meaning in _GREEK.split() else meaning} of {more}", plain(name)
    if more and len(meaning) <= _LONGEST_SYMBOL:  # as in "λ: people whom one meets"
        return more, plain(meaning)
    return meaning, symbol(name)


def _in_words(name: str) -> str:
    return plain(re.sub(r"(?<=[^\W_])_(?=[^\W_])", " ", name))


def _is_spelled_out(name: str) -> bool:
    """Whether a legend gives its meaning with each value, as for lockdown_start."""
    return "_" in name.removesuffix("_parameter")


def explanation(name: str, source: Source) -> str:
    """What the title of a legend says of a parameter, beyond what its entries do."""
    own, meaning, _, unit = _parameter(name, source)
    if _is_spelled_out(name) or not (meaning or unit):
        return ""
    return _with_unit(f"{symbol(own)}: {meaning}" if meaning else symbol(own), unit)


def assignment(name: str, text: str, source: Source | None) -> str:
    """Such as "β = 0.3", or "start of lockdown = 20 days"."""
    if source is None or not _is_spelled_out(name):
        return f"{symbol(name.removesuffix('_parameter'))} = {text.lstrip()}"
    unit = plain(_parameter(name, source)[-1])
    return f"{parameter_name(name, source)} = {text.lstrip()} {unit}".rstrip()


def assignments(values: Mapping[Any, Any], source: Source | None = None) -> str:
    """Those of a source's point have all their digits, since no other is there to tell it from."""
    digits = USUAL_DIGITS if source is None else _STORED_DIGITS
    texts = {name: value_texts([each], digits)[each] for name, each in values.items()}
    return ", ".join(assignment(str(name), text, source) for name, text in texts.items())


def selection_of(result: Source) -> str:
    """The swept parameters that have just one value here, and a single group or replica."""
    if not isinstance(result, xr.Dataset):
        return ""
    definition = definition_of(result)
    names = [name for each in json.loads(result.attrs.get("axes", "{}")).values() for name in each]
    names += [str(name) for name, each in result.coords.items() if "long_name" in each.attrs]
    names = [name for name in names if name not in ("time", "replica", REPEAT)]
    names += [SCENARIO, *([GROUP] if is_apart(result) else [])]
    names += ["replica"] if definition.get("replicas", 1) > 1 else []
    held = {name: result.variables[name].values.ravel() for name in names if name in result.coords}
    values = {name: v[:1].tolist()[0] for name, v in held.items() if len(np.unique(v)) == 1}
    unused = unused_at(result.attrs, values)
    return assignments({name: v for name, v in values.items() if name not in unused}, result)


def title_of(result: Source, default: str = "") -> str:
    """Its name, and which of its points and groups it holds."""
    parts = [plain(result.attrs.get("name", default)), selection_of(result)]
    return ", ".join(filter(None, parts))


def shortfall_of(result: Source) -> str:
    """Whether replicas that were asked for are missing from what is drawn."""
    if not isinstance(result, xr.Dataset) or "status" not in result:
        return ""
    status = result["status"].values
    said = {Status.PENDING: "The sweep is unfinished", Status.FAILED: "Some replicas failed"}
    return ". ".join(words for each, words in said.items() if (status == each.value).any())


def quantity_name(name: str, source: xr.Dataset | None = None) -> str:
    if quantity := declared(name):
        return quantity.label or quantity.meaning
    own = name.removeprefix("final_").removesuffix(BY_GROUP)
    attrs = source[name].attrs if source is not None and name in source.data_vars else {}
    meaning = attrs.get("long_name", own).removesuffix(", at the end").replace("->", "→")
    is_declared = meaning not in (own, name, "")
    curve, _, whose = own.partition("_")
    if curve in SIRC and whose and meaning in (own, SIRC[curve]):  # such as C_children
        words = f"{SIRC[curve]} among {plain(whose)}"
    elif name.startswith("final_") or (source is not None and "time" not in source.dims):
        words = plain(meaning) if is_declared and len(meaning) <= _LONGEST_MEANING else _name(own)
    else:
        words = f"{plain(meaning)}, {_name(own)}" if is_declared else _name(own)
    return f"{words} at the end" if name.startswith("final_") else words


def _name(name: str) -> str:
    return symbol(name) if "_" not in name else _in_words(name)


def axis_label(name: str, source: xr.Dataset) -> str:
    """Of a curve, a quantity, a parameter or the time, with the unit that the source gives."""
    if name != "time" and name in source.coords:
        return parameter_label(name, source)
    unit = source[name].attrs.get("unit", "") if name in source.variables else ""
    return _with_unit("t" if name == "time" else quantity_name(name, source), unit)


def _with_unit(text: str, unit: str) -> str:
    return f"{text} ({plain(unit)})" if unit else text
