"""The goal of [observe] tables: series of reports, with the way in which each comes about."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from episweep.analysis.calibration.abc import Blocks
from episweep.analysis.calibration.losses import Loss, r_squared
from episweep.analysis.calibration.noise import reported
from episweep.analysis.readers.cases.cadence import Cadence
from episweep.analysis.readers.cases.series import plain
from episweep.errors import EpisweepError, RunFailed
from episweep.kernels.filtering.observer import Observer, curve_of
from episweep.kernels.filtering.series import DISPERSION_KEYS, UNALIGNED, Drift, Series
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.fits.abc import Simulator, by_abc
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.diagnostics import correlated_residuals, poor_match
from episweep.sweeps.fits.goals.drift import courses_of, followed_by, with_drift
from episweep.sweeps.fits.intervals import Intervals, evenly, rows_of
from episweep.sweeps.fits.particle_mcmc import by_mcmc, log_mean
from episweep.sweeps.fits.problem import Candidate, Candidates, Goal, Problem, Score, Validation
from episweep.tracking.cubes.layout import digest
from episweep.tracking.fits.checkpoint import FAULT, Part

_TRIAL_PARTICLES = 512
_RIVALS = 4  # the best trials, which are set against the posterior
_REPEATS, _TRAJECTORIES, _DRAWS = 20, 50, 4000  # for the fitted curve and its band
_COURSES = 2  # from each run of the filter, whose particles share most of their past
_NUMBERS = {
    "fraction": Parameter(float, 1, "share that is reported", low=0, high=1),
    "size": Parameter(float, 10, "size of the negative binomial", above=0, high=1e9),
    "sd": Parameter(float, 1, "standard deviation of a report", above=0),
    "delay_mean": Parameter(float, 0, "mean delay of a report", low=0),
    "delay_sd": Parameter(float, 0, "standard deviation of that delay", low=0),
}


@dataclass(frozen=True)
class ObservedGoal(Goal):
    series: tuple[Series, ...]
    has_likelihood: bool
    particles: int | None
    alignment: Mapping[str, Any]
    """The parts of [align] that count as parameters, as the definition gives them."""
    is_filtered: bool
    drift: Drift | None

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
    def effort(self) -> dict[str, Any]:
        """A posterior that passed a laxer test of convergence is sampled again."""
        return {"convergence": "ranks and tails"} if self.has_likelihood else {}

    @property
    def has_courses(self) -> bool:
        return self.drift is not None

    @property
    def provenance(self) -> dict[str, Any]:
        """The data themselves, so that a forecast needs no other file."""
        tables: dict[str, dict[str, Any]] = {}
        for s in self.series:
            times = list(map(plain, self.label_of(s.days)))
            tables[s.name] = {"times": times, "values": s.values.tolist()}
            if s.covers is not None:
                words = (
                    w for w in ("missing", "covered") if (self._covers(s, w) == s.covers).all()
                )
                word = next(words, None)
                tables[s.name] |= {"gaps": word} if word else {"covers": s.covers.tolist()}
        return {"observed": json.dumps(tables)}

    def as_stored(self, tables: Mapping[str, Any]) -> "ObservedGoal":
        """With the periods in a fit's `provenance`, on which its posterior rests."""

        def restored(s: Series) -> Series:
            table = tables[s.name]
            covers = self._covers(s, table["gaps"]) if "gaps" in table else table.get("covers")
            return replace(s, covers=None if covers is None else np.array(covers))

        return replace(self, series=tuple(map(restored, self.series)))

    def _covers(self, s: Series, gaps: str) -> np.ndarray:
        """What the stored word for a series' gaps stands for."""
        usual = Cadence.of(self.origin, s.days, s.period, 0).lengths(s.days)
        spans = np.diff(s.days, prepend=s.days[0] - usual[0])
        return spans if gaps == "covered" else np.minimum(spans, usual)

    def time_axis(self, definition: FitFile) -> tuple[float, float]:
        """Of the cube alone: a likelihood runs for as long as it needs."""
        needed = (self.last_day - self.limits["shift"][0]) * self.limits["time_scale"][1]
        if needed <= 0:
            raise EpisweepError("The data and the model do not overlap: lower align.shift.")
        t_max, model = max(definition.t_max or 0, needed), definition.model
        every = definition.record_every or model.record_every
        return math.ceil(t_max) if model.step == 1 else t_max, every

    def with_parameters(self, definition: FitFile) -> FitFile:
        """The alignment, and the tables' numbers under names such as cases_fraction."""
        given = dict(self.alignment)
        added = {
            name: Parameter(float, usual, above=0 if usual else None)
            for name, usual in UNALIGNED.items()
            if name in given
        }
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
                    f'In [observe.{name}]: noise = "{table.noise}" needs {needed}, as a number '
                    "or as { low = ..., high = ... }."
                )
            if own.get("delay_mean") == 0 and own.get("delay_sd"):
                raise EpisweepError(f"In [observe.{name}]: a delay with mean 0 can have no sd.")
            given |= {f"{name}_{key}": value for key, value in own.items()}
        model = (definition := with_drift(definition, self.series)).model
        if taken := added.keys() & model.parameters:
            raise EpisweepError(
                f"{model.name} has a parameter {min(taken)} of its own. Rename one of them."
            )
        model = replace(model, parameters={**model.parameters, **added})
        return definition.model_copy(
            update={"model": model, "parameters": given | definition.parameters}
        )

    def check(self, problem: Problem) -> None:
        problem.require_observations(self._count)

    def scores(self, problem: Problem, sets: Candidates, replicas: int, seed: int) -> list[Score]:
        particles = self.particles or _TRIAL_PARTICLES
        repeats = 1 if self.has_likelihood else replicas
        found, problems = self.observe(problem, sets, seed, particles, repeats, first=None)
        losses = (np.log(repeats) - logsumexp(found["log_likelihood"], axis=1)).tolist()
        return [Score(loss, problem=why) for loss, why in zip(losses, problems, strict=True)]

    def estimate(self, problem: Problem, leaders: list[Candidate]) -> tuple[Candidate, Intervals]:
        observe = partial(self.observe, problem)
        if self.has_likelihood:
            rivals = [each.values for each in leaders[:_RIVALS]]
            return by_mcmc(problem, rivals, observe, self.named, self.is_filtered)
        rng = np.random.default_rng(seed := problem.abc_seed)
        blocks = [Blocks(each.values) for each in self.series]

        def distance(values: dict[str, Any], expected: np.ndarray) -> float:
            values = problem.shared.parameters | values
            parts = zip(self.series, blocks, self.by_series(expected), strict=True)
            return sum(
                b.distance(reported(own, s.noise, s.dispersion(values), rng)) for s, b, own in parts
            )

        def distances(candidates: Candidates, first: int) -> list[Score]:
            found, problems = observe(candidates, seed, first=first, drawn=1)
            rows = zip(candidates, found["expected"][:, 0, 0], problems, strict=True)
            return [Score(problem=why) if why else Score(distance(v, row)) for v, row, why in rows]

        simulator = Simulator(distances, "one outbreak as it would be reported", slack=2)
        return by_abc(problem, simulator, rng)

    def validate(
        self, problem: Problem, best: Candidate, found: Intervals, cube: xr.Dataset
    ) -> Validation:
        """With a filter, the curve is of the outbreaks that the data leave possible."""
        values, is_filtered = problem.shared.parameters | best.values, self.is_filtered
        is_exact = self.has_likelihood and not is_filtered
        repeats = 1 if is_exact else _REPEATS if is_filtered else problem.more_replicas
        particles = max(4 * found.diagnostics.get("particles", 1), 2048)
        seed, drawn = problem.seed_for("cube"), _TRAJECTORIES if is_filtered else 1
        outputs, [failure] = self.observe(
            problem, [best.values], seed, particles, repeats, drawn=drawn
        )
        if failure:
            raise RunFailed(f"The best parameters failed on fresh streams: {failure}")
        logs, expected = outputs["log_likelihood"][0], outputs["expected"][0]
        if not self.has_likelihood:  # the closer half leaves out those that died out
            expected = expected[np.argsort(-logs, kind="stable")[: max(repeats // 2, 1)]]
        rng, parts, warnings = np.random.default_rng(problem.seed_for("band")), [], list[str]()
        for s, own in zip(self.series, self.by_series(np.concatenate(expected)), strict=True):
            means = own.repeat(max(_DRAWS // len(own), 1), axis=0)
            reports = reported(means, s.noise, s.dispersion(values), rng)
            low, high = np.quantile(reports, (0.05, 0.95), axis=0)
            columns = {"observed": s.values, "fitted": own.mean(axis=0), "low": low, "high": high}
            parts.append(xr.Dataset({k: ("day", v) for k, v in columns.items()}, {"day": s.days}))
            if is_exact and not warnings:
                loss: Any = "squared" if s.noise == "normal" else s.noise
                residuals = Loss(loss, s.dispersion(values)).residuals(s.values, own[0])
                warnings = correlated_residuals(residuals, s.values, own[0])
        curve = xr.concat(parts, "series", join="outer")
        curve.coords["series"] = [each.name for each in self.series]
        curve.coords["date"] = "day", np.asarray(self.label_of(curve["day"].values))
        r2 = min(r_squared(each["observed"].values, each["fitted"].values) for each in parts)
        warnings += poor_match(r2, least=0)  # noisy reports have a low R² even under the true model
        height = float(log_mean(logs))
        return Validation(
            self.observer().alignment(values),
            -height,
            warnings,
            r2=math.nan if is_filtered else r2,
            log_likelihood=height if self.has_likelihood else math.nan,
            curve=curve.assign_attrs(match="", band="90% of reports"),
            drift=self._courses(problem, found),
        )

    def _courses(self, problem: Problem, found: Intervals) -> xr.Dataset | None:
        """Of what drifts, over the posterior, from the day by which the model has started."""
        if not self.drift or found.samples is None:
            return None
        drift, rows = (
            followed_by(problem, self.drift),
            rows_of(problem.space, evenly(found.samples)),
        )
        particles = max(found.diagnostics["particles"], _TRIAL_PARTICLES)
        outputs, problems = replace(self, drift=drift).observe(
            problem, rows, problem.seed_for("courses"), particles, drawn=_COURSES
        )
        if any(problems):
            raise RunFailed(f"The drift failed for some of the posterior: {max(problems)}")
        days = drift.days(self.series)
        courses = courses_of(problem, drift, rows, outputs["courses"][:, 0])
        courses.coords.update({"day": days, "date": ("day", np.asarray(self.label_of(days)))})
        return courses.isel(day=days >= self.limits["shift"][1])

    def observe(
        self,
        problem: Problem,
        candidates: Candidates,
        seed: int,
        particles: int = 1,
        repeats: int = 1,
        first: int | np.ndarray | None = 0,
        drawn: int = 0,
    ) -> tuple[Outputs, list[str]]:
        """An `Observer`'s outputs by candidate and repeat, and why a candidate failed, if it did.

        Their streams are numbered on from `first`, or as it lists them. With None they are shared.
        """
        problems, count = list(map(problem.objection, candidates)), len(candidates)
        possible = np.flatnonzero([not each for each in problems])
        if not isinstance(first, np.ndarray):
            first = np.zeros(count, int) if first is None else first + np.arange(count)
        chosen = [candidates[k] for k in possible.tolist()]
        batch = problem.batch(chosen, first[possible], repeats, seed)
        batch = replace(batch, observer=(observer := self.observer(particles, drawn)))

        def compute(wanted: np.ndarray) -> Iterator[Part]:
            assert problem.runner
            for rows, computed in problem.runner(batch[wanted]):
                if (sound := ~computed.failed).any():
                    yield wanted[rows[sound]], {k: v[sound] for k, v in computed.outputs.items()}
                for row, error in computed.errors.items():
                    yield wanted[rows[[row]]], {FAULT: error}

        found = {name: np.zeros((count, repeats, *each)) for name, each in observer.shapes.items()}
        request = candidates, first.tolist(), seed, particles, repeats, drawn, self._count
        for rows, outputs in problem.recorded(request, len(batch), compute):
            if FAULT in outputs:
                problems[possible[rows[0] // repeats]] = outputs.pop(FAULT)
            for name, values in outputs.items():
                found[name][possible[rows // repeats], rows % repeats] = values
        found["log_likelihood"][list(map(bool, problems))] = -np.inf
        return found, problems

    def observer(self, particles: int = 1, drawn: int = 0) -> Observer:
        return Observer(self.series, self.aligned, particles, drawn, self.drift)

    @property
    def last_day(self) -> float:
        return max(each.days[-1] for each in self.series)

    @property
    def _count(self) -> int:
        return sum(len(each.days) for each in self.series)

    def by_series(self, expected: np.ndarray) -> list[np.ndarray]:
        """Splits the last dimension, which runs over the observations of all series."""
        return np.split(expected, np.cumsum([len(s.days) for s in self.series[:-1]], dtype=int), -1)

    def named(self, observation: int) -> str:
        """Such as "cases on 2020-03-08 (412)"."""
        rows = [(s.name, *pair) for s in self.series for pair in zip(s.days, s.values, strict=True)]
        name, day, value = rows[observation]
        place = "on" if self.has_dates else "at"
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
            cadence = Cadence.latest(self.origin, s.days, s.covers)
            days = np.append(s.days, later := cadence.after(s.days[-1], steps))
            covers = None if s.covers is None else np.append(s.covers, cadence.lengths(later))
            values = np.append(s.values, [np.nan] * steps)
            return replace(s, days=days, values=values, covers=covers)

        return replace(self, series=tuple(map(longer, self.series)))
