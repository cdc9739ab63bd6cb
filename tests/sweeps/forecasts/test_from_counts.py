"""Forecasts and backtests straight from cases: the function, the command, and what is stored."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.analysis.forecasts.counts import counts_of
from tests.analysis.forecasts.outbreaks import outbreak

pytestmark = pytest.mark.filterwarnings("ignore::episweep.EpisweepWarning")
R = "reproduction_number"
DAILY = outbreak(1, "waves", 70, weekdays=(0.5, 0.8, 1.3, 1.2, 1.1, 1.1, 1))[0]
WEEKLY = DAILY.resample("W-SAT").sum().rename("flu")
SEESAW = pd.Series(
    1000 * 1.5 ** (np.arange(14) % 6 // 3) // 1,
    WEEKLY.index[0] + pd.to_timedelta(7 * np.arange(14), "D"),
)


def write_regions():
    north = DAILY.reset_index().assign(place="North")
    south = (DAILY[:-7] // 3).reset_index().assign(place="=South")
    pd.concat([north, south]).rename(columns={"index": "date"}).to_csv("cases.csv", index=False)


def test_the_form_of_the_result():
    found = episweep.forecast(WEEKLY, steps=3)
    assert found["flu"].dims == ("time", "quantile")
    assert found.sizes == {"time": 3, "quantile": 23, "date": 10}
    assert list(found["time"].to_index()) == list(pd.date_range("2023-03-18", periods=3, freq="7D"))
    assert list(found["date"].to_index()) == list(WEEKLY.index)
    assert (found["flu"].diff("quantile") >= 0).all()
    assert ((found[f"{R}_low"] < found[R]) & (found[R] < found[f"{R}_high"])).all()
    xr.testing.assert_identical(found, episweep.forecast(WEEKLY, steps=3))
    xr.testing.assert_equal(found, episweep.forecast(DAILY.rename("flu"), 3, per="week"))
    longer = episweep.forecast(WEEKLY, steps=5, generation_time=10)
    xr.testing.assert_equal(found["flu"], longer["flu"][:3])
    assert np.log(longer[R].max()) / np.log(found[R].max()) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("cases", [WEEKLY, DAILY[:31].rename("flu")], ids=["weekly", "daily"])
def test_a_backtest_knows_nothing_of_what_came_later(cases):
    scores = episweep.forecast(cases, steps=2, backtest=True).sel(series="flu")
    assert list(scores["origin"].to_index()) == list(cases.index[2:-1])
    for last in (2, len(cases) - 6, len(cases) - 3):
        own = scores.sel(origin=cases.index[last])
        alone = episweep.forecast(cases[: last + 1], steps=2)["flu"]
        np.testing.assert_array_equal(own["forecast"], alone)
        assert own["observed"].values.tolist() == cases[last + 1 : last + 3].tolist()
    assert scores["wis"][-1].isnull().values.tolist() == [False, True]


@settings(max_examples=25)
@given(
    st.lists(st.integers(0, 999), min_size=35, max_size=60), st.integers(0, 6), st.integers(7, 34)
)
def test_weeks_are_whole_and_run_from_sunday_to_saturday(values, offset, blank):
    cases = pd.Series(
        values, pd.date_range("2024-03-01", periods=len(values)) + pd.Timedelta(days=offset), float
    )
    cases.iloc[blank] = np.nan
    expected = cases.resample("W-SAT").sum(min_count=7).dropna()
    found = counts_of(cases, "cases", True, "missing")
    assert list(found.label_of(found.ends)) == list(expected.index)
    assert found.values.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("index", "following", "covered"),
    [
        (pd.period_range("2023-01", periods=12, freq="M"), ["2024-01-31", "2024-02-29"], 31),
        (pd.bdate_range("2024-01-01", periods=30), ["2024-02-12", "2024-02-13"], 3),
    ],
)
def test_each_count_covers_its_own_days(index, following, covered):
    is_monthly = isinstance(index, pd.PeriodIndex)
    days = index.days_in_month if is_monthly else np.where(index.day_of_week, 1, 3)
    found = episweep.forecast(pd.Series(1000 * np.array(days), index), 2)
    assert found["time"].dt.strftime("%F").values.tolist() == following
    assert found[R].values[4:] == pytest.approx(1, abs=0.03)
    assert found["cases"].sel(quantile=0.5)[0].item() == pytest.approx(1000 * covered, rel=0.08)


def test_numbered_weeks_are_weeks_and_a_list_counts_days(cli):
    WEEKLY.set_axis(pd.RangeIndex(1, 11, name="week")).to_csv("weeks.csv")
    numbered, dated = episweep.forecast("weeks.csv"), episweep.forecast(WEEKLY)
    assert numbered["time"].values.tolist() == [11, 12, 13, 14]
    np.testing.assert_array_equal(numbered["flu"], dated["flu"])
    xr.testing.assert_equal(
        numbered, episweep.forecast(pd.read_csv("weeks.csv", index_col=0)["flu"])
    )
    with pytest.warns(EpisweepWarning, match="taken for days"):
        assert episweep.forecast([30, 20, 25, 22], 1)["time"].item() == 4


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        (WEEKLY.where(WEEKLY.index != WEEKLY.index[-1], -5), "negative counts of flu"),
        (WEEKLY / 1e5, "as a rate"),
    ],
)
def test_values_that_are_no_counts(cases, words):
    with pytest.warns(EpisweepWarning, match=words):
        found = episweep.forecast(cases, 1)
    assert found["time"].to_index()[0] == pd.Timestamp("2023-03-18")
    low, high = found["flu"].sel(quantile=[0.025, 0.975]).values[0] / cases.iloc[-2]
    assert 0.05 < low < high < 5
    assert found[R].notnull().all()


@pytest.mark.parametrize(
    ("cases", "keywords", "words"),
    [
        (WEEKLY[:2], {}, "needs 3 counts or more, and flu has 2"),
        (WEEKLY[:3], {"backtest": True}, "more than 3 counts"),
        (WEEKLY, {"backtest": 3}, "every date"),
        (WEEKLY, {"per": "month"}, "per = 'month'"),
        (WEEKLY, {"gaps": "zero"}, "gaps = 'zero'"),
        (WEEKLY, {"steps": 0}, "steps = 0"),
        (WEEKLY, {"generation_time": 0}, "generation_time = 0"),
        (WEEKLY, {"changes": {}}, "changes= is for a forecast from a fit"),
        (WEEKLY.shift(freq="2D"), {"per": "week"}, "do not end on Saturdays"),
        (WEEKLY.reset_index(drop=True), {"per": "week"}, "Weeks need dates"),
        (DAILY[:5], {"per": "week"}, "has 0"),
        (WEEKLY * 1e11, {}, "too large"),
        (pd.Series(1, range(10_001)), {}, "the limit is 10,000"),
        (pd.Series(1, [0, 7, 14, 1e6]), {}, "span over 40,000 days"),
        (pd.Series(1, pd.period_range("2000", periods=9, freq="Y")), {}, "days, weeks and months"),
        ({"a": WEEKLY[:2], "b": WEEKLY[:1]}, {}, "a: A forecast needs"),
        (WEEKLY.rename_axis("Date").reset_index(), {}, "set_index.'Date'"),
        ({"a": WEEKLY, "b": [1, 2, 1]}, {}, "Some regions have dates"),
        ({}, {}, "Give 1 to 1,000 regions"),
        (None, {}, "one series of numbers"),
        ("absent.fit.nc", {"per": "week"}, "per= is for a forecast from cases"),
    ],
)
def test_mistakes(cases, keywords, words):
    with pytest.raises(EpisweepError, match=words):
        episweep.forecast(cases, **keywords)


def test_a_running_total_is_refused_but_a_first_wave_is_not(cli):
    WEEKLY.cumsum().rename("total").rename_axis("date").to_csv("total.csv")
    refused = cli("forecast", "total.csv", "--no-tracking")
    assert (refused.code, "Read it with --new" in refused.err) == (2, True)
    assert cli("forecast", "total.csv", "--new", "--no-tracking").code == 0
    assert "total" in episweep.forecast(WEEKLY.sort_values().set_axis(WEEKLY.index).rename("total"))


def test_regions_give_one_table_for_the_hubs(cli):
    write_regions()
    common = ["forecast", "cases.csv", "--per", "week", "--steps", "2", "--no-tracking"]
    answer = cli(*common, "--by=place", "--csv=hub.csv", "--location=North=01", "--figure=a.png")
    assert "R in North at 2023-03-11" in answer.out, answer.err
    hub = pd.read_csv("hub.csv", dtype={"location": str})
    assert set(hub["reference_date"]) == {"2023-03-18"}
    horizons = hub.groupby("location")["horizon"].agg(set).to_dict()
    assert horizons == {"01": {0, 1}, "'=South": {-1, 0, 1}}
    assert "'=South' end early" in answer.err
    alone = episweep.forecast(WEEKLY, 2)["flu"].values.ravel()
    assert hub.query("location == '01'")["value"].tolist() == alone.tolist()
    chosen = cli(*common, "--region=north", "--region==South", "--json").json
    assert [row["cases"] for row in chosen["quantiles"] if row["region"] == "north"][
        46 // 2 :
    ] == alone.tolist()
    assert cli(*common, "--region=North", "--csv=one.csv", "--target=wk inc").code == 0
    assert pd.read_csv("one.csv").loc[0, ["location", "target"]].tolist() == ["North", "wk inc"]
    for words, said in (
        ([], "give --by COLUMN"),
        (["--region=North", "--region=West"], "West"),
        (["--by=place", "--csv=b.csv", "--location=North==South"], "the same code"),
        (["--by=place", "--csv=b.csv", "--location=01"], "LABEL=CODE"),
        (["--by=place", "--region=North"], "Give one of them"),
        (["--by=place", "--csv=b.csv", "--location=Nord=1"], "Did you mean 'North'"),
        (["--region=North", "--refits=2", "--backtest"], "--refits is for a forecast from a fit"),
        (["--region=North", "--backtest", "--generation-time=3"], "--generation-time has no"),
        (["--region=North", "--active"], "confirmed"),
    ):
        assert said in (refused := cli(*common, *words)).err
        assert refused.code == 2


def test_a_region_without_enough_counts_is_left_out_with_a_warning():
    with pytest.warns(EpisweepWarning, match="b is left out. The cases hold no number"):
        found = episweep.forecast(pd.DataFrame({"a": WEEKLY, "b": np.nan}), 1)
    assert found["region"].values.tolist() == ["a"]


def test_a_forecast_that_lost_says_so_first(cli):
    SEESAW.rename("cases").rename_axis("date").to_csv("seesaw.csv")
    answer = cli("forecast", "seesaw.csv", "--backtest", "--no-tracking")
    assert answer.out.startswith("This forecast lost to the flat baseline")
    assert "lost" not in answer.err
    assert [line.split()[0] for line in answer.out.splitlines() if "%" in line][1:] == [
        *"1234",
        "all",
    ]
    with pytest.warns(EpisweepWarning, match="lost to the flat baseline"):
        scores = episweep.forecast(SEESAW, backtest=True)
    assert scores["wis"].mean() > scores["baseline_wis"].mean()
    falling = pd.Series(1e5 * 0.7 ** np.arange(10) // 1, WEEKLY.index)
    assert json.loads(episweep.forecast(falling, backtest=True).attrs["notes"]) == []


def test_tables_for_a_paper(cli):
    WEEKLY.rename_axis("date").to_csv("flu.csv")
    found = episweep.forecast(WEEKLY, 2)
    median, low, high = found["flu"].sel(time="2023-03-25", quantile=[0.5, 0.05, 0.95]).values
    text = cli("forecast", "flu.csv", "--steps=2", "--no-tracking", "--format=markdown").out
    assert text == episweep.table(found)
    [row] = [line for line in text.splitlines() if line.startswith("| 2023-03-25")]
    assert row.split(" | ")[1::2] == [f"{median:,.0f}", f"{low:,.0f} to {high:,.0f} |"]
    assert row in episweep.table(found.isel(time=1))
    with pytest.raises(EpisweepError, match="keep its variables and quantiles"):
        episweep.table(found.sel(quantile=0.5))
    scores = episweep.forecast(WEEKLY[:5], 1, backtest=True)
    assert "Horizon & Scored" in episweep.table(scores.sel(series="flu"), "latex")


@pytest.mark.parametrize("name", ["../a/b", "time", 7, "caté $x$"])
def test_a_name_stays_text(name, tmp_path):
    found = episweep.forecast(WEEKLY.rename(name), 1, out=tmp_path / "out", tracking=False)
    [file] = tmp_path.rglob("*.nc")
    assert file.parent.name == "out"
    assert episweep.plots.fan(found).get_ylabel()
    assert len(found.drop_dims("date")) == 1


def test_the_same_call_reads_its_file_and_other_counts_do_not(tmp_path):
    stored = {"out": tmp_path, "tracking": False}
    first = episweep.forecast(WEEKLY, **stored)
    xr.testing.assert_equal(first, episweep.forecast(WEEKLY))
    xr.testing.assert_identical(first, episweep.forecast(WEEKLY, **stored))
    for other in (WEEKLY + 1, WEEKLY.shift(freq="7D")):
        episweep.forecast(other, **stored)
    episweep.forecast(WEEKLY, generation_sd=1, **stored)
    assert len(list(tmp_path.glob("flu-*.forecast.nc"))) == 4


@pytest.mark.system
def test_actors_give_the_same_regions(shared_ray, monkeypatch):
    table = pd.DataFrame({"a": WEEKLY, "b": WEEKLY // 2})
    here = episweep.forecast(table, 2, backtest=True)
    monkeypatch.setattr("episweep.tracking.cubes.remote._here", None)
    xr.testing.assert_equal(here, episweep.forecast(table, 2, backtest=True, address=shared_ray))


@pytest.mark.system
def test_it_needs_neither_ray_nor_a_compiler():
    code = """import sys, episweep
episweep.forecast([30, 20, 25, 22])
print({"ray", "numba", "mlflow", "optuna"} & sys.modules.keys())"""
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", code]).strip() == b"set()"


@pytest.mark.system
def test_mlflow_has_each_region_and_r(cli):
    import mlflow

    write_regions()
    common = ["forecast", "cases.csv", "--per", "week", "--by", "place", "--json"]
    made, scored = cli(*common).json, cli(*common, "--backtest").json
    client = mlflow.MlflowClient(f"sqlite:///{Path('results/mlflow.db').absolute()}")
    runs = {
        run.data.tags["episweep.kind"]: run
        for run in client.search_runs([client.get_experiment_by_name("cases").experiment_id])
    }
    medians = [
        r["cases"] for r in made["quantiles"] if (r["region"], r["quantile"]) == ("North", 0.5)
    ]
    assert runs["forecast"].data.metrics["cases_North_last"] == medians[-1]
    files = {each.path for each in client.list_artifacts(runs["forecast"].info.run_id)}
    assert files >= {"forecast.csv", "fan.png", f"{R}.csv"}
    north = pd.DataFrame(scored["scores"]).query("region == 'North'")
    relative = north["wis"].mean() / north["baseline_wis"].mean()
    assert runs["backtest"].data.metrics["cases_North_relative_wis"] == pytest.approx(relative)
