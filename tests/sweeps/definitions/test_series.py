"""Series in changes share one calendar, in the model's unit of time."""

import pandas as pd
import pytest

import episweep
from episweep import EpisweepError, EpisweepWarning

pytestmark = pytest.mark.filterwarnings("error::episweep.EpisweepWarning")

CLOCKS = {"method": "ode", "parameters": {"a": 1, "b": 1}, "initial": {"X": 0, "Y": 0}}
CLOCKS["flows"] = {"first": "-> X : a", "second": "-> Y : b"}


def stopping(first, last):
    return pd.Series([1, 0], pd.to_datetime([first, last]))


def stops(a, b, unit="days"):
    """The times at which two changes stop their clocks."""
    changes = {"one": {"parameter": "a"} | a, "two": {"parameter": "b"} | b}
    cube = episweep.simulate(CLOCKS | {"time_unit": unit}, t_max=60, changes=changes)
    return [round(cube[name].values[0, -1], 4) for name in "XY"]


EARLY = {"factor": stopping("2021-01-01", "2021-01-29")}
LATE = {"factor": stopping("2021-01-15", "2021-01-29")}


def test_one_date_is_one_time():
    assert stops(LATE, EARLY) == [28, 28]
    assert stops(LATE, EARLY, "weeks") == [4, 4]
    assert stops(LATE | {"origin": 20}, EARLY) == [34, 34]
    assert stops(EARLY, {"factor": 0, "start": "2021-01-22"}, "weeks") == [4, 3]


def test_origins_that_disagree_are_followed_and_pointed_out():
    assert stops(LATE | {"origin": 15}, EARLY | {"origin": 1}) == [29, 29]
    with pytest.warns(EpisweepWarning, match="one date at different times"):
        assert stops(LATE | {"origin": 0}, EARLY | {"origin": 0}) == [14, 28]


def test_a_date_without_a_calendar_is_refused():
    with pytest.raises(EpisweepError, match="two_start is the date 2021-01-22, which needs"):
        stops({"factor": 0}, {"factor": 0, "start": "2021-01-22"})


def test_a_row_holds_from_the_first_day_of_its_period(tmp_path):
    (file := tmp_path / "weeks.csv").write_text("week ending,level\n2021-01-14,1\n2021-01-21,0")
    assert stops(EARLY, {"factor": str(file)}) == [28, 14]


def test_numbered_days_are_converted_for_a_model_in_weeks(tmp_path):
    (file := tmp_path / "days.csv").write_text("day,level\n7,1\n21,0")
    listed = {"times": [7, 21], "values": [1, 0]}
    assert stops({"factor": str(file)}, {"factor": listed}, "weeks") == [3, 21]
    assert stops({"factor": str(file)}, {"factor": listed | {"unit": "day"}}, "weeks") == [3, 3]
