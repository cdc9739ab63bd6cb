"""What a summary comes to in words, and what its names mean."""

import xarray as xr

from episweep.analysis.ensembles.point_summary import IF_MAJOR, OUTBREAKS, RUNNING, SIZE_AND_PEAK
from episweep.analysis.ensembles.pooling import pooling_note
from episweep.analysis.indexing.declarations import declaration_in
from episweep.analysis.indexing.groups import is_apart
from episweep.analysis.interface.answers import PERCENT, Answer, Wording
from episweep.analysis.interface.tables import has_intervals

TERMS = {
    "major": "the chance of a major outbreak: one that takes off, and does not die out early",
    "final_size": "how many were ever infected by the end of a run",
    "peak": "the most who were infectious at one time",
    "peak_time": "when the peak was first reached",
    "major_final_size": "how many were ever infected, in the major outbreaks alone",
    "major_peak": "the most who were infectious at one time, in the major outbreaks alone",
    "major_peak_time": "when the peak was first reached, in the major outbreaks alone",
    "ended": "the share of outbreaks that were over by the end of a run",
    "growth_rate": "the rate r of early growth, where the number of infectious rises as exp(r·t)",
    "doubling_time": "the time in which the number of infectious doubles, early on",
    "endemic_level": "the mean number of infectious once that is steady, in outbreaks that live on",
    "reproduction_number": "R₀, how many one case infects while all others are susceptible",
}
_SUBJECTS = {
    "major": "the chance of a major outbreak",
    "final_size": "the {mean}final size",
    "peak": "the {mean}peak of the infectious",
    "peak_time": "the {mean}time of the peak",
    "major_final_size": "the mean final size of a major outbreak",
    "major_peak": "the mean peak of a major outbreak",
    "major_peak_time": "the mean time of a major outbreak's peak",
    "growth_rate": "the early growth rate",
    "doubling_time": "the early doubling time",
    "endemic_level": "the endemic level",
    "ended": "the share of outbreaks that ended",
}
_SIZES = ("final_size", "peak", "major_final_size", "major_peak", "endemic_level")
_CUT_SHORT = (*SIZE_AND_PEAK, *IF_MAJOR)
_NO_SAMPLING = "The model is deterministic, so there is no sampling error and no interval."
ONE_REPLICA = "Each number is from a single random run, and has no interval. Raise the replicas."


def summary_answer(result: xr.Dataset, telling: list[str]) -> Answer:
    """Of the first two quantities in `telling`. The result may also be of single runs."""
    say = Wording(result)
    names = [_better_known(say, name) for name in telling]
    names = [name for name in dict.fromkeys(names) if len(say.known(name))]
    if not names:
        return say.answer("nothing can be estimated", *say.remarks("reason")[:1])
    if len(say.asked) == 1 and names[:2] == ["major", "final_size"]:
        # The mean of outbreaks that took off and of those that did not is like neither.
        names[1] = "major_final_size" if len(say.known("major_final_size")) else names[1]
    names = sorted(names, key=lambda name: name != "endemic_level")[:2]
    clauses = [say.across(_subject(result, name), name, _unit(say, name)) for name in names]
    trust = say.remarks("note")
    if "endemic_level" in names:
        trust += say.remarks("endemic_reason", places=say.known("endemic_level"))
    if "single" in result.attrs:
        trust.insert(0, ONE_REPLICA)
    say.trust += [text for name in names for text in say.lacking(name)]
    is_running = [RUNNING in say.columns["note"][k] for k in say.asked if "note" in say.columns]
    if (
        is_running
        and sum(is_running) >= len(say.asked) / 2
        and names[0] in _CUT_SHORT
        and "t_max" in result.attrs
    ):
        clauses[0] = f"up to t_max = {result.attrs['t_max']:g}, {clauses[0]}"
    if declaration_in(result.attrs).get("groups") and not is_apart(result):
        say.trust.append("These numbers are of all groups together, and a single one may differ.")
    say.trust += _basis(say)
    return say.answer(*clauses, trust=trust)


def _better_known(say: Wording, name: str) -> str:
    """That of all outbreaks, if some points lack that of the major ones."""
    of_all = name.removeprefix("major_") if name in IF_MAJOR else name
    return of_all if len(say.known(of_all)) > len(say.known(name)) else name


def _is_standard(result: xr.Dataset, name: str) -> bool:
    """A plug-in may have a `major` of its own."""
    return name != "major" or result[name].attrs.get("long_name") == OUTBREAKS[name].meaning


def _subject(result: xr.Dataset, name: str) -> str:
    is_mean = has_intervals(result) and "single" not in result.attrs
    mean = "mean " if is_mean else ""
    if name in _SUBJECTS and _is_standard(result, name):
        return _SUBJECTS[name].format(mean=mean)
    return f"the {mean}{name}" if is_mean else f"the value of {name}"


def _unit(say: Wording, name: str) -> str:
    if name in ("major", "ended") and _is_standard(say.result, name):
        return PERCENT
    return say.unit(name) or ("cases" if name in _SIZES else "")


def _basis(say: Wording) -> list[str]:
    """What the intervals rest on."""
    result = say.result
    if "pooled" in result.attrs or "single" in result.attrs:
        return pooling_note(result)
    if result.attrs["deterministic"]:
        return [_NO_SAMPLING]
    counts = say.columns["replicas"][say.asked]
    count = f"{counts.min():,}" + (f" to {counts.max():,}" if counts.max() > counts.min() else "")
    each = " at each point" if len(counts) > 1 else ""
    return [
        f"The intervals hold the sampling error of {count} replicas{each}, and not any error of "
        "the model or its parameters."
    ]
