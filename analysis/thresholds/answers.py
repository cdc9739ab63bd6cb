"""What thresholds come to in words, and what the names in their tables mean."""

import numpy as np
import xarray as xr

from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.interface.answers import Answer, Wording

TERMS = {
    "threshold": "the value of the scanned parameter at which outbreaks begin to spread for ever",
    "spreads": "the side of the threshold on which outbreaks spread",
}
NOT_IN_RANGE, SEVERAL = "no threshold in this range: ", "more than one threshold"
FINITE_SIZE = (
    "a finite-size threshold: the population is too small for long spreading, "
    "so this is where final sizes vary most"
)


def thresholds_answer(result: xr.Dataset) -> Answer:
    say = Wording(result, "scans")
    if not len(places := say.known("threshold")):
        return without_threshold(say)
    is_finite = say.columns["finite_size"][places]
    kind = "finite-size threshold" if is_finite.all() else "threshold"
    first = say.across(f"the {kind} of {result.attrs['parameter']}", "threshold")
    side = "" if is_finite.any() else side_of(say, places)
    exponents = say.equations({n: q.symbol for n, q in LIMITS.items()}, 0) if not say.varied else ""
    if exponents:
        first, side = f"{first}, and {side}" if side else first, f"there, {exponents}"
    trust = [*lacking(say), *say.remarks("reason", places=places)]
    if is_finite.any():
        where = "this is" if is_finite.all() else f"{say.at_some(is_finite.sum())}, it is"
        trust.insert(0, say.sentence(f"{where} {FINITE_SIZE}"))
    if exponents and (why := say.columns["limit_reason"][0]):
        is_cure = why.startswith("raise")
        trust.append(say.sentence(f"some exponents are missing: {why}" if is_cure else why))
    trust += _too_wide(say, places)
    is_fitted = ~is_finite & (say.columns["reason"][places] == "")
    if is_fitted.all() and not result.attrs["deterministic"]:
        say.trust.append(
            f"It rests on {say.columns['replicas'][places].sum():,} replicas. An interval holds "
            "their sampling error, and the bias of following outbreaks for a finite time."
        )
    return say.answer(first, side, trust=trust)


def without_threshold(say: Wording) -> Answer:
    """The commonest reason is part of the answer."""
    name, reasons = say.result.attrs["parameter"], say.columns["reason"]
    has_several = any(SEVERAL in reason for reason in reasons)
    first = f"no {'single ' if has_several else ''}threshold of {name} was found"
    why = [text.replace(NOT_IN_RANGE, "") for text in say.remarks("reason")]
    why = [say.sentence(text.removeprefix(NOT_IN_RANGE.capitalize())) for text in why]
    if all(reason.startswith(NOT_IN_RANGE) for reason in reasons):
        first += " in this range"
    return say.answer(first, *why[:1], trust=why[1:])


def lacking(say: Wording) -> list[str]:
    """Where some scans have a threshold, why the others have none."""
    if not len(places := np.setdiff1d(say.asked, say.known("threshold"))):
        return []
    first = say.sentence(f"{say.at_some(len(places))}, none was found")
    why = say.sentence(f"at {say.point(places[0])}: {say.columns['reason'][places[0]]}")
    return [f"{first} {why}"]


def side_of(say: Wording, places: np.ndarray) -> str:
    """Empty unless all scans agree."""
    sides = set(say.columns["spreads"][places])
    if sides not in ({"above"}, {"below"}):
        return ""
    return f"outbreaks spread {sides.pop()} it"


def _too_wide(say: Wording, places: np.ndarray) -> list[str]:
    target = (definition_of(say.result).get("threshold") or {}).get("half_width", np.inf)
    widths = (say.columns["threshold_high"] - say.columns["threshold_low"])[places]
    if not (count := int((widths / 2 > target).sum())):
        return []
    where = "" if count == len(say.asked) else f"{say.at_some(count)}, "
    return [say.sentence(f"{where}the interval is wider than the ± {target:g} that was asked for")]
