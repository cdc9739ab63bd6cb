"""The period that each count covers, from whatever the file says."""

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.analysis.readers.cases import as_cases
from episweep.analysis.readers.cases.cadence import Cadence
from episweep.analysis.readers.cases.periods import periods_of_levels, periods_of_rises

pytestmark = pytest.mark.filterwarnings("error::episweep.EpisweepWarning")

DAYS = np.arange(7, 112)
MONDAY = pd.Timestamp("2021-01-04")
SCHEDULES = {
    "weekdays": DAYS[DAYS % 7 < 5],
    "Tuesday and Thursday": DAYS[np.isin(DAYS % 7, [1, 3])],
    "thrice a week": DAYS[np.isin(DAYS % 7, [0, 2, 4])],
    "days, then weeks": DAYS[(DAYS < 57) | (DAYS % 7 == 0)],
    "weeks, then days": DAYS[(DAYS > 83) | (DAYS % 7 == 0)],
    "a holiday": np.where(DAYS == 49, 50, DAYS)[DAYS % 7 == 0],
}


def spelled(cases):
    ends, lengths, notes, doubt = periods_of_rises(cases, "cases")
    assert not notes and not doubt
    return [f"{end:%m-%d}/{days:g}" for end, days in zip(ends, lengths, strict=True)]


def table(header, *times):
    return "\n".join([f"{header},new", *(f"{time},{5 + k % 2}" for k, time in enumerate(times))])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (table("when", "2020-W53", "2021-W01", "2021-W03"), "01-03/7 01-10/7 01-24/7"),
        (table("year,mmwr week", "2021,1", "2021,2"), "01-09/7 01-16/7"),
        (table("when", "Jan 2020", "Feb 2020", "Apr 2020"), "01-31/31 02-29/29 04-30/30"),
        (table("when", "Jan 2021", "Apr 2021", "Jul 2021"), "03-31/90 06-30/91 09-30/92"),
        (table("Month", "2021-01-01", "2021-02-01"), "01-31/31 02-28/28"),
        (table("year", 2019, 2020), "12-31/365 12-31/366"),
        (table("Week commencing", "2021-01-06", "2021-01-13"), "01-12/7 01-19/7"),
        (table("weekStart", "2021-01-03", "2021-01-10"), "01-09/7 01-16/7"),
        (table("Wochenbeginn", "2021-01-04", "2021-01-11"), "01-10/7 01-17/7"),
        (table("week", "2021-01-04", "2021-01-11"), "01-10/7 01-17/7"),
        (table("week_ending", "2021-01-04", "2021-01-11"), "01-04/7 01-11/7"),
        (table("date", "2021-01-09", "2021-01-16"), "01-09/7 01-16/7"),
        (table("start_date", "2021-01-04", "2021-01-05"), "01-04/1 01-05/1"),
        (table("when", "2021-W01-1", "2021-W01-2"), "01-04/1 01-05/1"),
        (table("from,to", "2021-01-01,2021-01-10", "2021-01-11,2021-01-14"), "01-10/10 01-14/4"),
        (table("from,to", "2021-01-01,2021-01-08", "2021-01-08,2021-01-15"), "01-08/7 01-15/7"),
        (table("start,end", "2021-01-01,2021-01-07", "2021-01-02,2021-01-08"), "01-07/7 01-08/7"),
        (
            table("date,week_end", "2021-01-04,2021-01-09", "2021-01-05,2021-01-09"),
            "01-04/1 01-05/1",
        ),
        (table("week", "2021-01-04/2021-01-10", "2021-01-11/2021-01-17"), "01-10/7 01-17/7"),
        (table("when", "13.01.2021 - 20.01.2021", "21.01.2021 - 24.01.2021"), "01-20/8 01-24/4"),
        (table("when", "2021Q1", "2021Q2"), "03-31/90 06-30/91"),
        (table("year,quarter", "2021,1", "2021,2", "2021,3"), "03-31/90 06-30/91 09-30/92"),
        (table("month", "01/2021", "02/2021"), "01-31/31 02-28/28"),
        (table("epiweek", "2021-01-03", "2021-01-10"), "01-09/7 01-16/7"),
        (table("date,year_week", "2021-01-04,2021-01", "2021-01-11,2021-02"), "01-10/7 01-17/7"),
    ],
    ids=range(25),
)
def test_a_file_says_what_its_counts_cover(read, text, expected):
    assert spelled(read(text)) == expected.split()


def test_the_index_stays_the_first_day_and_an_option_settles_plain_dates(read):
    assert read(table("when", "2021-W01", "2021-W02")).index[0] == MONDAY
    mondays = table("date", "2021-01-04", "2021-01-11")
    assert "Mondays" in periods_of_rises(read(mondays), "cases").doubt
    assert spelled(read(mondays, dated_by="first")) == ["01-10/7", "01-17/7"]
    assert spelled(read(mondays, dated_by="last")) == ["01-04/7", "01-11/7"]
    reported = read(table("date,year_week", "2021-01-11,2021-01", "2021-01-18,2021-02"))
    assert periods_of_rises(reported, "cases").ends.equals(reported.index)
    with pytest.raises(EpisweepError, match="names whole weeks"):
        read(table("when", "2021-W01", "2021-W02"), dated_by="last")


def test_a_total_by_month_is_that_at_its_end(read):
    text = "month,total\nJan 2021,10\nFeb 2021,38\nMar 2021,69\nApr 2021,99"
    assert periods_of_levels(read(text)).ends.is_month_end.all()
    assert spelled(read(text, new=True)) == ["02-28/28", "03-31/31", "04-30/30"]
    on_firsts = "date,total\n2021-01-01,10\n2021-02-01,41\n2021-03-01,69"
    assert spelled(read(on_firsts, new=True)) == ["02-01/31", "03-01/28"]


def test_periods_of_pandas_are_understood():
    weeks = pd.Series([4, 6], pd.period_range("2021-01-03", periods=2, freq="W-SAT"))
    assert spelled(as_cases(weeks)) == ["01-09/7", "01-16/7"]
    quarters = pd.Series([4, 6], pd.period_range("2021Q1", periods=2, freq="Q"))
    assert spelled(as_cases(quarters)) == ["03-31/90", "06-30/91"]


def test_what_was_read_is_not_applied_to_dates_that_the_user_changed(read):
    weeks = read(table("when", *(f"2021-W{k:02}" for k in range(1, 9))))
    assert spelled(as_cases(weeks.shift(6, "D")))[0] == "01-10/7"
    rows = (f"{MONDAY + pd.Timedelta(days=k):%F},{k * k}" for k in range(29))
    daily = read("\n".join(["date,total", *rows]), new=True)
    assert spelled(as_cases(daily.resample("W-FRI").sum()))[1] == "01-15/7"


def test_an_export_reads_as_the_same_periods(cli, tmp_path):
    (tmp_path / "in.csv").write_text(table("when", "2021-W01", "2021-W02", "2021-W03"))
    assert "first day" in cli("cases", str(tmp_path / "in.csv"), f"--export={tmp_path}/out.csv").out
    assert spelled(episweep.read_cases(tmp_path / "out.csv")) == ["01-10/7", "01-17/7", "01-24/7"]


def reports(days, lengths, seed):
    rng = np.random.default_rng(seed)
    means = 5 + 2000 / np.cosh((np.arange(112) - 55) / rng.uniform(20, 35)) ** 2
    totals = np.append(0, rng.poisson(means * rng.gamma(50, 1 / 50, 112)).cumsum())
    counts = totals[days + 1] - totals[days + 1 - lengths]
    return pd.Series(counts, MONDAY + pd.to_timedelta(days, unit="D"), float)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_uneven_reports_cover_the_days_since_the_last(schedule, seed):
    days = SCHEDULES[schedule]
    found = periods_of_rises(reports(days[1:], np.diff(days), seed), "cases")
    assert found.lengths.tolist() == np.diff(days).tolist() and not found.notes


@pytest.mark.parametrize("seed", range(5))
def test_days_that_are_simply_left_out_are_not_covered(seed):
    for days in SCHEDULES["weekdays"], DAYS[np.random.default_rng(seed).random(len(DAYS)) < 0.7]:
        found = periods_of_rises(reports(days, 1, seed), "cases", if_unclear="covered")
        assert set(found.lengths) == {1} and not found.notes


def test_a_week_that_is_missing_among_weeks_leaves_the_next_a_week():
    days = SCHEDULES["days, then weeks"]
    cases = reports(days[1:], np.diff(days), 1).drop(MONDAY + pd.Timedelta(days=84))
    for gaps in (None, "missing"):
        assert periods_of_rises(cases, "cases", gaps).lengths[-6:].tolist() == [7] * 6
    assert periods_of_rises(cases, "cases", "covered").lengths[-3] == 14


def test_counts_that_cannot_tell_get_a_note():
    cases = pd.Series(1.0, MONDAY + pd.to_timedelta(SCHEDULES["weekdays"], unit="D"))
    assert "too few or too noisy" in periods_of_rises(cases, "cases").notes[0]
    assert not periods_of_rises(cases, "cases", "missing").notes


def test_a_rolling_sum_is_pointed_out(read):
    rows = "\n2021-01-04,70\n2021-01-05,68"
    assert "several days" in periods_of_rises(read("date,cases_last_7_days" + rows), "x").notes[0]
    assert not periods_of_rises(read("date,cases_7_day_average" + rows), "x").notes


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [("Tuesday and Thursday", [5, 2, 5]), ("days, then weeks", [7] * 3), ("weekdays", [3, 1, 1])],
)
def test_the_next_reports_keep_the_latest_rhythm(schedule, expected):
    days = SCHEDULES[schedule].astype(float)
    cadence = Cadence.latest(MONDAY, days[1:], np.diff(days))
    assert cadence.lengths(later := cadence.after(days[-1], 3)).tolist() == expected
    assert np.diff(later, prepend=days[-1]).tolist() == expected


@pytest.mark.parametrize(
    "weeks",
    [
        "2021-W50 2021-W51 2022-W52 2022-W01",  # by the calendar year of their Saturdays
        "2022-W02 2022-W01 2022-W52 2021-W51",
        "2019-W51 2019-W52 2019-W01 2020-W02",  # and of their Mondays
        "2020-W52 2021-W53 2021-W01 2021-W02",
    ],
)
def test_a_week_under_its_calendar_year_keeps_its_place(read, weeks):
    with pytest.warns(EpisweepWarning, match="calendar year"):
        cases = read(table("week", *weeks.split()))
    assert (cases.attrs["step"], cases.attrs["gaps"], len(cases)) == (7, [], 4)


def test_a_week_that_no_year_can_have_had_there_is_refused(read):
    with pytest.raises(EpisweepError, match="week 53, which that year lacks"):
        read(table("week", "2021-W52", "2021-W53", "2022-W01"))


def test_quarters_can_be_filled_in_or_added_up_by_year(read):
    text = "year,quarter,new\n2020,Q1,9\n2020,Q3,4\n2021,Q1,2"
    assert read(text, missing="zero").tolist() == [9, 0, 4, 0, 2]
    assert read(text, sum_over="quarter", missing="zero").tolist() == [13, 2]
