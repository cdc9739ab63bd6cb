"""What exponents come to in words, above all whether they are a law, and what their names mean."""

import numpy as np
import xarray as xr

from episweep.analysis.exponents.support import UNKNOWN_CLASS, UNKNOWN_DECAY
from episweep.analysis.interface.answers import Answer, Wording
from episweep.analysis.interface.tables import Row

_MU = "the slope of log I against log t within the window, so that I ~ t^μ there"
_NU = "the slope of log C against log t within the window, so that C ~ t^ν there"
_OF_QUANTITIES = {
    ("mu", "μ", "slope μ"): f"{_MU}; I is the mean number of infectious",
    ("nu", "ν", "slope ν"): f"{_NU}; C is the mean number ever infected",
    ("mu_drift",): "how much the local slope of I changes across the window",
    ("nu_drift",): "how much the local slope of C changes across the window",
    ("mu_limit", "μ∞"): "the limit of μ at long times: the number of infectious follows t^μ∞",
    ("nu_limit", "ν∞"): "the limit of ν at long times: the number ever infected follows t^ν∞",
    ("survival_exponent", "δ"): "the exponent of survival: the share of outbreaks alive is ~ t^−δ",
    ("radius_exponent", "ζ"): "the exponent of the radius: an outbreak's radius grows as t^ζ",
    ("decay_exponent", "α"): "the exponent of decay: from a full lattice, I falls as t^−α",
}
TERMS = {name: meaning for names, meaning in _OF_QUANTITIES.items() for name in names} | {
    "window": "the times over which the slopes were fitted",
    "alive": "the share of replicas that still have cases at the end of the window",
    "limits from": "the times from which the limits were extrapolated",
    "limit from": "the times from which the exponent was extrapolated",
    "*": "marks a slope that drifts across its window, and so is a transient",
}
_DYING = 0.02  # δ, above which outbreaks keep dying out
_LEAST_DRIFT = 5e-4
_I, _C = "I is the number of infectious", "C is the number ever infected"
_LIMITS = {
    "mu_limit": (f"in I ~ t^μ∞ at long times, where {_I}", "the exponent μ∞"),
    "nu_limit": (f"in C ~ t^ν∞ at long times, where {_C}", "the exponent ν∞"),
    "decay_exponent": (f"in I ~ t^−α at long times, where {_I}", "the exponent α"),
}
_SLOPES = {
    "mu": (f"in I ~ t^μ, where {_I}", "the slope μ"),
    "nu": (f"in C ~ t^ν, where {_C}", "the slope ν"),
}


def drifts(row: Row, name: str) -> bool:
    """Whether the drift's interval excludes zero, by enough to matter."""
    return row[f"{name}_drift_low"] > _LEAST_DRIFT or row[f"{name}_drift_high"] < -_LEAST_DRIFT


def needs_threshold(row: Row) -> bool:
    """Whether outbreaks keep dying, which a power law allows only right at a threshold."""
    return row["survival_exponent"] > _DYING


def exponents_answer(result: xr.Dataset) -> Answer:
    say = Wording(result)
    limit, slope = (
        next((name for name in names if len(say.known(name))), "") for names in (_LIMITS, _SLOPES)
    )
    if not (limit or slope):
        why = [text.removeprefix("Not estimable: ") for text in say.remarks("reason")[:1]]
        return say.answer("there is no power law", *why)
    with_law = np.union1d(say.known(limit), say.known(slope))
    trust = []
    if without := len(say.asked) - len(with_law):
        trust.append(say.sentence(f"{say.at_some(without)}, there is no power law"))
    clauses = _of_limits(say, limit, len(with_law)) if limit else _of_slopes(say, slope)
    if result.attrs["survivors"]:
        say.trust.append("Each time's mean is over the replicas that are alive at that time.")
    if result.attrs["deterministic"]:
        say.trust.append("The model is deterministic, so there is no sampling error.")
    say.trust += trust
    return say.answer(*clauses)


def _values(say: Wording, name: str) -> str:
    law, subject = (_LIMITS | _SLOPES)[name]
    return f"{law}, {say.across(subject, name)}"


def _of_limits(say: Wording, name: str, with_law: int) -> list[str]:
    places = say.known(name)
    rows, first = list(map(say.row, places)), _values(say, name)
    if len(places) == 1 and name == "mu_limit":
        more = say.equations({"nu_limit": "ν∞", "survival_exponent": "δ"}, places[0])
        first += f", with {more}" if more else ""
    doubted = sum(
        any(d in row["limit_reason"] for d in (UNKNOWN_CLASS, UNKNOWN_DECAY)) for row in rows
    )
    if doubted:
        where = "" if doubted == len(places) else f"{say.at_some(doubted)}, "
        second = f"{where}the exponents fit no known universality class, so this may not be a law"
    elif name == "decay_exponent" or any(map(needs_threshold, rows)):
        second = "the local slope settles as in a law, "
        second += (
            "which holds only right at a threshold"
            if name == "decay_exponent" or all(map(needs_threshold, rows))
            else "though where outbreaks keep dying out, that holds only right at a threshold"
        )
    else:
        second = "the local slope settles, so this is a law as far as these times can show"
    if only_slopes := with_law - len(places):
        second += f"; {say.at_some(only_slopes)} there is only a slope, which may be a transient"
    start, end = min(r["limit_start"] for r in rows), max(r["limit_end"] for r in rows)
    say.trust[:0] = say.remarks("limit_reason", places=places)
    say.trust.append(f"This is extrapolated from the times between t = {start:g} and {end:g}.")
    return [first, second]


def _of_slopes(say: Wording, name: str) -> list[str]:
    places = say.known(name)
    rows, first = list(map(say.row, places)), _values(say, name)
    drifting = sum(drifts(row, name) for row in rows)
    if len(places) == 1:
        first += f", from t = {rows[0]['window_start']:g} to {rows[0]['window_end']:g}"
        second = (
            "the slope drifts within that window, so it is a transient and not a law"
            if drifting
            else "it is not shown to be a law, and may be a transient of that window"
        )
    else:
        second = (
            "none is shown to be a law: each holds for its window of time, and may be a transient"
        )
        if drifting:
            say.trust.append(
                say.sentence(f"{say.at_some(drifting)}, the slope drifts in its window")
            )
    say.trust[:0] = [
        f"No limit at long times was found. {why}"
        for why in say.remarks("limit_reason", places=places)[:1]
    ]
    return [first, second]
