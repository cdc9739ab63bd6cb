"""Forecasts and backtests from counts alone, of one series or of several regions."""

import json
import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.forecasts.counts import FEWEST, MOST_DAYS, Counts, counts_of
from episweep.analysis.forecasts.model import SEED, VERSION
from episweep.analysis.forecasts.reproduction import Generation
from episweep.analysis.forecasts.results import OWN_NAMES, backtest_counts, forecast_counts
from episweep.analysis.forecasts.scores import REGION, defeats
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.readers.cases.reading import MOST_REGIONS
from episweep.analysis.readers.cases.series import day_numbers, plain
from episweep.analysis.readers.tables import names
from episweep.errors import EpisweepError, for_each, has_no_effect, option
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.running.calculations import Calculation
from episweep.sweeps.running.options import Options
from episweep.tracking.cubes.layout import digest
from episweep.tracking.cubes.provenance import package_versions
from episweep.tracking.fits.checkpoint import Checkpoint
from episweep.tracking.fits.results import FORMAT_VERSION

MODEL = "the built-in drifting model"
_GENERATION_TIME, _GENERATION_SD = (
    Parameter(float, 5, above=0, high=365),
    Parameter(float, 0, low=0),
)
_TIME = "date|day|week|month|time"
_MOST_LAG = 8  # further periods, for a region whose counts end early
_WORTH_ACTORS = 20_000  # periods that are forecast in a backtest; fewer take under half a minute
_MOST_SCORED = 2_000_000  # such periods, each with two sets of quantiles in memory


@dataclass(frozen=True)
class CountsCalculation(Calculation):
    name: str
    regions: Mapping[str, Counts]
    """A single series has the label ""."""
    steps: int
    generation: Generation
    settings: dict[str, Any]
    """Those of the call, as MLflow is to show them."""

    @property
    def stem(self) -> str:
        return f"{self._plain_name}-{self.identity[:12]}"

    @cached_property
    def identity(self) -> str:
        periods = [(each.unit, each.lengths.tolist()) for each in self.regions.values()]
        return digest(self.kind, self.name, VERSION, self._observed, periods, self.settings)

    @property
    def periods(self) -> int:
        """How many it forecasts."""
        origins = (len(c.values) if self.kind == "backtest" else 1 for c in self.regions.values())
        return self.steps * sum(origins)

    def computed(self, options: Options, checkpoint: Checkpoint) -> xr.Dataset:
        job: Any = partial(forecast_counts, generation=self.generation)
        job = backtest_counts if self.kind == "backtest" else job
        lags = self._lags()
        with ExitStack() as stack:
            is_large = len(self.regions) > 1 and self.periods > _WORTH_ACTORS
            if is_large or options.workers or options.address:
                from episweep.sweeps.cluster.actors import Actors

                actors = stack.enter_context(Actors(None, {}, 0, options.limits))
                stack.enter_context(actors.analysing(None))
            jobs = (
                partial(job, c, self.name, self.steps + lags[k]) for k, c in self.regions.items()
            )
            found, *others = results_of(jobs)
        if "" not in self.regions:
            labels = pd.Index(list(self.regions), name=REGION)
            found = xr.concat([found, *others], labels, join="outer")
        notes = defeats(found) if self.kind == "backtest" else []
        if late := [label for label, lag in lags.items() if lag]:
            notes.append(
                f"The counts of {names.listing(late)} end early, so they get further steps."
            )
        records = {"settings": self.settings, "definition": self.settings, "parameters": {}}
        records |= {"observed": {self.name: self._observed}, "versions": package_versions()}
        return found.assign_attrs(
            {key: json.dumps(value) for key, value in records.items()},
            notes=json.dumps(notes),
            format_version=FORMAT_VERSION,
            kind=self.kind,
            name=self._plain_name,
            model=MODEL,
            kernel_version=str(VERSION),
            seed=SEED,
            identity=self.identity,
        )

    def _lags(self) -> dict[str, int]:
        """The periods by which each region is behind the latest."""
        if self.kind == "backtest":
            return dict.fromkeys(self.regions, 0)
        ends = {
            k: day_numbers(pd.Index(c.label_of(c.ends[-1:])))[0] for k, c in self.regions.items()
        }
        latest = max(ends.values())
        return {
            label: min(round((latest - ends[label]) / each.lengths[-1]), _MOST_LAG)
            for label, each in self.regions.items()
        }

    @property
    def _plain_name(self) -> str:
        """For a file and an experiment."""
        return re.sub(r"[^\w-]+", "_", self.name)[:50].strip("_-") or "cases"

    @cached_property
    def _observed(self) -> dict[str, Any]:
        found = {
            label: {"times": list(map(plain, c.label_of(c.ends))), "values": c.values.tolist()}
            for label, c in self.regions.items()
        }
        return found.get("", found)


def plan_from_counts(
    given: Any,
    steps: int,
    backtest: bool | int,
    per: str | None,
    gaps: Any,
    generation_time: float | None,
    generation_sd: float | None,
) -> CountsCalculation:
    if not isinstance(backtest, bool | np.bool_):
        raise EpisweepError("A backtest of cases scores every date, so give backtest=True.")
    per = per and Parameter(str, "week", choices=("week",)).parse("per", per)
    gaps = gaps and Parameter(str, "missing", choices=("covered", "missing")).parse("gaps", gaps)
    if backtest and not (generation_time is None and generation_sd is None):
        keyword = "generation_sd" if generation_time is None else "generation_time"
        has_no_effect(keyword, "it only serves R(t), which a backtest lacks")
    generation = _generation(generation_time, generation_sd)
    name, regions = _counts_in(given, bool(per), gaps)
    if len({each.has_dates for each in regions.values()}) > 1:
        raise EpisweepError("Some regions have dates and some have none. Give all alike.")
    for counts in regions.values():
        if (counts.ends[-1] + steps * counts.lengths[-1]) * counts.unit > MOST_DAYS:
            raise EpisweepError(f"The counts and their forecast span over {MOST_DAYS:,} days.")
        if backtest and (counts.values[:-1] >= 0).sum() < FEWEST:
            raise EpisweepError(f"A backtest needs more than {FEWEST} counts of each series.")
    settings: dict[str, Any] = {"steps": steps, "per": per or ""}
    if not backtest:
        settings |= {"generation_time": generation.mean, "generation_sd": generation.sd}
    kind = "backtest" if backtest else "forecast"
    planned = CountsCalculation(kind, name, regions, steps, generation, settings)
    if planned.periods > _MOST_SCORED:
        raise EpisweepError(
            f"This backtest has {planned.periods:,} forecasts; the limit is {_MOST_SCORED:,}. "
            f"Lower {option('steps')}, or take fewer regions or dates."
        )
    return planned


def _generation(mean: float | None, sd: float | None) -> Generation:
    days = _GENERATION_TIME.parse(
        "generation_time", _GENERATION_TIME.default if mean is None else mean
    )
    return Generation(days, days / 2 if sd is None else _GENERATION_SD.parse("generation_sd", sd))


def _counts_in(given: Any, per_week: bool, gaps: Any) -> tuple[str, dict[str, Counts]]:
    """The name of the series, and its counts by region."""
    if not isinstance(given, Mapping | pd.DataFrame):
        name = _variable_name({getattr(given, "name", None)})
        return name, {"": counts_of(given, name, per_week, gaps)}
    labels = list(map(str, given.keys()))
    if not 0 < len(labels) <= MOST_REGIONS or len(set(labels) - {""}) < len(labels):
        raise EpisweepError(f"Give 1 to {MOST_REGIONS:,} regions, each with a label of its own.")
    is_table = isinstance(given, pd.DataFrame)
    if times := [each for each in labels if is_table and re.fullmatch(_TIME, each, re.IGNORECASE)]:
        raise EpisweepError(
            f"Each column of a table is a region, and {times[0]!r} is a time. Make it the index, "
            f"with .set_index({times[0]!r})."
        )
    series = [each for _, each in given.items()]
    own = {getattr(each, "name", None) for each in series}
    name, by_label = _variable_name(own - set(given.keys())), dict(zip(labels, series, strict=True))
    return name, for_each(labels, lambda label: counts_of(by_label[label], name, per_week, gaps))


def _variable_name(given: set[Any]) -> str:
    """The one name that all series have, as netCDF can store it."""
    [name] = given if len(given) == 1 else [None]
    name = re.sub(r"[/\x00-\x1f]", "_", "" if name is None else str(name)).strip(". ") or "cases"
    return f"{name}_cases" if name in OWN_NAMES else name
