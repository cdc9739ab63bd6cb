"""The answers of forecasts and backtests."""

import numpy as np
import pytest
import xarray as xr

from episweep import EpisweepError
from episweep.analysis.answers import answer_of_forecast
from episweep.analysis.forecasts.scores import LEVELS, backtest_of
from tests.analysis.answers.results import forecast_of, numbers_after, quantiles, weekly

pytestmark = pytest.mark.usefixtures("in_scratch")


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("growth", "trend"), [(1.3, "growing"), (0.7, "shrinking")])
def test_a_forecast_gives_its_next_and_last_periods_and_the_trend(growth, trend):
    forecast = forecast_of(weekly(growth))
    text, bands = answer_of_forecast(forecast).text, forecast["admissions"]
    first, last = bands.sel(quantile=[0.5, 0.025, 0.975]).values[[0, -1]].tolist()
    assert numbers_after("of admissions is ", text) == first
    assert numbers_after("for 2024-03-09, and ", text) == last
    assert f"a last report of {weekly(growth).iloc[-1]:,.0f}. At 2024-03-02 " in text
    assert text.endswith(f"the epidemic was {trend}.")


def test_level_counts_have_no_trend():
    assert "it is open whether" in answer_of_forecast(forecast_of(weekly(1))).text


def test_of_several_regions_the_highest_speaks():
    text = answer_of_forecast(forecast_of({"south": weekly(0.7), "north": weekly(1.3)})).text
    assert "in north (the highest of 2 regions)" in text
    assert text.endswith("above 1 in 1 of the 2 regions, and clearly below 1 in 1.")


def test_scenarios_stand_side_by_side():
    values = ("scenario", "time", "quantile"), quantiles([[100, 300], [100, 150]], 40)
    coords = {"scenario": ["none", "masks"], "time": [7, 14], "quantile": LEVELS}
    assert answer_of_forecast(xr.Dataset({"cases": values}, coords)).text == (
        "The median forecast of cases for time 14 is 300 (95% prediction interval 281 to 319) "
        "under “none” and 150 (131 to 169) under “masks”."
    )


@pytest.mark.parametrize(("error", "verdict"), [(0, "beat"), (50, "tied with"), (90, "lost to")])
def test_a_backtest_says_whether_it_beat_the_baseline(error, verdict):
    observed = np.full((1, 5, 2), 100.0)
    observed[0, -1] = np.nan
    model, baseline = (quantiles(np.full((1, 5, 2), 100 + each), 40) for each in (error, 50))
    found = answer_of_forecast(backtest_of(["cases"], range(5), observed, model, baseline))
    assert found.text.startswith(f"The forecasts made at 4 dates {verdict} the flat baseline")
    assert found.text.endswith(f"held {0 if error else 100}% of the 8 later reports.")
    assert ("too narrow" in found.trust[0]) == bool(error)


def test_a_selection_of_one_date_has_an_answer():
    forecast = forecast_of(weekly(1.3)).isel(time=1)
    assert "for 2024-03-16, after a last report" in answer_of_forecast(forecast).text


def test_other_data_are_refused():
    with pytest.raises(EpisweepError, match="no forecast or backtest"):
        answer_of_forecast(xr.Dataset())
