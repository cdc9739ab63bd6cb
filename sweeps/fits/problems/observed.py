"""The [observe] tables: their series, and their numbers as parameters such as cases_fraction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from episweep.analysis.calibration.alignment import usual_step
from episweep.analysis.readers.cases.series import Label, day_numbers, days_covered, plain
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.filtering.observer import Observer, curve_of, has_filter
from episweep.kernels.filtering.series import DISPERSION_KEYS, UNALIGNED, Series
from episweep.kernels.interface.model import EVENTS, Model, extra_shape
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.definitions.schema import Bounds
from episweep.sweeps.fits.problems.cadence import Cadence
from episweep.sweeps.fits.problems.definition import FitFile, Observe
from episweep.tracking.cubes.layout import digest

MOST_OBSERVATIONS = 10_000  # of all series together
_SURELY_CUMULATIVE = 20  # observations
_NUMBERS = {
    "fraction": Parameter(float, 1, "share that is reported", low=0, high=1),
    "size": Parameter(float, 10, "size of the negative binomial", above=0, high=1e9),
    "sd": Parameter(float, 1, "standard deviation of a report", above=0),
    "delay_mean": Parameter(float, 0, "mean delay of a report", low=0),
    "delay_sd": Parameter(float, 0, "standard deviation of that delay", low=0),
}


@dataclass(frozen=True)
class ObservedGoal:
    series: tuple[Series, ...]
    origin: Label
    """The date or number of the first observation."""
    limits: Mapping[str, tuple[float, float]]
    """Of the alignment."""
    aligned: tuple[str, ...]
    has_likelihood: bool
    particles: int | None

    @property
    def curves(self) -> list[str]:
        return [curve_of(each) for each in self.series]

    @property
    def identity(self) -> dict[str, Any]:
        found: dict[str, Any] = {"particles": self.particles}
        for s in self.series:
            covers = None if s.covers is None else s.covers.tolist()
            found[f"the data of {s.name}"] = digest(s.days.tolist(), s.values.tolist(), covers)
            found[f"observe.{s.name}"] = [s.curve, s.group, s.noise]
        return found | {"the list of series": sorted(each.name for each in self.series)}

    @property
    def last_day(self) -> float:
        return max(each.days[-1] for each in self.series)

    def time_axis(self, definition: FitFile) -> tuple[float, float]:
        """Of the cube alone: a likelihood runs for as long as it needs."""
        needed = (self.last_day - self.limits["shift"][0]) * self.limits["time_scale"][1]
        if needed <= 0:
            raise EpisweepError("The data and the model do not overlap: lower align.shift.")
        t_max, model = max(definition.t_max or 0, needed), definition.model
        every = definition.record_every or model.record_every
        return math.ceil(t_max) if model.step == 1 else t_max, every

    def observer(self, particles: int = 1, drawn: int = 0) -> Observer:
        return Observer(self.series, self.aligned, particles, drawn)

    def label_of(self, days: Any) -> Any:
        """Dates, or the file's own numbers."""
        is_dated = isinstance(self.origin, pd.Timestamp)
        return self.origin + (pd.to_timedelta(days, unit="D") if is_dated else days)

    def cadence(self, series: Series) -> Cadence:
        return Cadence.of(self.origin, series.days, series.period)

    def is_usual(self, series: Series) -> np.ndarray:
        """For each observation, whether it covers no more than one usual interval."""
        usual = self.cadence(series).ending(series.days)
        return np.isclose(usual if series.covers is None else series.covers, usual)

    def named(self, observation: int) -> str:
        """Such as "cases on 2020-03-08 (412)"."""
        rows = [(s.name, *pair) for s in self.series for pair in zip(s.days, s.values, strict=True)]
        name, day, value = rows[observation]
        place = "on" if isinstance(self.origin, pd.Timestamp) else "at"
        return f"{name} {place} {plain(self.label_of(day))} ({value:g})"

    def until(self, day: float) -> "ObservedGoal":
        """With what was known on that day."""

        def cut(s: Series) -> Series:
            known = s.days <= day
            covers = None if s.covers is None else s.covers[known]
            return replace(s, days=s.days[known], values=s.values[known], covers=covers)

        return replace(self, series=tuple(map(cut, self.series)))

    def ahead(self, steps: int) -> "ObservedGoal":
        """With so many observations to come in each series."""

        def longer(s: Series) -> Series:
            days = np.append(s.days, later := self.cadence(s).after(s.days[-1], steps))
            usual = self.cadence(s).ending(later)
            covers = None if s.covers is None else np.append(s.covers, usual)
            return replace(
                s, days=days, values=np.append(s.values, [np.nan] * steps), covers=covers
            )

        return replace(self, series=tuple(map(longer, self.series)))

    def as_tables(self) -> dict[str, Any]:
        """All that [observe] has taken from its files, as JSON can hold it."""

        def gaps(s: Series) -> str:
            return "missing" if self.is_usual(s).all() else "covered"

        return {
            s.name: {
                "times": list(map(plain, self.label_of(s.days))),
                "values": s.values.tolist(),
            }
            | ({} if s.covers is None else {"gaps": gaps(s)})
            for s in self.series
        }


def observed_goal(definition: FitFile, cases: Mapping[str, pd.Series]) -> ObservedGoal:
    assert definition.observe
    if len({isinstance(each.index, pd.DatetimeIndex) for each in cases.values()}) > 1:
        raise EpisweepError("Some observed series have dates and some have none. Give all alike.")
    if (count := sum(map(len, cases.values()))) > MOST_OBSERVATIONS:
        raise EpisweepError(
            f"There are {count:,} observations; the limit is {MOST_OBSERVATIONS:,}."
        )
    first = min(cases.values(), key=lambda each: each.index[0]).index[:1]
    series = []
    for name, table in sorted(definition.observe.items()):
        days = day_numbers(cases[name].index) - day_numbers(first)[0]
        try:
            series.append(_series(definition.model, name, table, cases[name], days))
        except EpisweepError as error:
            raise EpisweepError(f"In [observe.{name}]: {error}") from None
    aligned = _alignment(definition)
    specs = (
        UNALIGNED
        | aligned
        | {k: definition.parameters[k] for k in aligned if k in definition.parameters}
    )
    limits = {name: _ends(name, spec) for name, spec in specs.items()}
    for each in series:
        _doubt_first_rise(definition.model, each, limits["shift"][0])
    is_known = definition.model.deterministic or has_filter(definition.model)
    if definition.particles and not has_filter(definition.model):
        raise EpisweepError(
            f"{definition.model.name} has no particle filter, so leave particles out."
        )
    return ObservedGoal(
        tuple(series), first[0], limits, tuple(aligned), is_known, definition.particles
    )


def _doubt_first_rise(model: Model, series: Series, earliest_shift: float) -> None:
    """A flow's running total is 0 at time 0."""
    is_flow = model.curves[series.curve].startswith(EVENTS)
    if is_flow and series.values[series.days <= earliest_shift].any():
        warn(
            f"{series.name} has reports before the model has started, which it cannot explain. "
            f"Start it earlier, as with align.shift = {series.days[0] - series.period:g}."
        )


def with_numbers(definition: FitFile) -> FitFile:
    """With a model that has the tables' numbers and the alignment as parameters, for parsing."""
    added: dict[str, Parameter] = {}
    given = _alignment(definition)
    for name, usual in UNALIGNED.items():
        added |= (
            {name: Parameter(float, usual, above=0 if usual else None)} if name in given else {}
        )
    for name, table in (definition.observe or {}).items():
        own = table.numbers
        for key in _NUMBERS:
            if key in own or f"{name}_{key}" in definition.parameters:
                if key in DISPERSION_KEYS.values() and key != DISPERSION_KEYS.get(table.noise):
                    raise EpisweepError(
                        f'In [observe.{name}]: noise = "{table.noise}" has no {key}.'
                    )
                added[f"{name}_{key}"] = _NUMBERS[key]
        if (needed := DISPERSION_KEYS.get(table.noise)) and f"{name}_{needed}" not in added:
            raise EpisweepError(
                f'In [observe.{name}]: noise = "{table.noise}" needs {needed}, as a number or as '
                "{ low = ..., high = ... }."
            )
        if own.get("delay_mean") == 0 and own.get("delay_sd"):
            raise EpisweepError(f"In [observe.{name}]: a delay with mean 0 can have no sd.")
        given |= {f"{name}_{key}": value for key, value in own.items()}
    model = definition.model
    for name in added.keys() & model.parameters:
        raise EpisweepError(f"{model.name} has a parameter {name} of its own. Rename one of them.")
    model = replace(model, parameters={**model.parameters, **added})
    return definition.model_copy(
        update={"model": model, "parameters": given | definition.parameters}
    )


def _alignment(definition: FitFile) -> dict[str, Any]:
    """The parts that are given."""
    given = {name: spec for name, spec in definition.align if spec != UNALIGNED[name]}
    for name in (name for name, spec in given.items() if spec == "fit"):
        raise EpisweepError(
            f"With [observe], align.{name} is searched like a parameter. Give it "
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


def _series(model: Model, name: str, table: Observe, cases: pd.Series, days: np.ndarray) -> Series:
    curve = "C" if table.match == "incidence" and "incidence" not in model.curves else table.match
    is_rise = curve != table.match if table.rise is None else table.rise
    known = [each for each in model.curves if not extra_shape(model, each)]
    if curve not in known and curve != table.match:
        raise EpisweepError(
            f'match = "incidence" is the rise of C, which {model.name} lacks. Use rise = true, and '
            f"match one of {', '.join(known)}."
        )
    if curve not in known:
        raise unknown(f"curve of {model.name}", curve, known)
    if curve != table.match and not is_rise:
        raise EpisweepError('match = "incidence" is the rise of C. For its level, match "C".')
    if table.gaps and not is_rise:
        warn(f"{name} is matched with levels, so gaps has no effect. Is rise = true meant?")
    if table.group is not None and not model.groups:
        raise EpisweepError(f"group is given, but {model.name} has no groups.")
    if table.group not in (None, *model.groups):
        raise unknown("group", table.group, model.groups)
    values = cases.to_numpy(float)
    if len(values) < 2:
        raise EpisweepError("A series needs at least two observations.")
    if table.noise != "normal" and (odd := (values < 0) | (values % 1 != 0)).any():
        place = "on" if isinstance(cases.index, pd.DatetimeIndex) else "at time"
        raise EpisweepError(
            f'noise = "{table.noise}" needs whole counts of 0 or more, but the data have '
            f"{values[odd][0]:g} {place} {plain(cases.index[odd][0])}. Mend that value, or use "
            'noise = "normal".'
        )
    is_total = model.curves[curve].startswith(EVENTS) or curve == "C"
    if table.rise is None and is_total and not is_rise and values[-1] < values.max() / 2:
        warn(f"{name} falls, but is matched with the running total {curve}. Is rise = true meant?")
    if is_rise and cases.attrs.get("kind") == "cumulative" and len(cases) >= _SURELY_CUMULATIVE:
        warn(f"{name} looks like a running total, but is matched with rises. Is new = true meant?")
    group = None if table.group is None else list(model.groups).index(table.group)
    period = usual_step(days)
    covers = _covers(name, table, cases, days, period) if is_rise else None
    return Series(name, curve, group, table.noise, days, values, period, covers)


def _covers(
    name: str, table: Observe, cases: pd.Series, days: np.ndarray, period: float
) -> np.ndarray:
    """A count after a gap is either all since the last one, or that of one usual interval."""
    if not table.gaps and (covered := days_covered(cases)) is not None:
        return covered.to_numpy()
    origin = cases.index[0]
    cadence = Cadence.of(origin, days - days[0], period)
    if cadence.months and origin.day == 1:
        warn(f"Each count of {name} is taken for the time up to its date, the first of a month.")
    usual = cadence.ending(days - days[0])
    spans = np.diff(days, prepend=days[0] - usual[0])
    has_blanks = cases.attrs.get("blanks") or (
        table.values is not None and len(table.values) > len(cases)
    )
    gaps = table.gaps or ("covered" if table.rise and not has_blanks else "missing")
    counts, after = cases.to_numpy(), np.flatnonzero(spans[:-1] > 1.5 * period)
    beside = (counts[after - 1] + counts[after + 1]) / 2
    if not table.gaps and beside.sum() > 0:
        seems = (
            "covered"
            if counts[after].sum() > beside @ (1 + spans[after] / period) / 2
            else "missing"
        )
        if seems != gaps:
            warn(
                f'The gaps in {name} are taken as "{gaps}", but the counts after them look like '
                f'"{seems}". Say which with gaps.'
            )
    return spans if gaps == "covered" else np.minimum(spans, usual)
