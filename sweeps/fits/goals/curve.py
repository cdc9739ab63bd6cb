"""The goal of a [data] table: one curve of cases, or each of its waves."""

import json
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.calibration.abc import Blocks, likely_noise, slack_for
from episweep.analysis.calibration.alignment import ANYTHING, Comparison
from episweep.analysis.calibration.losses import Loss, r_squared
from episweep.analysis.calibration.noise import reported
from episweep.analysis.growth.waves import waves
from episweep.analysis.readers.cases.cadence import usual_step
from episweep.analysis.readers.cases.periods import Periods, periods_of_levels, periods_of_rises
from episweep.analysis.readers.cases.series import day_numbers
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.calling import Outputs
from episweep.sweeps.definitions.schema import Bounds
from episweep.sweeps.fits.abc import Simulator, by_abc, mean_of_replicas, winner_of
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.diagnostics import correlated_residuals, poor_match
from episweep.sweeps.fits.goals import series
from episweep.sweeps.fits.intervals import Intervals
from episweep.sweeps.fits.problem import Candidate, Candidates, Goal, Problem, Score, Validation
from episweep.sweeps.fits.profile import by_profile
from episweep.sweeps.fits.space import Dimension, Space
from episweep.tracking.cubes.layout import digest

_TOOK_OFF = 0.2  # of the largest replica's growth
_FINE_TIMES = 1000  # at which a continuous model is recorded when days fall between its times
_BAND = (0.05, 0.95)


@dataclass(frozen=True)
class CurveGoal(Goal):
    cases: pd.Series
    ends: pd.Index
    """The last day of each count's period."""
    comparison: Comparison

    @property
    def curves(self) -> list[str]:
        return [self.comparison.curve_name]

    @property
    def identity(self) -> dict[str, Any]:
        c = self.comparison
        return {
            "the data": digest(c.days.tolist(), c.observed.tolist()),
            **({} if c.covers is None else {"the days of each count": digest(c.covers.tolist())}),
            "match": c.match,
            **({} if c.group is None else {"the group": c.group}),
            "loss": c.loss.name,
            **{f"align.{name}": list(limits) for name, limits in c.limits.items()},
        }

    def time_axis(self, definition: FitFile) -> tuple[float, float]:
        """t_max and record_every: by default just long and fine enough for every observation."""
        model, c = definition.model, self.comparison
        (_, scale), (earliest, latest) = c.limits["time_scale"], c.limits["shift"]
        if c.limits["shift"] == ANYTHING["shift"]:
            earliest = -c.days[-1]
        needed = (c.days[-1] - earliest) * scale
        if needed <= 0:
            raise EpisweepError(
                f"The data and the model do not overlap: with shift = {earliest:g} the model "
                f"starts after the last observation, which is {c.days[-1]:g} days after the first."
            )
        t_max = definition.t_max or (model.t_max if scale == ANYTHING["time_scale"][1] else needed)
        least = (c.days[-1] - latest) * c.limits["time_scale"][0]
        if t_max < least * (1 - 1e-9):
            raise EpisweepError(
                f"t_max = {t_max:g} ends before the data, which reach model time {least:g}. "
                "Raise t_max, or choose the observations with start and end."
            )
        at_own_times = not {"time_scale", "shift"} & set(c.free) and all(
            (((c.days - earliest) * scale / model.record_every).round(9) % 1 == 0).tolist()
        )
        every = model.record_every if at_own_times or model.step else t_max / _FINE_TIMES
        return math.ceil(t_max) if model.step == 1 else t_max, definition.record_every or every

    def check(self, problem: Problem) -> None:
        problem.require_observations(len(self.cases), len(self.comparison.free))

    def has_corrected_loss(self, problem: Problem) -> bool:
        """It matched a mean that held the replicas which died out."""
        return self._is_one_outbreak and problem.replicas > 1

    def alignment_space(self, best: Candidate) -> Space:
        """A part without bounds gets wide ones around its best value."""
        space, span = {}, self.comparison.days[-1]
        for name in self.comparison.free:
            (low, high), value = self.limits[name], best.details[name]
            if (low, high) == ANYTHING[name]:
                is_shift = name == "shift"
                low, high = (value - span, value + span) if is_shift else (value / 100, value * 100)
            space[name] = Dimension(Bounds(low=low, high=high, log=name != "shift"))
        return space

    def scores(self, problem: Problem, sets: Candidates, replicas: int, seed: int) -> list[Score]:
        return problem.simulate(self._score, sets, replicas, seed)

    def estimate(self, problem: Problem, leaders: list[Candidate]) -> tuple[Candidate, Intervals]:
        if problem.model.deterministic:
            return by_profile(problem, self.comparison, leaders)
        leader = winner_of(problem, leaders)
        rng = np.random.default_rng(problem.abc_seed)
        return by_abc(problem, self._simulator(problem, leader, rng), rng)

    def validate(
        self, problem: Problem, best: Candidate, found: Intervals, cube: xr.Dataset
    ) -> Validation:
        c, alignment = self.comparison, best.details
        if not problem.model.deterministic:  # more replicas also fix the alignment better
            (score := self._score(problem.times, cube)).require_finite()
            alignment = score.details
        each = self._predictions(problem.times, cube, alignment)
        fitted = each.mean(axis=0)
        low, high = np.quantile(each, _BAND, axis=0) if found.band is None else found.band
        band = "90% of replicas" if found.band is None else "within the intervals"
        columns = {"observed": c.observed, "fitted": fitted, "low": low, "high": high}
        curve = xr.Dataset(
            {name: ("day", values) for name, values in columns.items()},
            {"day": c.days, "date": ("day", self.ends.to_numpy())},
            {"match": c.match, "band": band, "data": json.dumps(self.cases.attrs, default=str)},
        )
        warnings = poor_match(r2 := r_squared(c.observed, fitted))
        if problem.model.deterministic:
            residuals = c.loss.suited_residuals(c.observed, fitted)
            warnings += correlated_residuals(residuals, c.observed, fitted, c.match == "C")
        reached = (c.days[-1] - alignment["shift"]) * alignment["time_scale"]
        if reached > 1.001 * problem.times[-1] and "ended" in cube and cube["ended"].mean() < 0.95:
            warnings.append(
                f"The data reach model time {reached:.3g}, but the model stopped at t_max = "
                f"{problem.times[-1]:g} with its epidemic still going. Raise t_max."
            )
        return Validation(alignment, c.loss.value(c.observed, fitted), warnings, r2, curve=curve)

    @property
    def _is_one_outbreak(self) -> bool:
        """Whole counts come from an outbreak that took off. Others may be a mean of any runs."""
        return not (self.comparison.observed % 1).any()

    def _matched_in(self, outputs: Any) -> np.ndarray:
        """The replicas' curves, without those that died out unlike the observed outbreak."""
        curves = self.comparison.curves_in(outputs)
        growth = curves.max(axis=1) - curves[:, 0]
        return curves[~(growth < _TOOK_OFF * growth.max())] if self._is_one_outbreak else curves

    def _predictions(self, times: np.ndarray, outputs: Any, alignment: dict) -> np.ndarray:
        curves = self._matched_in(outputs)
        return np.array([self.comparison.predict(times, each, **alignment) for each in curves])

    def _score(self, times: np.ndarray, outputs: Any) -> Score:
        c, mean = self.comparison, self._matched_in(outputs).mean(axis=0)
        if not np.isfinite(mean).all():
            return Score(problem=f"{c.curve_name} is not finite")
        alignment = c.align(times, mean)
        return Score(c.loss.value(c.observed, c.predict(times, mean, **alignment)), alignment)

    def _score_with_predictions(self, times: np.ndarray, outputs: Outputs) -> Score:
        if (score := self._score(times, outputs)).problem:
            return score
        return replace(score, predictions=self._predictions(times, outputs, score.details))

    def _simulator(
        self, problem: Problem, leader: Candidate, rng: np.random.Generator
    ) -> Simulator:
        """The leader's replicas show whether the data are one noisy outbreak, or a mean of many."""
        c = self.comparison
        predict = partial(problem.simulate, self._score_with_predictions)
        [score] = predict([leader.values], problem.more_replicas, problem.seed_for("likeness"))
        score.require_finite()
        assert score.predictions is not None
        each, mean = score.predictions, score.predictions.mean(axis=0)
        is_smooth = np.sum((c.observed - mean) ** 2) < np.sum((each - mean) ** 2, axis=1).min() / 2
        is_one = self._is_one_outbreak and score.details["amplitude"] <= 1.5 and not is_smooth
        replicas = problem.definition.uncertainty.replicas or (1 if is_one else problem.replicas)
        slack = slack_for(c.loss.suited_residuals(c.observed, mean), len(problem.space))
        if replicas > 1:
            return replace(mean_of_replicas(problem, self._score, replicas), slack=slack)

        def counts(values: np.ndarray) -> np.ndarray:
            return np.diff(values, prepend=0) if c.match == "C" else values

        noise, size = likely_noise(counts(c.observed), counts(each), rng)
        blocks = Blocks(counts(c.observed))

        def distance(score: Score) -> Score:
            if score.predictions is None:
                return score
            seen = reported(counts(score.predictions[0]), noise, size, rng)
            # A fitted alignment belongs to its simulation, so no regression may move that sample.
            offsets = None if c.free else blocks.offsets(seen)
            return Score(blocks.distance(seen), score.details, offsets=offsets)

        def distances(sets: Candidates, first: int) -> list[Score]:
            return list(map(distance, predict(sets, 1, problem.abc_seed, first)))

        words = f"one outbreak with {noise} noise" if noise else "one outbreak"
        return Simulator(distances, f"{words} of size {size:g}" if size else words, slack=slack)


def curve_goals(definition: FitFile) -> dict[str, CurveGoal]:
    data = definition.data
    assert data
    cases = series.read_table("data", data, definition.folder)
    if data.match == "C" and cases.attrs.get("kind") != "cumulative":
        warn('match = "C" compares with a running total, but these cases do not look like one.')
    if data.match != "C" and series.looks_cumulative(cases):
        warn(f'These cases look like a running total, but match = "{data.match}". Is "C" meant?')
    if data.match == "incidence":
        periods = periods_of_rises(cases, "the data", data.gaps)
    elif data.gaps:
        raise EpisweepError(f'data.gaps applies to match = "incidence", not to "{data.match}".')
    else:
        periods = periods_of_levels(cases)
    for note in periods.notes:
        warn(note)
    if definition.waves is None:
        return {definition.name: _goal(definition, cases, periods, slice(None))}
    if data.match == "C":
        raise EpisweepError('[waves] needs cases that rise and fall: match = "I" or "incidence".')
    found = waves(cases, **series.checked_options("waves", definition.waves, waves))
    if found.empty:
        raise EpisweepError("Not estimable: these cases have no wave.")
    return {
        f"{definition.name}-wave{number}": _goal(
            definition, cases, periods, cases.index.slice_indexer(start, end)
        )
        for number, start, end in zip(found.index, found["start"], found["end"], strict=True)
    }


def _goal(definition: FitFile, whole: pd.Series, periods: Periods, part: slice) -> CurveGoal:
    assert definition.data
    cases, ends, lengths = whole.iloc[part], periods.ends[part], periods.lengths[part]
    days = day_numbers(ends) - day_numbers(ends)[0]
    observed, loss = cases.to_numpy(float), Loss(definition.loss)
    if np.count_nonzero(observed) < 2 or np.ptp(observed) == 0:
        raise EpisweepError(
            "Not estimable: the data have fewer than two non-zero days, or never change."
        )
    if loss.needs_counts and (observed < 0).any():
        raise EpisweepError(
            f'loss = "{loss.name}" needs counts, but the data have {cases[cases < 0].iloc[0]:g} on '
            f"{str(cases.index[observed < 0][0]).removesuffix(' 00:00:00')}. "
            'Use loss = "squared", or mend that value.'
        )
    align = series.with_time_scale(definition, [cases])
    limits = {name: _limits(name, spec) for name, spec in align.items()}
    group = series.group_number(definition.model, definition.data.group, "data.group")
    match, step = definition.data.match, usual_step(days)
    covers = lengths if match == "incidence" and (lengths != step).any() else None
    comparison = Comparison(days, observed, match, loss, limits, step, covers, group)
    return CurveGoal(cases, ends, comparison, origin=ends[0], limits=limits, doubt=periods.doubt)


def _limits(name: str, spec: Any) -> tuple[float, float]:
    if isinstance(spec, Bounds):
        return spec.low, spec.high
    return ANYTHING[name] if spec == "fit" else (float(spec), float(spec))
