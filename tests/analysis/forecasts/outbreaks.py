"""Synthetic outbreaks with a known R(t), from a renewal process, and real weekly series."""

import json
import warnings

import numpy as np
import pandas as pd
from scipy.stats import gamma

import episweep
from tests.shared_data import DATA

SHAPES = ("waves", "lockdown", "wandering")
FIRST_SUNDAY = "2023-01-01"


def course(shape, days, rng):
    time = np.arange(days)
    if shape == "waves":
        phase = 2 * np.pi * (time / rng.uniform(70, 160) + rng.uniform(-0.1, 0.1))
        return np.exp(rng.uniform(0.1, 0.3) * np.sin(phase))
    if shape == "lockdown":
        begins = rng.integers(25, 45)
        levels = rng.uniform(1.3, 1.8), rng.uniform(0.7, 0.9), rng.uniform(1, 1.15)
        return np.take(levels, np.digitize(time, [begins, begins + rng.integers(40, 70)]))
    logs = np.zeros(days)
    for day in time[1:]:
        logs[day] = 0.97 * logs[day - 1] + rng.normal(0, 0.025)
    return np.exp(logs)


def outbreak(seed, shape, days=182, generation=(5, 2.5), weekdays=(1,) * 7):
    """Daily reports, with noise of size 20 to 200, and the R(t) behind them."""
    rng, (mean, sd) = np.random.default_rng(seed), generation
    weights = np.diff(gamma.cdf(np.arange(0.5, 8 * mean), (mean / sd) ** 2, scale=sd**2 / mean))
    truth = course(shape, days, rng)
    before = truth[0] ** (np.arange(-len(weights), 0) / mean)
    cases = list(10 ** rng.uniform(1.7, 3) * before)
    for number in truth:
        cases.append(rng.poisson(number * np.average(cases[-len(weights) :], 0, weights[::-1])))
    size = 10 ** rng.uniform(1.3, 2.3)
    means = np.array(cases[-days:]) * np.resize(weekdays, days) * rng.gamma(size, 1 / size, days)
    dates = pd.date_range(FIRST_SUNDAY, periods=days)
    return pd.Series(rng.poisson(means / 2), dates, name="cases"), pd.Series(truth, dates)


ITALY, INDIA = ("italy_dpc_nazionale.csv", {}), ("india_states.csv", {"region": "India"})
YEARS = {
    "Italy, cases": (*ITALY, "nuovi_positivi"),
    "Italy, deaths": (*ITALY, "deceduti"),
    "India, cases": (*INDIA, "Confirmed"),
    "India, deaths": (*INDIA, "Deceased"),
}
FIRST_WAVES = {
    f"{region}, {column}": (file, {"region": region}, column)
    for file, regions, columns in (
        ("ecdc_casedistribution.csv", "Germany Spain United_States_of_America", "cases deaths"),
        ("covidtracking_states_daily.csv", "NY NJ WA", "positiveIncrease deathIncrease"),
    )
    for region in regions.split()
    for column in columns.split()
}


def weekly_backtest(file, options, column):
    """At every origin from the fourth week after the first with 10 counts."""
    with warnings.catch_warnings(action="ignore"):
        is_total = column in ("deceduti", "Confirmed", "Deceased")
        cases = episweep.read_cases(DATA / file, column=column, new=is_total, **options)
        scores = episweep.forecast(cases, per="week", backtest=True)
    reports = json.loads(scores.attrs["observed"])[column]
    weeks = pd.Series(reports["values"], pd.to_datetime(reports["times"]))
    return scores.sel(origin=slice(weeks.index[(weeks >= 10).argmax() + 4], None)), weeks


def figures_of(scores):
    """The relative WIS, and the shares in the 50% and the 95% band."""
    means = scores.mean()
    relative = means["wis"] / means["baseline_wis"]
    return relative.item(), means["inside_50"].item(), means["inside_95"].item()
