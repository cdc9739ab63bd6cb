"""One outbreak gives one answer, however it is reported and whatever unit the model counts in."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.analysis.forecasts.scores import flat_baseline
from episweep.sweeps.fits.goals.series import is_running_total
from episweep.sweeps.forecasts.from_fit import backtested
from episweep.tracking.exports.hubs import hub_table
from tests.sweeps.fits.local import SCHOOL, between, fit_here, posed, school

pytestmark = pytest.mark.filterwarnings(
    "error::episweep.EpisweepWarning",
    "ignore:.*holds plain numbers",
    "ignore:Neighbouring residuals",
)

START = pd.Timestamp("2020-11-20")
UNITS = {"days": 1, "weeks": 7}
SEEDS = [
    pytest.param(k, marks=pytest.mark.trial if k > 2 else pytest.mark.system) for k in range(1, 12)
]


def sir(unit, **keys):
    rates = {"N": 2e7, "beta": 0.125 * UNITS[unit], "gamma": 0.1 * UNITS[unit]}
    flows = {"infection": "S -> I : beta * S * I / N", "recovery": "I -> : gamma * I"}
    model = {"method": "ode", "time_unit": unit, "parameters": rates, "flows": flows}
    return model | {"initial": {"S": "N", "I": 3000}, "outputs": {"C": "infection"}} | keys


def outbreak(seed):
    """Daily counts, with the rate and the date of a change that made them."""
    rng = np.random.default_rng(seed)
    beta, day = rng.uniform(0.12, 0.13), int(rng.integers(90, 150))
    change = {"measures": {"parameter": "beta", "factor": 0.7, "start": day}}
    total = episweep.simulate(sir("days"), t_max=300, beta=beta, changes=change)["C"].values[0]
    dates = pd.date_range(START, periods=301)
    return pd.Series(rng.poisson(np.diff(total)), dates[1:]), beta, dates[day]


def summed(daily, is_last, label):
    """The rows of a file, and the last day of its first period."""
    totals = daily.cumsum()[is_last].loc[lambda each: each.index > "2020-11-29"]
    rows = [f"{label(day)},{count:.0f}" for day, count in totals.diff().iloc[1:].items()]
    return "\n".join(rows), totals.index[1]


def mmwr_week(saturday):
    wednesday = saturday - pd.Timedelta(days=3)
    return f"{wednesday.year},{(wednesday.day_of_year + 6) // 7}"


FORMS = {
    "daily": ("date", lambda days: days == days, "{:%F}".format),
    "twice weekly": ("date", lambda days: days.day_of_week.isin([1, 4]), "{:%F}".format),
    "ISO weeks": ("week", lambda days: days.day_of_week == 6, "{:%G-W%V}".format),
    "MMWR weeks": ("year,MMWR week", lambda days: days.day_of_week == 5, mmwr_week),
    "months": ("month", lambda days: days.is_month_end, "{:%B %Y}".format),
}


def definition(daily, form, unit, table, folder):
    header, is_last, label = FORMS[form]
    rows, first = summed(daily, is_last(daily.index), label)
    (file := folder / "cases.csv").write_text(f"{header},new cases\n{rows}")
    source = {"path": str(file), "match": "incidence"}
    goal = (
        {"data": source, "loss": "poisson"} if table == "data" else {"observe": {"cases": source}}
    )
    return {"model": sir(unit), "seed": 1, "align": {"shift": (START - first).days}} | goal


def fitted_change(keys, unit):
    """The rate a day, and the date of the change."""
    start = between(datetime.date(2021, 1, 15), datetime.date(2021, 5, 15))
    keys["changes"] = {"measures": {"parameter": "beta", "factor": 0.7, "start": start}}
    keys["parameters"] = {"beta": between(0.11 * UNITS[unit], 0.14 * UNITS[unit])}
    fit = fit_here(keys | {"trials": 20})
    date = fit.explanation.partition("measures_start is ")[2][:10]
    return fit.best["beta"] / UNITS[unit], pd.Timestamp(date)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_form_and_unit_gives_the_same_rate_and_date(tmp_path, seed, form, unit):
    """The rate within 0.2%. The date to the day, or from ten monthly counts, within two."""
    daily, beta, date = outbreak(seed)
    rate, found = fitted_change(definition(daily, form, unit, "data", tmp_path), unit)
    assert rate == pytest.approx(beta, rel=0.002)
    assert abs((found - date).days) <= (2 if form == "months" else 0)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_is_highest_at_the_true_rate_and_date(tmp_path, form, unit):
    daily, beta, date = outbreak(0)
    problem = posed(
        definition(daily, form, unit, "observe", tmp_path)
        | {"parameters": {"beta": between(0.1, 1)}}
        | {"changes": {"measures": {"parameter": "beta", "factor": 0.7, "start": between(1, 200)}}}
    )
    day = (date - START).days
    points = [(beta * share, day + lag) for share in (1, 0.99, 1.01) for lag in (0, -1, 1)]
    trials = [{"beta": b * UNITS[unit], "measures_start": t / UNITS[unit]} for b, t in points]
    losses = [score.loss for score in problem.scores(trials)]
    assert np.argmin(losses) == 0 and losses[0] < 10 * len(problem.goal.series[0].days)


STEADY = {"method": "ode", "parameters": {"k": 100}, "initial": {"D": 0}}
STEADY["flows"] = {"onset": "-> D : k"}
SATURDAYS = pd.date_range("2024-01-06", periods=10, freq="7D")


def steady(shift=-7, model=STEADY, **table):
    keys = {"model": model, "seed": 1, "trials": 5, "parameters": {"k": between(0.01, 2000)}}
    return keys | {"align": {"shift": shift}, "observe": {"cases": {"match": "onset"} | table}}


def expected_reports(keys, k):
    problem = posed(keys)
    return problem.goal.observe(problem, [{"k": k}], 1, drawn=1)[0]["expected"].ravel()


@pytest.mark.parametrize(
    ("column", "unit", "count"),
    [("day", "weeks", 100), ("week", "weeks", 700), ("t", "weeks", 700), ("day", "12 hours", 1400)],
)
def test_numbered_rows_count_in_the_unit_that_their_column_names(tmp_path, column, unit, count):
    (file := tmp_path / "c.csv").write_text(f"{column},new\n1,90\n2,80\n3,95")
    keys = steady(-1, STEADY | {"time_unit": unit}, path=str(file), rise=True)
    assert expected_reports(keys, 700) == pytest.approx([count] * 3)


def test_a_time_scale_that_is_given_stands():
    keys = steady(model=STEADY | {"time_unit": "weeks"}, values=pd.Series(9, SATURDAYS), rise=True)
    assert expected_reports(keys, 70) == pytest.approx([70] * 10)
    keys["align"]["time_scale"] = 1
    assert expected_reports(keys, 70) == pytest.approx([490] * 10)


def test_mondays_are_doubted_only_beside_another_date():
    keys = steady(values=pd.Series(700, SATURDAYS + pd.Timedelta(days=2)), rise=True)
    posed(keys)
    keys["changes"] = {"end": {"parameter": "k", "factor": 0, "start": "2024-02-01"}}
    with pytest.warns(EpisweepWarning, match="are Mondays"):
        assert posed(keys).shared.parameters["end_start"] == 31
    keys["observe"]["cases"]["dated_by"] = "first"
    assert posed(keys).shared.parameters["end_start"] == 25


def test_gaps_is_refused_where_it_means_nothing():
    keys = {"model": "sir-ode", "data": {"values": [1, 5, 3], "match": "I", "gaps": "covered"}}
    with pytest.raises(EpisweepError, match=r"data\.gaps applies to"):
        posed(keys)


@pytest.mark.system
def test_a_forecast_of_named_weeks_ends_on_their_last_days(tmp_path):
    rows = (f"2024,{week},{700 + week % 3}" for week in range(1, 7))
    (file := tmp_path / "c.csv").write_text("\n".join(["year,mmwr week,new", *rows]))
    fit = fit_here(steady(model=STEADY | {"time_unit": "weeks"}, path=str(file), rise=True))
    table = hub_table(episweep.forecast(fit, 2), "US", {}).query("output_type_id == 0.5")
    assert table["target_end_date"].tolist() == ["2024-02-17", "2024-02-24"]
    assert table["value"].to_numpy() == pytest.approx(701, abs=5)


@pytest.mark.system
def test_the_same_counts_on_other_dates_are_another_result(shared_ray, tmp_path):
    for first in ("1978-01-22", "2024-01-06"):
        data = {"values": pd.Series(SCHOOL, pd.date_range(first, periods=14)), "match": "I"}
        fit = episweep.fit(school(data=data, trials=5), out=tmp_path, tracking=False, workers=1)
        assert fit.curve["date"][0] == pd.Timestamp(first)


@pytest.mark.system
@pytest.mark.parametrize("curve", ["onset", "D"])
def test_a_running_total_is_forecast_and_scored_as_one(curve):
    totals = pd.Series(np.random.default_rng(1).poisson(30, 10), SATURDAYS).cumsum()
    keys = steady(values=totals, match=curve, noise="normal", sd=40)
    found = episweep.forecast(fit_here(keys), 3)["cases"]
    assert found.min() == totals.iloc[-1] and (found.diff("time") >= 0).all()
    assert backtested(posed(keys), 2, 1)["baseline_wis"].mean() < 10


@pytest.mark.parametrize(
    ("formula", "is_total"), [("N - S", True), ("I + recovery", True), ("I + 1", False)]
)
def test_an_output_is_a_running_total_if_no_flow_lowers_it(formula, is_total):
    table = {"values": [2, 5, 9, 20], "match": "seen"}
    keys = {"model": sir("days", outputs={"seen": formula}), "observe": {"cases": table}}
    problem = posed(keys | {"parameters": {"beta": between(0.1, 1)}})
    assert is_running_total(problem.model, problem.goal.series[0]) == is_total


def test_the_baseline_allows_for_the_length_of_each_period():
    rng, lengths = np.random.default_rng(1), np.array([3.0, 4] * 4)
    assert flat_baseline(100 * lengths[:6], 2, rng, lengths).T.tolist() == [[300, 400]] * 23
    totals = 100 * lengths[:6].cumsum()
    assert flat_baseline(totals, 2, rng, lengths, True).T.tolist() == [[2400, 2800]] * 23


def horizons(**dates):
    """Each series has its last report and then the days of its forecast."""
    reports = {name: {"times": [f"{days[0]:%F}"]} for name, days in dates.items()}
    arrays = [
        xr.DataArray(np.ones((len(days) - 1, 1)), {"time": days[1:], "quantile": [0.5]}, name=name)
        for name, days in dates.items()
    ]
    forecast = xr.merge(arrays, join="outer").assign_attrs(observed=json.dumps(reports))
    return hub_table(forecast, "01", {})["horizon"].tolist()


def test_horizons_count_each_series_own_steps_from_the_reference():
    months = pd.date_range("2024-01-31", periods=5, freq="ME")
    assert horizons(cases=months[2:], deaths=months[:4]) == [0, 1, -2, -1, 0]
    assert horizons(cases=pd.to_datetime(["2024-01-02", "2024-01-05", "2024-01-09"])) == [0, 4]
    with pytest.warns(EpisweepWarning, match="deaths is so far behind"):
        assert horizons(cases=SATURDAYS[7:], deaths=SATURDAYS[:3]) == [0, 1, -7, -6]
    with pytest.warns(EpisweepWarning, match="horizons of deaths count days"):
        fridays = SATURDAYS[:3] - pd.Timedelta(days=1)
        assert horizons(cases=SATURDAYS[:3], deaths=fridays) == [0, 1, -1, 6]
