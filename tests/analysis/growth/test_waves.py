import numpy as np
import pandas as pd
import pytest

import episweep
from episweep.analysis.growth.waves import waves
from episweep.errors import EpisweepError, EpisweepWarning

TWO = [0, 0, 40, 100, 50, 13, 60, 400, 90, 30, 20]


def spans(table):
    return table[["start", "peak", "end", "height"]].to_numpy().tolist()


def test_a_trough_above_the_share_merges_two_waves_and_is_pointed_out():
    with pytest.warns(EpisweepWarning, match=r"trough on 5 is at 13\.0%"):
        merged = waves(TWO)
    assert spans(merged) == [[1, 7, 9, 400]]
    assert merged.loc[1, "trough"] == 5
    assert spans(waves(TWO, share=0.15)) == [[1, 3, 5, 100], [5, 7, 9, 400]]


def test_the_labels_slice_the_series():
    cases = pd.Series(TWO, pd.date_range("1665-06-01", periods=len(TWO), freq="7D", unit="us"))
    wave = waves(cases, share=0.15).loc[2]
    assert list(cases.loc[wave["start"] : wave["end"]]) == [13, 60, 400, 90, 30]


def test_tiny_and_hardly_rising_waves_are_left_out_unless_wanted():
    cases = [0, 3, 0, 1000, 90, 100, 80]
    assert spans(waves(cases)) == [[2, 3, 4, 1000]]
    assert list(waves(cases, min_height=0)["height"]) == [3, 1000]
    assert list(waves(cases, min_rise=0)["ended"]) == [True, False]


def test_data_may_begin_inside_a_wave_or_hold_none():
    assert spans(waves([90, 100, 50, 5])) == [[0, 1, 3, 100]]
    assert waves([0, 0, 0]).empty


def test_smoothing_bridges_weekends_without_reports():
    days = np.arange(100)
    cases = 1000 * np.exp(-(((days - 50) / 15) ** 2)) * (days % 7 < 5)
    assert len(waves(cases)) > 5
    (peak,) = waves(cases, smooth=7)["peak"]
    assert abs(peak - 50) <= 3


def test_a_running_total_is_pointed_out():
    with pytest.warns(EpisweepWarning, match="cumulative"):
        waves(np.cumsum(TWO))


@pytest.mark.parametrize(
    "name, value",
    [("share", 15), ("share", "0.1"), ("min_height", -1), ("min_rise", np.nan), ("smooth", 2)],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(EpisweepError, match=f"^{name} is "):
        waves(TWO, **{name: value})


def test_weekly_counts_after_daily_ones_are_no_new_wave():
    days = np.r_[0:40, 46:100:7]
    totals = 1e5 / (1 + np.exp(-(days - 24.5) / 8))
    found = episweep.waves(pd.Series(np.diff(totals), days[1:]))
    assert found["peak"].tolist() == [25]
