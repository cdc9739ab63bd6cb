"""Reads and checks a fit's [observe] tables, and makes their goal."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from episweep.errors import EpisweepError, warn
from episweep.kernels.filtering.observer import has_filter
from episweep.kernels.filtering.series import UNALIGNED, Series
from episweep.kernels.interface.model import EVENTS, Model
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.definitions.schema import Bounds
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.goals.drift import drift_of
from episweep.sweeps.fits.goals.observations import ObservedGoal
from episweep.sweeps.fits.goals.series import read_table, series_of, with_time_scale

MOST_OBSERVATIONS = 10_000  # of all series together


def observed_goals(definition: FitFile) -> dict[str, ObservedGoal]:
    assert definition.observe
    model = definition.model
    cases = {
        name: read_table(f"observe.{name}", table, definition.folder)
        for name, table in definition.observe.items()
    }
    if len({isinstance(each.index, pd.DatetimeIndex) for each in cases.values()}) > 1:
        raise EpisweepError("Some observed series have dates and some have none. Give all alike.")
    if (count := sum(map(len, cases.values()))) > MOST_OBSERVATIONS:
        raise EpisweepError(
            f"There are {count:,} observations; the limit is {MOST_OBSERVATIONS:,}."
        )
    series, periods = [], []
    for name, table in sorted(definition.observe.items()):
        try:
            one, own = series_of(model, name, table, cases[name])
        except EpisweepError as error:
            raise EpisweepError(f"In [observe.{name}]: {error}") from None
        series.append(one)
        periods.append(own)
    first = min(each.days[0] for each in series)
    series = [replace(each, days=each.days - first) for each in series]
    doubt = max(each.doubt for each in periods)
    if doubt and not all(each.doubt for each in periods):
        warn(doubt)
    aligned = _alignment(definition, with_time_scale(definition, cases.values()))
    among_parameters = {k: v for k, v in definition.parameters.items() if k in aligned}
    specs = UNALIGNED | aligned | among_parameters
    limits = {name: _ends(name, spec) for name, spec in specs.items()}
    for each in series:
        _warn_of_early_reports(model, each, limits["shift"][0])
    drift = drift_of(definition, series, limits["shift"][0])
    is_filtered = has_filter(model, drift)
    if definition.particles and not is_filtered:
        raise EpisweepError(f"{model.name} has no particle filter, so leave particles out.")
    goal = ObservedGoal(
        tuple(series),
        model.deterministic or is_filtered,
        definition.particles,
        aligned,
        is_filtered,
        drift,
        origin=min(each.ends[0] for each in periods),
        limits=limits,
        aligned=tuple(aligned),
        doubt=doubt,
    )
    return {definition.name: goal}


def _warn_of_early_reports(model: Model, series: Series, earliest_shift: float) -> None:
    """A flow's running total is 0 at time 0."""
    is_flow = model.curves[series.curve].startswith(EVENTS)
    if is_flow and series.values[series.days <= earliest_shift].any():
        warn(
            f"{series.name} has reports before the model has started, which it cannot explain. "
            f"Start it earlier, as with align.shift = {series.days[0] - series.period:g}."
        )


def _alignment(definition: FitFile, align: Mapping[str, Any]) -> dict[str, Any]:
    """The parts of the alignment that the definition gives."""
    given = {name: spec for name, spec in align.items() if spec != UNALIGNED[name]}
    if unbounded := [name for name, spec in given.items() if spec == "fit"]:
        raise EpisweepError(
            f"With [observe], align.{unbounded[0]} is searched like a parameter. Give it "
            "{ low = ..., high = ... }."
        )
    own = UNALIGNED.keys() & definition.parameters.keys() - definition.model.parameters.keys()
    given = {name: dict(spec) if isinstance(spec, Bounds) else spec for name, spec in given.items()}
    return {name: UNALIGNED[name] for name in UNALIGNED if name in own} | given


def _ends(name: str, spec: Any) -> tuple[float, float]:
    if isinstance(spec, Mapping):
        spec = [value for key, value in spec.items() if key in ("low", "high", "start", "stop")]
    values = [Parameter(float, 0).parse(name, each) for each in np.ravel(spec).tolist() or [None]]
    return min(values), max(values)
