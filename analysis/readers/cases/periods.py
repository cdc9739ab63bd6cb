"""The period that each count covers: by what the file says, by its dates, and by its counts."""

import re
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.cadence import Cadence, usual_step
from episweep.analysis.readers.cases.series import Label, day_numbers, plain, weekday_of
from episweep.analysis.readers.tables import names
from episweep.common.calendar import DAYS_IN

Gaps = Literal["covered", "missing"]

LONGER = 1.5  # times the usual length, from which on a whole report may be missing
_NEARBY = 7  # periods, among which the usual length is sought
_SEVERAL = 3  # so many of a kind are no accident
_LIKELY, _CLEAR = 1, 4  # standard errors
_TELLING = 15  # cases in three neighbouring counts; the ratios of fewer say nothing
_OF_SEVERAL_DAYS = r"weekly|\b(7|14|28) ?(d|days?)\b"
_OF_ONE_DAY = r"avg|average|mean|smooth|daily|per day"


class Periods(NamedTuple):
    ends: pd.Index
    """The last day of each. A level or a running total is that at the end of this day."""
    lengths: np.ndarray
    """In days."""
    notes: tuple[str, ...] = ()
    """Warnings about what the file leaves open."""
    doubt: str = ""
    """A warning for whoever sets these dates beside others, if they may be first days."""


def periods_of_levels(cases: pd.Series) -> Periods:
    """For running totals, or those who are ill. Only a name or an option moves their dates."""
    are_first_days = dated_by(cases) == "first"
    usual = _spacing(cases, are_first_days).usual
    return Periods(_later(cases.index, usual) if are_first_days else cases.index, usual)


def periods_of_rises(
    cases: pd.Series, name: str, gaps: Gaps | None = None, if_unclear: Gaps = "missing"
) -> Periods:
    """For new cases. `gaps` is the user's word on whether a count beside a gap has covered it."""
    known, is_derived = _known_lengths(cases), cases.attrs.get("derived") == "new"
    if known is not None and not gaps:
        if is_derived:
            return periods_of_levels(cases)._replace(lengths=known)
        are_first_days = dated_by(cases) == "first"
        return Periods(_later(cases.index, known) if are_first_days else cases.index, known)
    side, notes = dated_by(cases), []
    is_dated = isinstance(cases.index, pd.DatetimeIndex)
    if not (side or is_derived) and is_dated and len(cases) > 1 and (cases.index.day == 1).all():
        side = "first"
        notes.append(
            f"Each count of {name} is taken for the time from its date on, the first of a month. "
            'If it is for the time up to its date, give dated_by = "last".'
        )
    lengths, unsure = _lengths(cases, side == "first", gaps, if_unclear)
    if unsure:
        notes.append(f"The gaps in {name} are {unsure}. Say which with gaps.")
    notes += _named_longer(cases, lengths)
    if side == "first":
        ends = periods_of_levels(cases).ends if is_derived else _later(cases.index, lengths)
        return Periods(ends, lengths, tuple(notes))
    doubt = "" if side or is_derived else _doubt(cases, name)
    return Periods(cases.index, lengths, tuple(notes), doubt)


def sure_periods(cases: pd.Series) -> Periods:
    """For counts that may be new cases. They cover a gap only if the file leaves no doubt of it."""
    return periods_of_rises(
        cases, "the cases", "missing" if _known_lengths(cases) is None else None
    )


def dated_by(cases: pd.Series) -> str | None:
    """pandas keeps attrs when dates are moved or resampled, so those on record may be outdated."""
    if isinstance(cases.index, pd.DatetimeIndex):
        if cases.attrs.get("weekday") not in (None, weekday_of(cases.index)):
            return None
        if DAYS_IN.get(cases.attrs.get("period", ""), 0) > 7 and (cases.index.day != 1).any():
            return None
    return cases.attrs.get("dated_by")


def began(cases: pd.Series) -> Label | None:
    """The day before the period of the first case. None if there is no case."""
    if not (is_case := cases.to_numpy() > 0).any():
        return None
    first = is_case.argmax()
    some = cases.iloc[max(first - 4 * _NEARBY, 0) : first + 4 * _NEARBY]
    ends, lengths, *_ = periods_of_levels(some)
    place = some.index.get_loc(cases.index[first])
    is_dated = isinstance(ends, pd.DatetimeIndex)
    return ends[place] - (pd.Timedelta(days=lengths[place]) if is_dated else lengths[place])


def _known_lengths(cases: pd.Series) -> np.ndarray | None:
    """Of the rises of a running total, or from a file with both a first and a last day."""
    attrs = cases.attrs
    if not (attrs.get("derived") == "new" or attrs.get("period") == "given"):
        return None
    unusual, step = attrs.get("covers", {}), attrs.get("step") or 1
    lengths = np.array([unusual.get(str(plain(day)), step) for day in cases.index], float)
    spans = np.diff(day_numbers(cases.index))
    is_resampled = len(spans) and np.median(spans / lengths[1:]) > LONGER
    return None if is_resampled else lengths


class _Spacing(NamedTuple):
    """Three lengths for each period, from the longest that the dates allow to the shortest."""

    whole: np.ndarray
    """Up to the neighbouring date."""
    usual: np.ndarray
    """Without any gap: the length that periods have at that time."""
    shortest: np.ndarray
    """If a slower rhythm, such as weeks after days, is only the quicker one with gaps."""


def _spacing(cases: pd.Series, are_first_days: bool) -> _Spacing:
    days = day_numbers(cases.index)
    days, spans = days - days[0], np.diff(days).round(9)
    step, named = usual_step(days), DAYS_IN.get(cases.attrs.get("period", ""))
    # Months that are three apart throughout stand for quarters.
    is_named = named and dated_by(cases) and (not len(spans) or spans.min() < LONGER * named)
    cadence = Cadence.of(cases.index[0], days, named if named and is_named else step)
    expected = cadence.lengths(days, 1 if are_first_days else -1)
    whole = np.append(spans, expected[-1]) if are_first_days else np.append(expected[0], spans)
    if is_named or cadence.months is not None or not np.ptp(whole):
        return _Spacing(whole, np.minimum(whole, expected), np.minimum(whole, expected))
    local = np.pad(_local_steps(spans, step), (0, 1) if are_first_days else (1, 0), "edge")
    if cadence.weekdays:
        usual = np.minimum(whole, expected)
    else:
        edge = -1 if are_first_days else 0
        whole[edge] = local[edge]
        usual = np.where(whole > LONGER * local, local, whole)
    quickest = np.minimum(local, step)
    return _Spacing(whole, usual, np.where(usual > LONGER * quickest, quickest, usual))


def _local_steps(spans: np.ndarray, step: float) -> np.ndarray:
    """The usual step around each span, since a series may turn from days to weeks or back."""

    def around(values: pd.Series) -> Any:
        return values.rolling(_NEARBY, 1, center=True)

    median = around(each := pd.Series(spans)).quantile(0.5, "higher")
    # Gaps that happen to lie close together make no rhythm: it takes several long ones alike.
    shortest, longest = each.rolling(_SEVERAL).min(), each.rolling(_SEVERAL).max()
    is_run = (shortest > _SEVERAL * step) & (longest < 1.15 * shortest)
    is_slower = (around(is_run).max() > 0) & (median > _SEVERAL * step)
    return np.where(is_slower | (median < step / LONGER), median, step)


def _lengths(
    cases: pd.Series, are_first_days: bool, gaps: Gaps | None, if_unclear: Gaps
) -> tuple[np.ndarray, str]:
    """First whether a slower rhythm covers all days, then whether single gaps are covered.

    With them comes the end of a warning, if a reading is in doubt.
    """
    whole, usual, shortest = _spacing(cases, are_first_days)
    if gaps == "covered":
        return whole, ""
    is_gap, has_blanks, doubt = whole > usual, bool(cases.attrs.get("blanks")), ""
    against = 'taken as "{}", but the counts beside them look like "{}"'
    rhythm: Gaps = gaps or ("missing" if has_blanks else "covered")
    seems, certainty = _as_counts_suggest(
        cases[~is_gap], shortest[~is_gap], usual[~is_gap], are_first_days
    )
    if seems and certainty >= (_LIKELY if gaps else _CLEAR):  # a rhythm is no gap
        rhythm = seems
    elif certainty >= _LIKELY and seems != rhythm:
        doubt = against.format(rhythm, seems)
    lengths = usual if rhythm == "covered" else shortest
    if gaps:
        return lengths, ""
    longer = np.where(is_gap, whole, lengths)
    is_said = has_blanks or cases.attrs.get("period")
    taken: Gaps = "missing" if is_said else if_unclear
    seems, certainty = _as_counts_suggest(cases, lengths, longer, are_first_days)
    if seems and certainty >= _CLEAR and is_gap.sum() >= _SEVERAL:
        taken = seems
    elif seems and seems != taken:
        doubt = against.format(taken, seems)
    elif certainty < _LIKELY and not is_said and is_gap.sum() >= _SEVERAL:
        doubt = f'taken as "{taken}", and the counts are too few or too noisy to confirm that'
    return longer if taken == "covered" else lengths, doubt


def _as_counts_suggest(
    cases: pd.Series, short: np.ndarray, long: np.ndarray, are_first_days: bool
) -> tuple[Gaps | None, float]:
    """Which lengths make the cases a day run more smoothly, and by how many standard errors.

    Each rate is set against the line through its two neighbours, in logarithms. A regression then
    gives the share of the way from the short lengths (0) to the long ones (1) that smooths best.
    """
    counts, days = cases.to_numpy(float).clip(0), day_numbers(cases.index)
    is_telling = counts[:-2] + counts[1:-1] + counts[2:] >= _TELLING

    def kinks(lengths: np.ndarray) -> np.ndarray:
        rates = np.log((counts + 0.5) / lengths)
        middles = days + lengths / 2 if are_first_days else days - lengths / 2
        share = (middles[1:-1] - middles[:-2]) / (middles[2:] - middles[:-2])
        return (rates[1:-1] - rates[:-2] - share * (rates[2:] - rates[:-2]))[is_telling]

    if (short == long).all() or not (smoothing := kinks(short) - kinks(long)).any():
        return None, 0
    weight = smoothing @ smoothing
    best = kinks(short) @ smoothing / weight
    # Thrice the variance, since a count takes part in three kinks.
    error = np.sqrt(3 * np.mean((kinks(short) - best * smoothing) ** 2) / weight)
    nearest = 1 if best > 0.5 else 0
    certainty = abs(best - (1 - nearest)) / max(error, 1e-12)
    if abs(best - nearest) > 1 / 3 or len(smoothing) <= _SEVERAL:  # neither may be right
        certainty = min(certainty, _LIKELY)
    return "covered" if nearest else "missing", certainty


def _later(first_days: pd.Index, lengths: np.ndarray) -> pd.Index:
    days = (lengths - 1).clip(0)
    is_dated = isinstance(first_days, pd.DatetimeIndex)
    return first_days + (days.round().astype("timedelta64[D]") if is_dated else days)


def _doubt(cases: pd.Series, name: str) -> str:
    """ISO's weeks begin on Monday. The CDC's begin on Sunday, on which ISO's end."""
    weekday = weekday_of(cases.index)
    column = names.bare(cases.attrs.get("date_column") or "")
    is_named_week = re.search(names.WEEK, column)
    is_dated = isinstance(cases.index, pd.DatetimeIndex)
    if is_dated and re.fullmatch(names.MONTH, column) and not cases.index.is_month_end.all():
        return (
            f"Each count of {name} is taken for the month up to its date. Otherwise write 2021-04."
        )
    if weekday == "Monday" or (weekday == "Sunday" and is_named_week):
        return (
            f"The dates of {name} are {weekday}s, and each is taken for the last day of its week. "
            'Confirm that with dated_by = "last", or give dated_by = "first".'
        )
    return ""


def _named_longer(cases: pd.Series, lengths: np.ndarray) -> list[str]:
    words = names.words(cases.attrs.get("column") or "")
    is_daily = isinstance(cases.index, pd.DatetimeIndex) and (lengths == 1).all()
    if not is_daily or not re.search(_OF_SEVERAL_DAYS, words) or re.search(_OF_ONE_DAY, words):
        return []
    return [
        f"{cases.attrs['column']!r} is named like a sum over several days, but each count is "
        "taken for one day's. If it is such a sum, keep only the rows that do not overlap."
    ]
