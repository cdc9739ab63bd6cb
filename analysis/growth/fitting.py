"""`growth` and its result: ranks the growth curves, fits one, and says what the data leave open."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from episweep.analysis.calibration.profile import Profile
from episweep.analysis.growth.curves import LAWS, POSITIVE, CurveFit, forecast, forecast_intervals
from episweep.analysis.growth.series import (
    day_text,
    days_since,
    earlier_start,
    origin_of,
    running_total,
)
from episweep.analysis.readers.cases.reading import Day
from episweep.analysis.readers.cases.series import Label
from episweep.errors import EpisweepError, unknown, warn

Intervals = dict[str, tuple[float, float]]
Days: TypeAlias = Sequence[Day] | np.ndarray | pd.Index

_METHODS = ("linear", "log")
_SPARE = 3  # observations beyond the parameters, from which to judge the noise
_CLEAR_LEAD = 4  # in AIC
_NEARLY_OVER = 0.95  # of K
_LARGE_START = 2  # times the next rises; a first count that high is of more than one period


@dataclass(frozen=True)
class Growth:
    """A fitted growth curve, as `growth` returns it.

    Attributes
    ----------
    curve, formula : str
        The curve's name, and its equation.
    method : {"linear", "log"}
        The scale of the least squares and of `r2`.
    origin : pandas.Timestamp or float
        The day on which t = 0.
    parameters, intervals : dict
        Each parameter's estimate, and its 95% interval. Where the data do not identify one, the
        estimate is NaN and the interval is open.
    r2, aic : float
        R² on the running total, and the AIC on the daily increments.
    ranking : dict
        Each curve's AIC, best first.
    notes : list of str
        How it was fitted, and what the data leave open.
    observed : pandas.Series
        The running total that was fitted, by the last day of each period.

    Examples
    --------
    >>> fit = episweep.growth([3, 7, 17, 44, 103, 228, 422, 648, 823, 925, 969, 989])
    >>> fit.formula, round(fit.parameters["K"], -1), round(fit.r2, 3)
    ('K / (1 + exp(-r (t - t0)))', 1000.0, 1.0)
    """

    curve: str
    formula: str
    method: str
    origin: Label
    parameters: dict[str, float]
    intervals: Intervals
    r2: float
    aic: float
    ranking: dict[str, float]
    notes: list[str]
    _fit: CurveFit = field(repr=False, compare=False)

    @property
    def observed(self) -> pd.Series:
        """The running total on the days that were fitted."""
        t, dated = self._fit.t, isinstance(self.origin, pd.Timestamp)
        days = self.origin + (t.astype("timedelta64[D]") if dated else t)
        return pd.Series(self._fit.counts, index=days)

    @overload
    def predict(self, days: Day) -> float: ...
    @overload
    def predict(self, days: Days | None = None) -> pd.Series: ...
    def predict(self, days: Any = None) -> Any:
        """The fitted running total on a day, or on several.

        Parameters
        ----------
        days : date, number or a list of them, optional
            Dates or day numbers, as the cases had. By default, the days that were fitted.

        Returns
        -------
        float or pandas.Series
            A number for one day, and a Series for several.

        Examples
        --------
        >>> round(episweep.growth([10, 20, 40, 80, 160, 320], "exponential").predict(6))
        640
        """
        days = self.observed.index if days is None else days
        t = days_since(self.origin, days if np.ndim(days) else [days])
        open_ended = [name for name, value in self.parameters.items() if math.isnan(value)]
        if open_ended and (t > self._fit.t[-1]).any():
            warn(f"{open_ended[0]} is not identified, so the data do not fix the curve's future.")
        counts = self._fit.curve(self._fit.best, t)
        return pd.Series(counts, index=days) if np.ndim(days) else float(counts[0])

    def slowdown(self, threshold: float) -> tuple[int, float]:
        """When a logistic's daily rise, past its peak, is down to a threshold.

        Parameters
        ----------
        threshold : float
            New cases a day.

        Returns
        -------
        days : int
            The days after the last observation.
        count : float
            The fitted running total on that day.

        Examples
        --------
        >>> fit = episweep.growth([3, 7, 17, 44, 103, 228, 422, 648, 823, 925, 969, 989])
        >>> fit.slowdown(2)
        (3, 1002.3...)
        """
        self._check_forecast(threshold)
        return forecast(self._fit, self._fit.best, threshold)

    def slowdown_intervals(
        self, threshold: float
    ) -> tuple[tuple[float, float], tuple[float, float]]:
        """The 95% intervals of the two numbers that `slowdown` gives.

        Parameters
        ----------
        threshold : float
            New cases a day.

        Returns
        -------
        days, count : tuple of float
            Each as (low, high). The upper bounds are infinite if the data set none.

        Examples
        --------
        >>> fit = episweep.growth([3, 7, 17, 44, 103, 228, 422, 648, 823, 925, 969, 989])
        >>> fit.slowdown_intervals(2)[0]
        (3, 3)
        """
        self._check_forecast(threshold)
        return forecast_intervals(self._fit, threshold)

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


def growth(
    cases: pd.Series | ArrayLike,
    curve: str | None = None,
    *,
    offset: bool = False,
    origin: Day | None = None,
    method: str = "linear",
    daily: bool = False,
) -> Growth:
    """Fit a growth curve to a running total of cases, by least squares, with 95% intervals.

    Parameters
    ----------
    cases : pandas.Series or list
        Indexed by dates or day numbers. A list counts its days from 0.
    curve : {"logistic", "exponential", "power-law"}, optional
        By default the one that ranks first, or the logistic if the outbreak is over.
    offset : bool
        Add a constant to the curve.
    origin : date or number, optional
        The day on which t = 0. By default the day before the first case, or day number 0. A power
        law of a running total keeps the origin that it has without `start`.
    method : {"linear", "log"}
        The scale of the least squares.
    daily : bool
        The cases are new cases, and are added up first.

    Returns
    -------
    Growth
        The estimates with their intervals, and the ranking of the curves.

    Examples
    --------
    >>> fit = episweep.growth([3, 7, 17, 44, 103, 228, 422, 648, 823, 925, 969, 989])
    >>> fit.curve, round(fit.parameters["r"], 1)
    ('logistic', 0.9)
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
    earlier = earlier_start(cases, totals)
    # Counts that were added up from a later start, or stand on an offset, are an outbreak anew.
    is_whole = not (daily or offset) and getattr(cases, "attrs", {}).get("kind") == "cumulative"
    origins, fits = {}, {}
    for name, law in LAWS.items():
        try:
            if len(totals) < needed[name]:
                raise EpisweepError(f"It needs {needed[name]} observations.")
            origins[name] = origin_of(totals, origin, name, earlier if is_whole else None)
        except EpisweepError as reason:
            if name == (curve or "exponential"):
                raise
            notes.append(f"The {name} curve is not ranked. {reason}")
            continue
        t = days_since(origins[name], totals.index)
        fits[name] = CurveFit(law, t, totals.to_numpy(), bool(offset), method == "log")

    scores = {name: fit.aic() for name, fit in fits.items()}
    ranking = dict(sorted(scores.items(), key=lambda item: item[1]))
    has_ended = "logistic" in fits and not curve and fits["logistic"].is_over
    curve = curve or ("logistic" if has_ended else next(iter(ranking)))
    fit = fits[curve]
    found = fit.profile()
    intervals, unidentified = _intervals(fit, found)
    parameters = {
        name: math.nan if _is_open(name, intervals) else float(value)
        for name, value in zip(fit.names, fit.values(fit.best), strict=True)
    }
    since = day_text(origins[curve])
    how = f"Fitted by least squares on the {method} scale, with t in days since {since}."
    cautions = [*unidentified, *_extrapolation(parameters, fit), *_rivals(curve, ranking)]
    if curve == "power-law" and origin is None:
        cautions += _late_clock(totals, origins[curve], earlier)
    return Growth(
        curve=curve,
        formula=f"{fit.law.formula} + offset" if offset else fit.law.formula,
        method=method,
        origin=origins[curve],
        parameters=parameters,
        intervals=intervals,
        r2=fit.r2,
        aic=ranking[curve],
        ranking=ranking,
        notes=[how, *cautions, found.noise, *notes],
        _fit=fit,
    )


def _intervals(fit: CurveFit, found: Profile) -> tuple[Intervals, list[str]]:
    """The intervals, open where the data set no limit, and a note on those."""
    floors = [0 if name in POSITIVE else -math.inf for name in fit.names]
    lows = np.where(found.low > 0, fit.values(found.low), floors)
    highs = np.where(found.high < 1, fit.values(found.high), math.inf)
    if lows[1] == 0 and not fit.is_over:
        # As the rate nears zero the amplitude and offset run away, held only by its search range.
        highs[0], lows[len(fit.law.names) :] = math.inf, -math.inf
    unbent = "t0" in fit.names and highs[2] > fit.t[-1] and not fit.is_over
    if unbent:
        # Any upper limit would come from the logistic's symmetry, not from something observed.
        highs[[0, 2]] = math.inf
    intervals = {
        name: (float(low), float(high))
        for name, low, high in zip(fit.names, lows, highs, strict=True)
    }
    notes = []
    for name in intervals:
        if _is_open(name, intervals):
            is_unbent = unbent and name in ("K", "t0")
            lack = "show that the curve has bent yet" if is_unbent else "bound it on both sides"
            notes.append(f"{name} is not identified: the data do not {lack}.")
    return intervals, notes


def _is_open(name: str, intervals: Intervals) -> bool:
    low, high = intervals[name]
    return math.isinf(high - low) or (name in POSITIVE and low == 0)


def _extrapolation(parameters: dict[str, float], fit: CurveFit) -> list[str]:
    if math.isnan(parameters.get("K", math.nan)):
        return []
    reached = fit.law.shape(fit.t[-1], *fit.values(fit.best)[1:3])
    note = (
        f"The curve has reached {reached:.0%} of K. The rest assumes that new cases fall as fast "
        "as they rose; where they fall more slowly, K and the slowdown come out too low."
    )
    return [note] if reached < _NEARLY_OVER else []


def _late_clock(totals: pd.Series, origin: Label, earlier: Label | None) -> list[str]:
    """A power law's exponent is too low if its time starts after the outbreak did."""
    if earlier is not None and earlier >= origin:
        return []
    if earlier is not None:
        sign = f"The file has cases from {day_text(earlier)} on, before t = 0"
    elif totals.iloc[0] > _LARGE_START * max(totals.diff().iloc[1:4].mean(), 1):
        sign = f"The series begins with {totals.iloc[0]:,.6g} cases, so they began before t = 0"
    else:
        return []
    return [f"{sign}. nu depends on that day: set it with origin= (--origin)."]


def _rivals(curve: str, ranking: dict[str, float]) -> list[str]:
    rival = next((name for name in ranking if name != curve), None)
    if rival is None or ranking[rival] > ranking[curve] + _CLEAR_LEAD:
        return []
    if ranking[rival] < ranking[curve] - _CLEAR_LEAD:
        return [f"The {rival} curve fits clearly better. The intervals assume the {curve} curve."]
    return [f"The data do not tell the {curve} curve from the {rival} curve."]
