"""The answer of a fit: its values with their units, and how far the data bear them out."""

import math

from episweep.analysis.answers.models import described_parameters
from episweep.analysis.calibration.result import Fit, R, estimates_of, has_interval
from episweep.analysis.interface.answers import Answer, Intervals, listing, number, sentence
from episweep.analysis.interface.estimates import Estimate
from episweep.kernels.interface.parameters import value_text

_MOST_NAMED = 6
# How the notes begin that put a whole fit in doubt. Stored fits have only their text.
_GRAVE = ("There are no intervals", "The model matches poorly", "Neighbouring residuals")


def answer_of_fit(fit: Fit) -> Answer:
    """A value that the data leave open is not given. It needs nothing but the fit."""
    written, declared = Intervals(), described_parameters(fit.attrs)
    names = [name for name in fit.best if name not in fit.unidentified]
    values = []
    for name in names[:_MOST_NAMED]:
        unit = declared[name].unit if name in declared else ""
        where = ", at an end of its range" if name in fit.on_bound else ""
        values.append(f"{name} = {_value(fit, name, written, unit)}{where}")
    if more := len(names[_MOST_NAMED:]):
        values.append(f"{more} more in the table")
    first = f"the best fit of {fit.attrs['model']} has {listing(values)}" if values else ""
    if fit.unidentified:
        first += f"{'; ' if first else ''}the data do not determine {listing(fit.unidentified)}"
    if (is_poor := any(note.startswith(_GRAVE[1]) for note in fit.notes)) and values:
        first += "; but it matches the data poorly"
    elif fit.diagnostics.get("converged") is False:
        first += "; but its Markov chains did not converge"
    second = "" if is_poor else _what_follows(fit, written)
    text = " ".join(sentence(clause) for clause in (first, second) if clause)
    return Answer(text, _trust(fit))


def _value(fit: Fit, name: str, written: Intervals, unit: str) -> str:
    value, ends = estimates_of(fit)[name]
    if name in fit.categorical:
        return value_text(value)
    if isinstance(value, int) and has_interval(ends) and ends[0] < ends[1]:
        return f"{value:,}{f' {unit}' if unit else ''} (95% interval {ends[0]:,g} to {ends[1]:,g})"
    return written(Estimate(value, *ends), unit)


def _what_follows(fit: Fit, written: Intervals) -> str:
    """The reproduction number unless it is among the values, and how well the fit matches."""
    said = []
    is_given = any(
        math.isclose(value, fit.reproduction_number)
        for value in fit.best.values()
        if isinstance(value, float)
    )
    # Without an interval, it would hide that it rests on values that are open.
    is_hidden = fit.unidentified and math.isnan(fit.reproduction_number_low)
    if not (math.isnan(fit.reproduction_number) or is_given or is_hidden):
        before = " before any change" if "changes" in fit.attrs else ""
        is_bare = math.isnan(fit.reproduction_number_low)
        value = f"about {fit.reproduction_number:.2g}" if is_bare else _value(fit, R, written, "")
        said.append(f"a reproduction number of {value}{before}")
    for name, symbol in (("mu", "μ"), ("nu", "ν")):
        if not math.isnan(fit.exponents.get(name, math.nan)):
            slope = Estimate.of(fit.exponents, name)
            said.append(f"the slope {symbol} = {written(slope)}")
    clauses = [f"gives {listing(said)}"] if said else []
    if not math.isnan(fit.r2):
        clauses.append(f"matches the data with R² = {fit.r2:.3f}")
    return f"the fit {', and '.join(clauses)}" if clauses else ""


def _trust(fit: Fit) -> list[str]:
    said = sorted(fit.notes, key=lambda note: not note.startswith(_GRAVE))
    if fit.diagnostics.get("converged") is False:
        said.insert(0, "The Markov chains did not converge, so the values may be far off.")
    if drifting := [name for name in fit.best if fit.drift is not None and name in fit.drift]:
        said.append(
            f"No one value of {listing(drifting)} holds throughout: see its course in time."
        )
    if (scale := 1 if fit.curve is None else fit.curve.attrs.get("time_scale", 1)) != 1:
        said.append(
            f"Rates and times are in the model's own time, of which {number(scale)} units pass in "
            "one of the data."
        )
    if math.isnan(fit.reproduction_number_low) and not math.isnan(fit.reproduction_number):
        said.append("The reproduction number is that of the best values, and has no interval.")
    if fit.diagnostics.get("converged"):
        said.append(f"The Markov chains converged. {fit.explanation}")
    elif fit.explanation:
        said.append(fit.explanation)
    return [*said, "All of this holds only if the model and its fixed parameters are right."]
