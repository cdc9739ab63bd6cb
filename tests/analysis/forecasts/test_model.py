"""The built-in drifting model: its algebra, its R(t), and its scores on real series."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.stats import gamma, gmean, norm, poisson

import episweep
from episweep.analysis.forecasts import model
from episweep.analysis.forecasts.reproduction import Generation, Smoother
from tests.analysis.forecasts.outbreaks import (
    FIRST_WAVES,
    SHAPES,
    YEARS,
    figures_of,
    outbreak,
    weekly_backtest,
)
from tests.shared_data import needs_data

pytestmark = pytest.mark.filterwarnings("ignore::episweep.EpisweepWarning")
R = "reproduction_number"
WEEKDAYS = (0.6, 0.8, 1.2, 1.2, 1.1, 1.1, 1)


@given(st.floats(0, 1e12), st.floats(-30, 30), st.floats(1e-9, 1e3))
def test_the_mode_solves_its_equation(count, expected, variance):
    [mode] = model._mode(count, np.array([expected]), np.array([variance]))
    slope = count - np.exp(mode) - (mode - expected) / variance
    assert abs(slope) / (np.exp(mode) + 1 / variance) < 1e-9  # Newton's next step


def test_one_particle_has_the_moments_of_a_kalman_filter_with_whole_matrices():
    """Its state gains the recent growth, and a copy of that for each count."""
    counts, generation = [40, 90, 150, 0, 170, 160], Generation(9, 4)
    periods = [model.Period(week, 7) for week in range(len(counts))]
    state = model.Filter(periods[0], counts[0])
    smoother, rows = Smoother(generation, 8, state.particles), [0, 1, 2, 1]
    mean, covariance = state.particles.mean[rows, 0], state.particles.covariance[rows][:, rows, 0]
    for period, count in zip(periods, counts, strict=True):
        for step in state.steps_to(period):
            smoother.step(step, state.particles)
            own = model._dynamics(
                step.before.mean, state.particles.scales, step.weeks, state._record
            )
            kept, matrix = np.exp(-7 * step.weeks / generation.memory), np.eye(len(mean))
            matrix[:3, :3], shocks = (
                own[0][..., 0],
                np.pad(own[1][..., 0], [(0, len(mean) - 3), (0, 0)]),
            )
            gained = (1 - kept) / step.weeks
            matrix[3, 1:4], shocks[3] = [*gained * matrix[0, 1:3], kept], gained * shocks[0]
            mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + shocks @ shocks.T
        without_jump = state.particles.covariance[0, 0, 0]
        update = state.take(period, count)
        covariance[0, 0] += update.before.covariance[0, 0, 0] - without_jump
        smoother.update(update._replace(parents=0 * update.parents))
        mean = mean + update.gain[0] * covariance[0]
        covariance = covariance - update.precision[0] * np.outer(covariance[0], covariance[0])
        state.particles.mean[:], state.particles.covariance[:] = (
            mean[:3, None],
            covariance[:3, :3, None],
        )
        rows = [*range(len(mean)), 3]
        mean, covariance = mean[rows], covariance[np.ix_(rows, rows)]
    expected = np.array([mean, covariance.diagonal(), *covariance[:3]]).T[4:]
    assert smoother._moments[: len(counts), :, 0] == pytest.approx(expected)


def test_a_count_updates_the_level_as_the_exact_integral_does(monkeypatch):
    monkeypatch.setattr(model, "_NOISE", model._NOISE._replace(most=0))
    monkeypatch.setattr(model, "_proposed_outliers", lambda _: (0, 0, 1))
    state, levels = model.Filter(model.Period(0, 7), 10), np.linspace(-6, 6, 4001)
    law = norm.pdf(levels, state.particles.mean[0, 0]) * poisson.pmf(60, 7 * np.exp(levels))
    state.take(model.Period(0, 7), 60)
    mean = np.average(levels, weights=law)
    assert state.particles.mean[0] == pytest.approx(mean, abs=0.01)
    variance = np.average((levels - mean) ** 2, weights=law)
    assert state.particles.covariance[0, 0] == pytest.approx(variance, 0.02)


@given(st.floats(1, 20), st.floats(0.1, 0.7), st.floats(-0.03, 0.2))
def test_r_solves_the_euler_lotka_equation(mean, variation, growth):
    days = np.linspace(0, 40 * mean, 40_001)[1:]
    density = gamma.pdf(days, variation**-2, scale=mean * variation**2)
    number = Generation(mean, variation * mean).reproduction_number(np.array(growth))
    assert number * np.trapezoid(density * np.exp(-growth * days), days) == pytest.approx(1, 1e-3)


def coverage_of_r(seeds, shape, per, days=182, **keywords):
    inside = []
    for seed in seeds:
        cases, truth = outbreak(seed, shape, days, weekdays=WEEKDAYS)
        found = episweep.forecast(cases, 1, per=per, **keywords)
        truth = (truth.resample("W-SAT").mean() if per else truth).to_numpy()
        inside.append(((found[f"{R}_low"] <= truth) & (truth <= found[f"{R}_high"])).mean())
    return np.mean(inside)


def test_the_band_of_r_covers_it_but_not_with_a_wrong_generation_time():
    assert coverage_of_r(range(3), "lockdown", "week") >= 0.88
    assert coverage_of_r(range(3), "lockdown", "week", generation_time=10) < 0.6


@pytest.mark.trial
@pytest.mark.parametrize("per", ["week", None])
def test_the_band_of_r_covers_it_in_fresh_outbreaks(per):
    shares = {shape: coverage_of_r(range(2000, 2040), shape, per) for shape in SHAPES}
    print(per, shares)
    assert np.mean(list(shares.values())) >= 0.88


def weekly(values):
    return pd.Series(values, pd.date_range("2024-01-06", periods=len(values), freq="7D"))


def band_of(cases, steps=1, **keywords):
    found = episweep.forecast(cases, steps, **keywords)["cases"]
    return found.sel(quantile=[0.025, 0.5, 0.975]).values.T


def test_growth_goes_on_but_is_damped():
    _, medians, _ = band_of(weekly(100 * 1.5 ** np.arange(8) // 1), 4)
    factors = medians / [1708, *medians[:-1]]
    assert 1.2 < factors[0] < 1.5
    assert (np.diff(factors) < 0).all()


@pytest.mark.parametrize("odd", [0, 30_000, 5_000_000])
def test_one_absurd_report_is_soon_forgotten(odd):
    counts = np.random.default_rng(1).poisson(3000, 20)
    counts[-3] = odd
    low, median, high = band_of(weekly(counts))[:, 0]
    assert 1000 < low < 3000 < high < 9000
    assert median == pytest.approx(3000, rel=0.15)


@pytest.mark.parametrize("level", [0, 5000])
def test_a_lasting_jump_is_followed(level):
    counts = np.random.default_rng(1).poisson([500] * 12 + [level] * 3)
    assert band_of(weekly(counts))[1, 0] == pytest.approx(level, rel=0.1)


def test_a_wave_that_has_turned_goes_on_falling():
    wave = [210, 262, 371, 488, 702, 954, 1235, 1601, 1862, 2010, 1893, 1574]
    assert (np.diff(band_of(weekly(wave), 4)[1]) < 0).all()


@pytest.mark.parametrize(("daily", "cut"), [(0, 0), (70, 0), (70, 2)])
def test_days_without_a_report_are_no_fall(daily, cut):
    counts = [100] * daily + [0, 0, 700, 0, 0, 0, 0] * 6
    cases = pd.Series(counts, pd.date_range("2023-10-02", periods=len(counts)))
    found = episweep.forecast(cases[: len(cases) - cut], 7)
    medians = found["cases"].sel(quantile=0.5).to_series()
    assert (medians.idxmax().day_name(), medians.nsmallest(6).max() < 4) == ("Wednesday", True)
    assert medians.max() == pytest.approx(700, rel=0.1)
    assert found[R][-1] == pytest.approx(1, abs=0.05)


def test_few_or_no_cases():
    assert band_of(weekly([0] * 30), 2)[1].tolist() == [0, 0]
    low, median, high = band_of(weekly(np.random.default_rng(2).poisson(3, 40)))[:, 0]
    assert low <= 1 < median <= 4 < high < 20


def test_daily_forecasts_have_the_weekdays_of_the_reports():
    pattern = np.array([0, 0.1, 2.9, 1, 1, 1, 1])
    counts = np.random.default_rng(3).poisson(np.tile(1000 * pattern, 6))
    low, medians, high = band_of(pd.Series(counts, pd.date_range("2024-01-01", periods=42)), 7)
    assert medians == pytest.approx(1000 * pattern, rel=0.1, abs=2)
    assert (high - low)[3] < 600


@needs_data
@pytest.mark.system
def test_years_of_italy_and_india_beat_the_baseline():
    found = {name: figures_of(weekly_backtest(*each)[0]) for name, each in YEARS.items()}
    relative, half, most = np.array(list(found.values())).T
    print(found, gmean(relative))
    assert gmean(relative) <= 0.8
    assert 0.4 <= half.mean() <= 0.6
    assert 0.88 <= most.mean() <= 0.98


@needs_data
@pytest.mark.system
def test_first_waves_are_no_disaster():
    relative = [figures_of(weekly_backtest(*each)[0])[0] for each in FIRST_WAVES.values()]
    print(relative, gmean(relative))
    assert len(relative) == 12
    assert gmean(relative) <= 1.3
