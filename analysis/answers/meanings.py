"""What the names and symbols of a result mean."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from episweep.analysis.answers.models import described_parameters
from episweep.analysis.calibration.result import Fit, R
from episweep.analysis.ensembles.comparison import Comparison
from episweep.analysis.ensembles.point_summary import SIZE_AND_PEAK
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.forecasts.scores import REGION
from episweep.analysis.indexing.declarations import declaration_in
from episweep.analysis.indexing.draws import has_draws
from episweep.analysis.indexing.groups import GROUP, is_apart
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.interface.analysis import Analysis
from episweep.analysis.registry import ANALYSES
from episweep.analysis.scaling.answers import CLASSES
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.model import (
    BY_GROUP,
    EVENTS,
    RADIUS,
    SHARE,
    SIRC,
    STANDARD_SUMMARIES,
)
from episweep.kernels.interface.points import DRAW

_SIGNS = ("±", "✗")
"""These are explained also if they stand within a text that is shown."""
_OF_ALL = {
    "±": "gives the margin of a 95% interval, on either side of the value",
    "-": "marks a value that could not be estimated; a note says why",
    "note": "the numbers of the notes that hold for this row",
    "95% interval": "the range that holds the true value with 95% confidence",
    "replica": "one random run of the model",
    "replicas": "how many random runs of the model an estimate rests on",
    "point": "one combination of the parameters' values",
    SCENARIO: "a named set of changes, such as a lockdown",
    GROUP: "a part of the population, such as an age group",
    DRAW: "one set of parameters from the posterior of a fit",
    "t": "time",
    "t_max": "the time at which every run ends",
    "record_every": "the time between two recorded values",
    "seed": "the number from which all random numbers follow",
    **{name: f"the number who are {meaning}" for name, meaning in SIRC.items()},
    "C": "the number ever infected",
    "E": "the number who are exposed: infected, but not yet infectious",
    **RADIUS,
}
_AS_DIFFERENCE = ". In a table of differences, it is a scenario's value minus the baseline's"
_NO_PARAMETERS = ("point", "replica", GROUP, DRAW)
_OF_DRAWS = {"±": "gives the range that holds 95% of the draws from the posterior"}
_OF_FITS = {
    "Parameter": "a fitted parameter, or a quantity that follows from those",
    "Best": "the value with which the model matches the data best",
    "95% interval": "the values that the data leave plausible, at the level of 95%",
    "not identified": "marks a parameter for which too wide a range of values matches the data",
    "R²": "the share of the data's variance that the fitted curve explains; 1 is a perfect match",
    "loss": "the mismatch between the model and the data, which the fit makes least",
    "log-likelihood": "the logarithm of the chance of the data under the model; more is better",
    "R-hat": "how far the Markov chains disagree: near 1 once they have converged",
    "trial": "one set of parameters that the search tried",
    R: Summary.terms[R],
    "observed": "the data",
    "fitted": "the model's curve with the best values",
}
_WIS = "weighted interval score, the error of a forecast's median and bands; less is better"
_R_NOW = "the reproduction number at that time: how many one case infects. Above 1, cases grow"
_OF_FORECASTS = {
    "time": "the end of the period that is forecast, or the time of the report",
    "date": "the end of a period that has been reported",
    REGION: "the place that the counts are of",
    "series": "what is counted",
    "origin": "the date at which a forecast was made, from the reports until then",
    "quantile": "the chance that the report will be at most this value",
    "median": "the report is as likely to lie above this value as below it",
    **{
        f"{k}% band": f"the range in which the report should fall {k}% of the time"
        for k in (50, 90, 95)
    },
    **dict.fromkeys(("R", "R(t)", R), _R_NOW),
    "generation_time": "the mean time from one infection to the next (days)",
    "generation_sd": "the standard deviation of the time from one infection to the next (days)",
    "steps": "how many periods ahead are forecast",
    "Horizon": "how many periods ahead a forecast was made",
    "Scored": "how many forecasts could be compared with a later report",
    "WIS": f"the {_WIS}",
    "Mean WIS": f"the mean {_WIS}",
    "Baseline's": "the mean WIS of the flat baseline, which expects the last report to repeat",
    "Relative": "the mean WIS over the baseline's: below 1, the forecasts beat the baseline",
    **{
        f"In {k}%": f"the share of reports within the {k}% band; {k}% is ideal"
        for k in (50, 90, 95)
    },
}


def glossary(result: xr.Dataset | Fit, shown: Iterable[str]) -> dict[str, str]:
    """The meaning and unit of each name in `shown`, in that order, for a cube, fit or forecast.

    A name is a table's heading, a quantity, a curve, a parameter or a sign such as ±. One that
    means nothing here is left out. It reads no array.
    """
    shown = list(shown)
    shown += [sign for sign in _SIGNS if any(sign in text for text in shown)]
    estimated: dict[str, str] = {}
    is_compared = isinstance(result, xr.Dataset) and Comparison.applies_to(result)
    if isinstance(result, Fit):
        own, general = (
            _of_model(result.attrs, result.best),
            _OF_FITS | _terms_of([Exponents] if result.exponents else []),
        )
    elif "quantile" in result.dims:
        series = [str(n) for n, each in result.items() if {"time", "quantile"} <= {*each.dims}]
        own = _OF_FORECASTS | dict.fromkeys(series, "the series that is forecast")
        general = _of_model(result.attrs)
    else:
        own, general = _of_cube(result), _of_estimates(result)
        estimated = {n: text for n, text in general.items() if n not in result.data_vars}
    found = {}
    for name in shown:
        meaning = own.get(name) or general.get(name) or _of_compound(name, own) or _OF_ALL.get(name)
        if name in own and name in estimated:  # such as a rate called mu, beside the slope mu
            meaning = f"{meaning}. Among the estimates, it is {estimated[name]}"
        if meaning and is_compared and name in SIZE_AND_PEAK:
            meaning += _AS_DIFFERENCE
        if meaning:
            found[name] = meaning
    return found


def _with_unit(meaning: str, unit: str) -> str:
    is_said = not unit or (unit == SHARE and unit in meaning)
    return meaning if is_said else f"{meaning} ({unit})"


def _of_model(attrs: Mapping[Any, Any], swept: Iterable[Any] = ()) -> dict[str, str]:
    """Of its parameters."""
    declared = described_parameters(attrs)
    names = [*json.loads(attrs.get("parameters", "{}")), *map(str, swept)]
    names = [n for n in names if n != SCENARIO and (n in declared or n not in _NO_PARAMETERS)]
    found = dict.fromkeys(names, "a parameter of the model")
    for name in declared.keys() & found.keys():
        found[name] = _with_unit(declared[name].meaning or found[name], declared[name].unit)
    return found


def _of_cube(cube: xr.Dataset) -> dict[str, str]:
    """Of its parameters, its curves and the summaries that only its model has."""
    found = _of_model(cube.attrs, (name for name in cube.coords if name != "time"))
    compartments = declaration_in(cube.attrs).get("initial", {})
    outputs = declaration_in(cube.attrs).get("outputs", {})
    for name, each in ((str(name), each) for name, each in cube.variables.items()):
        meaning, total = each.attrs.get("long_name", ""), name.removesuffix(BY_GROUP)
        if name in ("status", SCENARIO) or meaning == STANDARD_SUMMARIES.get(name):
            continue
        if name in cube.data_vars and "time" in each.dims:
            if total in _OF_ALL and meaning == (SIRC | {"E": "exposed"}).get(total):
                meaning = _OF_ALL[total]
            elif meaning.startswith(EVENTS):
                meaning = f"the running total of the flow {meaning.removeprefix(EVENTS)}"
            elif total in compartments:
                meaning = f"the number in the compartment {total}"
            elif total in outputs:
                meaning = f"the output {outputs[total]}"
            meaning = (meaning or "a curve of the model") + (", by group" if total != name else "")
            found.setdefault(f"final_{name}", f"{meaning}, at the end of a run")
        elif name in cube.data_vars:
            meaning = meaning or "a result that the model gives for each run"
        if meaning:
            found[name] = _with_unit(meaning, each.attrs.get("unit", ""))
    for group in cube[GROUP].values.ravel() if GROUP in cube.coords else ():
        found[f"final_C_{group}"] = f"the number ever infected in the group {group}, at the end"
    return found


def _terms_of(kinds: Sequence[type[Analysis]]) -> dict[str, str]:
    """As in the registry, an earlier analysis has the last word."""
    found: dict[str, str] = {}
    for kind in reversed(kinds):
        for name, each in kind.quantities.items():
            meaning = _with_unit(each.meaning, each.unit)
            found |= {key: meaning for key in (name, each.symbol) if key}
    for kind in reversed(kinds):
        found |= kind.terms
    return found


def _of_estimates(cube: xr.Dataset) -> dict[str, str]:
    """The words of the analyses that apply to this cube, with the units that it gives them."""
    found = _terms_of([kind for kind in ANALYSES if kind.applies_to(cube)])
    found |= _OF_DRAWS if has_draws(cube) else {}
    time = cube["time"].attrs.get("unit", "") if "time" in cube.coords else ""
    units = dict.fromkeys(("doubling_time", "window", "limits from", "limit from"), time)
    units["growth_rate"] = time and f"per {time.removesuffix('s')}"
    for name in ("final_size", "peak", "peak_time"):
        unit = cube[name].attrs.get("unit", "") if name in cube else ""
        unit = "share of the group" if unit == SHARE and is_apart(cube) else unit
        units |= dict.fromkeys((name, f"major_{name}"), unit)
    units["endemic_level"] = units["peak"]
    found |= {name: _with_unit(found[name], units[name]) for name in units.keys() & found}
    if optimum := definition_of(cube).get("optimum"):
        goal = "minimise" if "minimise" in optimum else "maximise"
        found["objective"] = f"what the search was to {goal}: {optimum[goal]}"
    return found


def _of_compound(name: str, own: Mapping[str, str]) -> str | None:
    """A heading that is built round another name."""
    if name.endswith("_parameter"):  # it is called like one of the estimates
        return own.get(name.removesuffix("_parameter"))
    if name.startswith("threshold of "):
        parameter = name.removeprefix("threshold of ")
        return f"the value of {parameter} that parts outbreaks that die out from those that spread"
    return next((text for each, text in CLASSES.items() if name.startswith(f"{each} in ")), None)
