import re
from pathlib import Path

import pytest

from tests.shared_data import DATA, needs_data

NEW_YORK = (DATA / "covidtracking_states_daily.csv", "--column", "positive", "--region", "NY")
HUBEI = (DATA / "jhu_confirmed_global.csv", "--region", "Hubei", "--end", "2020-02-11")


def written(counts):
    rows = (f"2021-03-{day:02},{count}" for day, count in enumerate(counts, 1))
    Path("cases.csv").write_text("\n".join(["date,cases", *rows]))
    return "cases.csv"


@needs_data
def test_new_york_with_offset(cli):
    fit = cli(
        "growth", *NEW_YORK, "--end", "2020-04-13", "--offset", "--slowdown", 500, "--json"
    ).json
    assert fit["curve"] == "logistic"
    assert fit["parameters"]["K"] == pytest.approx(241810, abs=2)
    assert (fit["parameters"]["r"], fit["r2"]) == pytest.approx((0.17193, 0.99833), abs=1e-5)
    forecast = fit["slowdown"]
    assert (forecast["days"], forecast["cases"]) == (18, pytest.approx(234932, abs=2))
    days, cases = forecast["intervals"]["days"], forecast["intervals"]["cases"]
    assert days[0] < 18 < days[1]
    assert cases[0] < 234932 < cases[1]


@needs_data
def test_new_york_without_offset(cli):
    text = cli("growth", *NEW_YORK, "--end", "2020-04-13", "--curve", "logistic").out
    assert all(figure in text for figure in ("224,776", "0.19051", "R² 0.99730"))


@needs_data
@pytest.mark.parametrize(("method", "nu"), [("linear", 2.085), ("log", 1.791)])
def test_hubei(cli, method, nu):
    fit = cli("growth", *HUBEI, "--curve", "power-law", "--method", method, "--json").json
    assert fit["parameters"]["nu"] == pytest.approx(nu, abs=5e-4)
    assert (fit["method"], fit["origin"]) == (method, "2020-01-21")
    assert f"{method} scale, with t in days since 2020-01-21" in fit["notes"][0]


def test_early_data_give_neither_size_nor_forecast(cli):
    file = written([10, 13, 18, 22, 30, 41, 52, 70, 91, 118, 160, 207])
    answer = cli("growth", file, "--curve", "logistic", "--slowdown", 5)
    assert answer.code == 0
    assert "K is not identified" in answer.out
    assert "slowdown is not estimable" in answer.out


def test_daily_counts_are_added_up_on_request(cli):
    file = written([1, 3, 8, 20, 41, 60, 58, 43, 19, 9, 3, 1])
    refused = cli("growth", file)
    assert (refused.code, "--daily" in refused.err) == (2, True)
    answer = cli("growth", file, "--daily", "--slowdown", 2)
    assert answer.out.startswith("logistic")
    assert "0 days after the last observation (95%: 0 to" in " ".join(answer.out.split())


def test_one_day_with_cases_is_not_estimable(cli):
    answer = cli("growth", written([0, 0, 0, 0, 0, 0, 7]))
    assert answer.code == 2
    assert "not estimable: the count is above zero on 1 day" in answer.err


def test_the_table_for_a_paper_has_the_slowdown_too(cli):
    file = written([4, 9, 21, 44, 90, 158, 252, 341, 409, 455, 478])
    call = ("growth", file, "--slowdown", 2)
    fit, text = cli(*call, "--json").json, cli(*call, "--format", "markdown").out
    size = float(re.search(r"^\| K \| ([\d.]+)\(", text, re.M)[1])
    assert size == pytest.approx(fit["parameters"]["K"], abs=0.5)
    assert f"{fit['slowdown']['days']} days after the last observation" in text
    assert cli(*call, "--format", "latex", "--json").code == 2
