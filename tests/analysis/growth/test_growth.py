import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import episweep
from episweep.analysis.growth.fitting import growth
from episweep.analysis.growth.waves import waves
from episweep.analysis.readers.cases import read_cases
from episweep.errors import EpisweepError, EpisweepWarning
from tests.analysis.noises import NOISES, check_coverage, noisy

T = np.arange(1.0, 41)


def logistic(t, K=5000, r=0.25, t0=22):
    return K / (1 + np.exp(-r * (t - t0)))


def dated(counts):
    return pd.Series(counts, pd.date_range("2020-03-01", periods=len(counts)))


def plain_slowdown(curve, last, threshold, peak):
    day = last
    while day < peak + 0.5 or curve(day) - curve(day - 1) > threshold:
        day += 1
    return day - last, curve(day)


@pytest.mark.parametrize(
    ("curve", "counts", "truth"),
    [
        ("logistic", logistic(T), {"K": 5000, "r": 0.25, "t0": 22}),
        ("logistic", logistic(T) + 300, {"K": 5000, "r": 0.25, "t0": 22, "offset": 300}),
        ("exponential", 4 * np.exp(0.15 * T), {"A": 4, "r": 0.15}),
        ("power-law", 3 * T**2.2, {"B": 3, "nu": 2.2}),
        ("power-law", 3 * T**2.2 + 50, {"B": 3, "nu": 2.2, "offset": 50}),
    ],
)
def test_exact_curves_with_gaps_are_ranked_first_and_recovered(curve, counts, truth):
    cases = dated(counts).mask(T % 7 == 3)
    fit = growth(cases, offset="offset" in truth)
    assert (fit.curve, len(fit.ranking)) == (curve, 3)
    assert fit.parameters == pytest.approx(truth, rel=1e-5)
    pd.testing.assert_series_equal(fit.predict(), cases.dropna(), check_index_type=False)
    assert fit.predict("2020-03-03") == pytest.approx(counts[2])


def test_day_numbers_are_t_unless_an_origin_is_given():
    assert growth(list(logistic(T - 1))).parameters["t0"] == pytest.approx(22)
    assert growth(list(3 * T**2)).parameters == pytest.approx({"B": 3, "nu": 2})
    late = pd.Series(3 * (T + 5) ** 2, T + 15)
    assert growth(late, "power-law", origin=10, method="log").parameters["nu"] == pytest.approx(2)


@pytest.mark.parametrize("threshold", [0.5, 10, 1e6])
def test_slowdown_matches_a_walk_along_the_curve(threshold):
    expected = plain_slowdown(logistic, 40, threshold, 22)
    assert growth(dated(logistic(T))).slowdown(threshold) == pytest.approx(expected)


def test_a_curve_that_has_not_bent_leaves_its_size_open():
    fit = growth(
        dated(noisy(logistic(T[:15]), "poisson", np.random.default_rng(1), True)), "logistic"
    )
    assert math.isnan(fit.parameters["K"])
    assert fit.intervals["K"][0] < 5000 < fit.intervals["K"][1] == math.inf
    assert any(note.startswith("K is not identified") for note in fit.notes)
    with pytest.raises(EpisweepError, match="not estimable"):
        fit.slowdown(10)


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([0, 0, 0, 5, 0, 0, 0], {}, "not estimable: the count is above zero on 1 day"),
        ([0, 0, 0, 5, 5, 5, 5], {}, "not estimable: the count rises on 1 day"),
        ([0] * 9, {}, "not estimable: the count is above zero on 0 days"),
        ([1, 2, 4, 8], {}, "not estimable from 4 observations"),
        ([1, 5, 20, 40, 22, 6, 2], {}, "no running total.*daily=True"),
        ([1, 5, None, 40, 22, 6, 2], {"daily": True}, "gap after day 1"),
        (T, {"curve": "logistik"}, "Did you mean 'logistic'"),
        (T, {"method": "log", "offset": True}, "offset cannot"),
        (T, {"origin": "2020-01-01"}, "origin must be a day number"),
        (T, {"origin": -5000}, "too far from the cases"),
        (dated(T), {"origin": 3}, "origin must be a date"),
        (dated(T), {"curve": "power-law", "origin": "2020-03-05"}, "earlier origin"),
    ],
)
def test_refusals_say_why(cases, options, message):
    with pytest.raises(EpisweepError, match=message):
        growth(cases, **options)


@pytest.mark.filterwarnings("error")
@settings(max_examples=5)
@given(st.lists(st.integers(1, 10**6), min_size=7, max_size=20), st.booleans())
def test_any_running_total_gives_estimates_within_intervals_or_a_reason(rises, offset):
    fit = growth(rises, daily=True, offset=offset)
    for name, value in fit.parameters.items():
        low, high = fit.intervals[name]
        assert low <= value <= high or f"{name} is not identified" in " ".join(fit.notes)


@pytest.mark.trial
@pytest.mark.parametrize("count", [14, 150])
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("in_increments", [True, False])
def test_coverage_of_the_logistic(in_increments, noise, count):
    t, truth = np.arange(1.0, count + 1), np.array([5000, 12 / count, 0.5 * count])
    rng, fits = np.random.default_rng([count, *noise.encode()]), []
    for _ in range(100):
        cases = pd.Series(noisy(logistic(t, *truth), noise, rng, in_increments), t)
        try:
            fit = growth(cases, "logistic")
        except EpisweepError as refusal:  # a short, wild series can end far below its maximum
            assert "no running total" in str(refusal)
            continue
        fits.append([list(fit.parameters.values()), *zip(*fit.intervals.values(), strict=True)])
    is_wild = (in_increments, noise, count) == (False, "overdispersed", 14)
    assert 100 - len(fits) == (30 if is_wild else 0)
    where = "increments" if in_increments else "totals"
    check_coverage(f"Logistic, noise in the {where}", count, noise, fits, truth)


@pytest.mark.trial
def test_coverage_of_the_slowdown():
    rng, truth = np.random.default_rng(1), plain_slowdown(logistic, 32, 10, 22)
    fits = []
    for _ in range(100):
        fit = growth(dated(noisy(logistic(T[:32]), "overdispersed", rng, True)), "logistic")
        fits.append([fit.slowdown(10), *zip(*fit.slowdown_intervals(10), strict=True)])
    check_coverage("The slowdown's day and count", 32, "overdispersed", fits, np.array(truth))


def test_counts_of_the_other_kind_are_not_fitted_unsaid():
    with pytest.warns(EpisweepWarning, match="already look like a running total"):
        growth(logistic(T), "exponential", daily=True)
    new = dated(np.exp(T / 5))
    new.attrs["kind"] = "not cumulative"
    with pytest.warns(EpisweepWarning, match="daily=True"):
        growth(new, "exponential")


@pytest.mark.filterwarnings("error::episweep.errors.EpisweepWarning")
def test_a_curve_that_has_not_bent_predicts_its_future_with_a_warning():
    fit = growth(np.exp(T / 5).round(), "logistic")
    assert fit.predict(39) == pytest.approx(math.exp(8), rel=0.01)
    with pytest.warns(EpisweepWarning, match="K is not identified"):
        fit.predict(60)


def finished_outbreak(seed, size=2):
    """Daily cases around a logistic of 700, with heavy noise, and then two weeks of none."""
    mean = np.diff(logistic(np.arange(46.0), K=700, r=0.5, t0=15))
    return np.random.default_rng(seed).negative_binomial(size, size / (size + mean))


@pytest.mark.parametrize("seed", range(4))
def test_a_finished_outbreak_has_its_size_and_its_slowdown(seed):
    new = finished_outbreak(seed, size=1)
    found = growth(new, "logistic", daily=True)
    low, high = found.intervals["K"]
    assert found.parameters["K"] == pytest.approx(new.sum(), rel=0.03)
    assert 0 < low < new.sum() < high < 10 * new.sum()
    assert np.isfinite(found.slowdown_intervals(1)).all()


@pytest.mark.trial
def test_the_size_of_a_finished_outbreak_is_covered():
    fits = [growth(finished_outbreak(seed), "logistic", daily=True) for seed in range(900, 1000)]
    low, high = np.transpose([each.intervals["K"] for each in fits])
    print(f"covered {np.sum((low < 700) & (high > 700))}, open {np.isinf(high).sum()}")
    assert np.sum((low < 700) & (high > 700)) >= 88 and np.isfinite(high).all()


def test_the_rises_of_a_total_add_up_across_its_gaps(tmp_path):
    totals = dated(logistic(T)).loc[lambda each: each.index.day_of_week < 5]
    totals.rename("total").to_csv(tmp_path / "c.csv", index_label="date")
    with pytest.warns(EpisweepWarning, match="after a gap"):
        new = read_cases(tmp_path / "c.csv", new=True)
    assert growth(new, "logistic", daily=True, offset=True).parameters["r"] == pytest.approx(0.25)
    assert waves(new)["height"].item() < 5000 * 0.25 / 4


@pytest.mark.parametrize(
    "new", [[1, 42, 8, 5], [0, 2, 0, 3, 1, 0, 1, 1, 0, 0, 1], [493, 6876, 104, 14]]
)
def test_small_or_sudden_outbreaks_that_are_over(new):
    found = growth(new + [0] * 14, daily=True)
    assert found.parameters["K"] == pytest.approx(sum(new), rel=0.1)
    assert found.intervals["K"][1] / found.intervals["K"][0] <= 16.001


def weeks_of_a_square(folder, label, kind="total"):
    """3 t² cases by t days after Sunday 2021-01-03."""
    sundays = pd.date_range("2021-01-10", periods=12, freq="7D")
    totals = 3 * (7 * np.arange(13)) ** 2
    counts = totals[1:] if kind == "total" else np.diff(totals)
    pd.Series(counts, sundays.strftime(label).rename("when"), name=kind).to_csv(folder / "c.csv")
    return folder / "c.csv"


@pytest.mark.parametrize("label", ["%G-W%V", "%F"])
@pytest.mark.parametrize("start", [None, "2021-02-01"])
def test_a_power_law_starts_with_the_period_of_the_files_first_case(tmp_path, label, start):
    cases = episweep.read_cases(weeks_of_a_square(tmp_path, label), start=start)
    fit = episweep.growth(cases, "power-law", method="log")
    assert fit.parameters == pytest.approx({"B": 3, "nu": 2}, rel=1e-4)
    assert fit.predict("2021-02-02") == pytest.approx(3 * 30**2, rel=1e-4)
    assert not any("origin" in note for note in fit.notes)


def test_a_power_law_whose_clock_starts_late_names_origin(tmp_path):
    new = episweep.read_cases(weeks_of_a_square(tmp_path, "%F", "new"), start="2021-02-01")
    for fit in (
        episweep.growth(new, "power-law", daily=True),
        episweep.growth(3 * np.arange(20, 40) ** 2, "power-law"),
    ):
        assert any("origin=" in note for note in fit.notes)


def test_new_cases_by_month_or_twice_a_week_add_up():
    daily = pd.Series(np.diff(logistic(np.arange(366) / 6)), pd.date_range("2021", periods=365))
    twice = daily.cumsum()[daily.index.day_of_week.isin([0, 2])]
    for new in daily.groupby(daily.index.to_period("M")).sum(), twice.diff().fillna(twice):
        fit = episweep.growth(new, "logistic", daily=True)
        assert fit.predict("2021-04-15") == pytest.approx(daily[:"2021-04-15"].sum(), rel=0.01)
