"""A series made ready for the built-in model: its periods, its weeks, and its weekdays' shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from episweep.analysis.forecasts.model import Period
from episweep.analysis.readers.cases.cadence import Cadence
from episweep.analysis.readers.cases.dating import unit_named
from episweep.analysis.readers.cases.periods import Gaps, periods_of_rises
from episweep.analysis.readers.cases.series import (
    SURELY_CUMULATIVE,
    Label,
    as_cases,
    day_numbers,
    is_named_total,
    plain,
)
from episweep.common.calendar import DAYS_IN
from episweep.errors import EpisweepError, advice, option, warn

FEWEST, MOST = 3, 10_000  # counts
MOST_DAYS = 40_000  # from the first count to the end of the forecast
_LONGEST_PERIOD, _LARGEST = 31, 1e12
_LONG = 20  # counts; fewer may well be an outbreak that is still growing
_SATURDAY = 5
_WEEKS_KEPT, _ENOUGH = 0.85, 20  # a week's weight a week later; the count that gets half a weight
_LATEST_KEPT, _NO_REPORT = 0.3, 0.1  # a weekday that has fallen silent loses its share sooner
_SURELY_SOME = 10  # cases a day, among which a 0 means that there was no report
_FIRST_WEEKS = 27  # the day until which counts wait for their weekdays' shares
_AS_IF_COUNTED = 1000  # the first value of a series of rates


@dataclass(frozen=True)
class Counts:
    origin: Label
    """The end of the first period."""
    unit: float
    """The days in one unit of `ends` and `lengths`."""
    ends: np.ndarray
    lengths: np.ndarray
    values: np.ndarray
    worth: float = 1
    """The value of one case. It is 1, unless the values are rates."""

    @property
    def has_dates(self) -> bool:
        return isinstance(self.origin, pd.Timestamp)

    def label_of(self, ends: Any) -> Any:
        if self.has_dates:
            return self.origin + pd.to_timedelta(ends, unit="D")
        labels = self.origin + np.asarray(ends)
        return labels if np.any(labels % 1) else labels.astype(int)[()]

    def ahead(self, last: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The ends and lengths of the periods after this count, in the rhythm up to it."""
        cadence = Cadence.latest(self.origin, self.ends[: last + 1], self.lengths[: last + 1])
        ends = cadence.after(self.ends[last], steps)
        return ends, cadence.lengths(ends)

    def period(self, end: float, length: float, last: int) -> Period:
        """With its weekday's share, as it is known at the count `last` or after the first weeks."""
        share = 1.0
        if length < 7 and self._weekday_shares is not None:
            day = min(max(self.ends[last], _FIRST_WEEKS), self.ends[-1])
            share = self._weekday_shares[int(day), int(end) % 7]
        return Period((end - length / 2) * self.unit / 7, length * self.unit * share)

    @cached_property
    def reports(self) -> dict[int, Period]:
        """The counts that the model takes, by index. A day without a report joins the next one."""
        found, silent = {}, []
        rates = pd.Series(self.values.clip(0) / self.worth / self.lengths)
        is_silent = (rates == 0) & (rates.rolling(6, 1).mean().shift() >= _SURELY_SOME)
        for k in range(len(self.values)):
            silent.append(self.period(self.ends[k], self.lengths[k], k))
            if self.values[k] < 0:
                silent = []
            elif not (is_silent.values[k] and self.lengths[k] * self.unit < 7):
                middles, exposures = np.transpose(silent)
                middle = float(np.average(middles, weights=exposures))
                found[k], silent = Period(middle, exposures.sum()), []
        return found

    def looks_ahead(self, last: int) -> bool:
        """Whether the periods up to this count draw on later ones."""
        return self._weekday_shares is not None and self.ends[last] < _FIRST_WEEKS

    def until(self, last: int) -> Self:
        ends, lengths, values = (
            each[: last + 1] for each in (self.ends, self.lengths, self.values)
        )
        return replace(self, ends=ends, lengths=lengths, values=values)

    @cached_property
    def _weekday_shares(self) -> np.ndarray | None:
        """By the day on which they are known, and weekday: reports over their centred weekly mean.

        Weeks count alike, unless they are old or have few cases.
        """
        if self.unit != 1 or self.lengths.min() >= 7 or (np.r_[self.ends, self.lengths] % 1).any():
            return None
        ends, days = self.ends.astype(int), np.arange(int(self.ends[-1]) + 1)
        covering = ends.searchsorted(days)
        rates = (self.values / self.worth / self.lengths)[covering]
        rates[(days <= (ends - self.lengths)[covering]) | (rates < 0)] = np.nan
        usual = pd.Series(rates).rolling(7, center=True).mean().to_numpy()[ends]
        known = np.flatnonzero(~np.isnan(usual))
        terms = np.zeros((2, len(days), 7))
        terms[:, ends[known] + 3, ends[known] % 7] = (
            np.array([rates[ends], usual])[:, known] + 1  # one case more, so that none is 0
        ) / (usual[known] + _ENOUGH)
        usual_shares, latest = (_ratio_of(terms, kept) for kept in (_WEEKS_KEPT, _LATEST_KEPT))
        shares = np.where(latest < _NO_REPORT, latest, usual_shares)
        return shares / shares.mean(axis=1, keepdims=True)

    def by_week(self, name: str) -> Self:
        """Sums over the hubs' weeks, from Sunday to Saturday. Those of other than 7 days go."""
        if not isinstance(self.origin, pd.Timestamp):
            raise EpisweepError(
                f"Weeks need dates, and {name} has none. Leave {option('per')} out."
            )
        to_saturday = (_SATURDAY - self.origin.day_of_week - self.ends) % 7
        if np.median(self.lengths) >= 7 and (to_saturday.any() or self.lengths.min() > 7):
            raise EpisweepError(
                f"{name} has no daily counts to sum, and its periods do not end on Saturdays. "
                f"Leave {option('per')} out, or see {option('dated_by')}."
            )
        table = pd.DataFrame({"days": self.lengths, "count": self.values})
        weeks = table.groupby(self.ends + to_saturday).sum()
        whole, odd = weeks[weeks["days"] == 7], weeks.index[1:][weeks["days"].iloc[1:] != 7]
        if len(odd):
            dates = ", ".join(str(plain(each)) for each in self.label_of(odd[-3:]))
            more = f", and {len(odd) - 3:,} before" if len(odd) > 3 else ""
            warn(f"Weeks of {name} that are not whole are left out: those ending {dates}{more}.")
        first = whole.index[0] if len(whole) else 0
        ends, (lengths, values) = whole.index.to_numpy() - first, whole.to_numpy().T
        return replace(self, origin=self.label_of(first), ends=ends, lengths=lengths, values=values)


def _ratio_of(terms: np.ndarray, kept: float) -> np.ndarray:
    """Of the running sums of two arrays by day and weekday, in which a week keeps this weight."""
    reported, due = (
        pd.DataFrame(each).ewm(alpha=1 - kept ** (1 / 7)).sum().values for each in terms
    )
    return np.divide(reported, due, out=np.ones_like(due), where=due > 0)


def counts_of(series: Any, name: str, per_week: bool, gaps: Gaps | None) -> Counts:
    """From new cases, as `read_cases` gives them or as a user has made them."""
    cases = as_cases(series)
    if len(cases) > (7 * MOST if per_week else MOST):
        raise EpisweepError(
            f"{name} has {len(cases):,} counts; the limit is {MOST:,}. Leave out the early ones."
        )
    _refuse_levels(cases, getattr(series, "attrs", {}), name)
    ends, lengths, notes, doubt = periods_of_rises(cases, name, gaps)
    for note in filter(None, [*notes, doubt]):
        warn(note)
    unit = "day" if isinstance(ends, pd.DatetimeIndex) else cases.attrs.get("unit")
    unit = unit or unit_named(str(cases.index.name))
    if not unit:
        warn(f"{name} has no dates, so its numbers are taken for days. Or name its index week.")
    days = day_numbers(ends)
    counts = Counts(ends[0], DAYS_IN[unit or "day"], days - days[0], lengths, cases.to_numpy())
    return _checked(counts.by_week(name) if per_week else counts, name)


def _refuse_levels(cases: pd.Series, as_read: dict[Any, Any], name: str) -> None:
    """A first wave rises throughout too, so only what the reader took for a total is refused."""
    if as_read.get("derived") == "active":
        raise EpisweepError("A forecast takes new cases, and not active ones. Read those with new.")
    is_long = len(cases) >= _LONG
    is_as_read = as_read.get("kind") == "cumulative" and as_read.get("largest") == cases.max()
    if is_as_read and (is_long or is_named_total(str(cases.name))):
        new = advice(command="--new", python="new=True")
        other = advice(command="--not-cumulative", python="cumulative=False")
        raise EpisweepError(
            f"{name} is a running total, and a forecast takes new cases. Read it with {new}. If "
            f"it does hold new cases, say so with {other}."
        )
    is_said = as_read.get("kind") == "not cumulative"
    if cases.attrs["kind"] == "cumulative" and (
        is_as_read or (len(cases) >= SURELY_CUMULATIVE and not is_said)
    ):
        cure = advice(command="add --new", python="give its .diff()")
        warn(f"{name} only rises, but is taken for new cases. If it is a running total, {cure}.")


def _checked(counts: Counts, name: str) -> Counts:
    values = counts.values
    if (usable := (values >= 0).sum()) < FEWEST:
        raise EpisweepError(f"A forecast needs {FEWEST} counts or more, and {name} has {usable}.")
    if (longest := np.median(counts.lengths) * counts.unit) > _LONGEST_PERIOD:
        raise EpisweepError(
            f"The counts of {name} cover {longest:g} days each. The built-in model is for days, "
            "weeks and months."
        )
    if usable < len(values):
        first = plain(counts.label_of(counts.ends[values < 0][0]))
        warn(f"The forecast leaves out the negative counts of {name}, the first on {first}.")
    positive = values[values > 0]
    if 2 * np.count_nonzero(positive % 1) > len(positive):
        warn(f"{name} does not hold whole counts, so it is forecast as a rate.")
        counts = replace(counts, worth=positive[0] / _AS_IF_COUNTED)
    if values.max() / counts.worth > _LARGEST:
        raise EpisweepError(f"{name} reaches {values.max():g}, which is too large for a count.")
    return counts
