"""Ranks the growth curves, fits one, and says what the data leave open."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from episweep.analysis.calibration.profile import Profile
from episweep.analysis.growth.curves import LAWS, POSITIVE, Problem, forecast, forecast_intervals
from episweep.analysis.growth.series import days_since, origin_of, running_total
from episweep.analysis.readers.cases.series import Label, plain
from episweep.errors import EpisweepError, unknown, warn


@dataclass(frozen=True)
class Growth:
    curve: str
    formula: str
    method: str
    """The scale of the least squares and of `r2`: "linear" or "log"."""
    origin: Label
    """The day on which t = 0."""
    parameters: dict[str, float]
    """NaN where the data do not identify a parameter."""
    intervals: dict[str, tuple[float, float]]
    r2: float
    aic: float
    ranking: dict[str, float]
    """Each curve's AIC on the daily increments, best first."""
    notes: list[str]
    _problem: Problem = field(repr=False, compare=False)

    @property
    def observed(self) -> pd.Series:
        """The cases so far, on the days that were fitted."""
        t, dated = self._problem.t, isinstance(self.origin, pd.Timestamp)
        days = self.origin + (t.astype("timedelta64[D]") if dated else t)
        return pd.Series(self._problem.counts, index=days)

    def predict(self, days: Any = None) -> Any:
        """The fitted count on a day or days, given as the cases were. Default: those fitted."""
        days = self.observed.index if days is None else days
        t = days_since(self.origin, days if np.ndim(days) else [days])
        open_ended = [name for name, value in self.parameters.items() if math.isnan(value)]
        if open_ended and (t > self._problem.t[-1]).any():
            warn(f"{open_ended[0]} is not identified, so the data do not fix the curve's future.")
        counts = self._problem.curve(self._problem.best, t)
        return pd.Series(counts, index=days) if np.ndim(days) else float(counts[0])

    def slowdown(self, threshold: float) -> tuple[int, float]:
        """The days after the last observation until the fitted daily rise, past its peak, is at
        most `threshold`, and the fitted count on that day."""
        self._check_forecast(threshold)
        return forecast(self._problem, self._problem.best, threshold)

    def slowdown_intervals(self, threshold: float) -> tuple[tuple[float, float], ...]:
        """The 95% intervals of the days and of the count that `slowdown` gives."""
        self._check_forecast(threshold)
        return forecast_intervals(self._problem, threshold)

    def _check_forecast(self, threshold: Any) -> None:
        if not isinstance(threshold, Real) or not 0 < float(threshold) < math.inf:
            raise EpisweepError(
                f"The slowdown threshold must be more than 0 cases a day, not {threshold!r}."
            )
        if self.curve != "logistic":
            raise NoForecast(
                f"The slowdown is not estimable: the {self.curve} curve has no peak to pass. "
                'It needs curve="logistic" (--curve logistic).'
            )
        if math.isnan(self.parameters["K"]):
            raise NoForecast(
                "The slowdown is not estimable, because K is not identified. "
                "It needs data from both sides of the peak of the daily rise."
            )


class NoForecast(EpisweepError):
    """The fit stands, but supports no forecast."""


Intervals = dict[str, tuple[float, float]]

_METHODS = ("linear", "log")
_SPARE = 3  # observations beyond the parameters, from which to judge the noise
_CLEAR_LEAD = 4  # in AIC
_NEARLY_OVER = 0.95  # of K


def growth(
    cases: Any,
    curve: str | None = None,
    *,
    offset: bool = False,
    origin: Any = None,
    method: str = "linear",
    daily: bool = False,
) -> Growth:
    """Fit a growth curve to a running total of cases, by least squares, with 95% intervals.

    `cases` is a Series indexed by dates or day numbers, or a list. `curve` is "logistic",
    "exponential" or "power-law"; by default the one that ranks first, or the logistic if the
    outbreak is over. `offset` adds a constant.
    `origin` is the day on which t = 0. `method` is the scale of the least squares, "linear" or
    "log". With `daily`, the cases are new cases, and are added up first.
    """
    if curve not in (None, *LAWS):
        raise unknown("curve", curve, LAWS)
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if offset and method == "log":
        raise EpisweepError('An offset cannot be fitted on the log scale. Use method "linear".')
    totals, notes = running_total(cases, daily)
    if method == "log" and (empty := np.count_nonzero(totals <= 0)):
        notes.append(f"Days without cases ({empty}) have no logarithm, and were left out.")
        totals = totals[totals > 0]

    needed = {name: len(law.names) + bool(offset) + _SPARE for name, law in LAWS.items()}
    if len(totals) < (least := needed[curve] if curve else min(needed.values())):
        raise EpisweepError(
            f"Growth is not estimable from {len(totals)} observations: the curve and its "
            f"uncertainty need at least {least}. Give a longer series."
        )
    origins, problems = {}, {}
    for name, law in LAWS.items():
        try:
            if len(totals) < needed[name]:
                raise EpisweepError(f"It needs {needed[name]} observations.")
            origins[name] = origin_of(totals, origin, name)
        except EpisweepError as reason:
            if name == (curve or "exponential"):
                raise
            notes.append(f"The {name} curve is not ranked. {reason}")
            continue
        t = days_since(origins[name], totals.index)
        problems[name] = Problem(law, t, totals.to_numpy(), bool(offset), method == "log")

    scores = {name: problem.aic() for name, problem in problems.items()}
    ranking = dict(sorted(scores.items(), key=lambda item: item[1]))
    has_ended = "logistic" in problems and not curve and problems["logistic"].is_over
    curve = curve or ("logistic" if has_ended else next(iter(ranking)))
    problem = problems[curve]
    found = problem.profile()
    intervals, doubts = _intervals(problem, found)
    parameters = {
        name: math.nan if _is_open(name, intervals) else float(value)
        for name, value in zip(problem.names, problem.values(problem.best), strict=True)
    }
    how = (
        f"Fitted by least squares on the {method} scale, with t in days since "
        f"{'day ' * isinstance(origins[curve], float)}{plain(origins[curve])}."
    )
    return Growth(
        curve=curve,
        formula=problem.law.formula + " + offset" * problem.offset,
        method=method,
        origin=origins[curve],
        parameters=parameters,
        intervals=intervals,
        r2=problem.r2,
        aic=ranking[curve],
        ranking=ranking,
        notes=[
            how,
            *doubts,
            *_extrapolation(parameters, problem),
            *_rivals(curve, ranking),
            found.noise,
            *notes,
        ],
        _problem=problem,
    )


def _intervals(problem: Problem, found: Profile) -> tuple[Intervals, list[str]]:
    """The intervals, open where the data set no limit, and a note on those."""
    floors = [0 if name in POSITIVE else -math.inf for name in problem.names]
    lows = np.where(found.low > 0, problem.values(found.low), floors)
    highs = np.where(found.high < 1, problem.values(found.high), math.inf)
    if lows[1] == 0 and not problem.is_over:
        # As the rate nears zero the amplitude and offset run away, held only by its search range.
        highs[0], lows[len(problem.law.names) :] = math.inf, -math.inf
    unbent = "t0" in problem.names and highs[2] > problem.t[-1] and not problem.is_over
    if unbent:
        # Any upper limit would come from the logistic's symmetry, not from something observed.
        highs[[0, 2]] = math.inf
    intervals = {
        name: (float(low), float(high))
        for name, low, high in zip(problem.names, lows, highs, strict=True)
    }
    return intervals, [
        f"{name} is not identified: "
        + (
            "the data do not show that the curve has bent yet."
            if unbent and name in ("K", "t0")
            else "the data do not bound it on both sides."
        )
        for name in intervals
        if _is_open(name, intervals)
    ]


def _is_open(name: str, intervals: Intervals) -> bool:
    low, high = intervals[name]
    return math.isinf(high - low) or (name in POSITIVE and low == 0)


def _extrapolation(parameters: dict[str, float], problem: Problem) -> list[str]:
    if math.isnan(parameters.get("K", math.nan)):
        return []
    reached = problem.law.shape(problem.t[-1], *problem.values(problem.best)[1:3])
    note = (
        f"The curve has reached {reached:.0%} of K. The rest assumes that new cases fall as fast "
        "as they rose; where they fall more slowly, K and the slowdown come out too low."
    )
    return [note] if reached < _NEARLY_OVER else []


def _rivals(curve: str, ranking: dict[str, float]) -> list[str]:
    rival = next((name for name in ranking if name != curve), None)
    if rival is None or ranking[rival] > ranking[curve] + _CLEAR_LEAD:
        return []
    if ranking[rival] < ranking[curve] - _CLEAR_LEAD:
        return [f"The {rival} curve fits clearly better. The intervals assume the {curve} curve."]
    return [f"The data do not tell the {curve} curve from the {rival} curve."]
