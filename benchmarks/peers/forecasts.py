"""Forecasts of real weekly series by the built-in model, and by statsforecast's automatic models.

`python -m benchmarks.peers.forecasts` scores them, and `python -m benchmarks forecast` times them.
"""

import warnings
from functools import partial

import numpy as np
from scipy.stats import gmean

import episweep
from benchmarks.table import Row
from benchmarks.timing import compare, environment, print_row
from episweep.analysis.forecasts.scores import LEVELS, backtest_of, flat_baseline
from tests.analysis.forecasts.outbreaks import FIRST_WAVES, YEARS, figures_of, weekly_backtest
from tests.shared_data import DATA

STEPS, WEEKS = 4, 250
BANDS = [round(100 - 200 * level) for level in LEVELS[:11]]
RIVALS = [("AutoETS", False), ("AutoETS", True), ("AutoARIMA", False)]


def theirs(name, of_logs, past):
    """The hubs' quantiles, by step. Where it refuses so short a series, the baseline stands in."""
    from statsforecast import models

    past = past.clip(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = getattr(models, name)().forecast(
                np.log1p(past) if of_logs else past, STEPS, level=BANDS
            )
    except NotImplementedError:
        return flat_baseline(past, STEPS, np.random.default_rng(0))
    keys = [*(f"lo-{band}" for band in BANDS), "mean", *(f"hi-{band}" for band in BANDS[::-1])]
    quantiles = np.transpose([found[key] for key in keys])
    return (np.expm1(quantiles) if of_logs else quantiles).clip(0)


def all_figures(series):
    """Ours, the baseline's, and each rival's, at the same origins and against the same baseline."""
    ours, weeks = weekly_backtest(*series)
    baseline = {name: ours[f"baseline_{name}"] for name in ("wis", "inside_50", "inside_95")}
    found = [figures_of(ours), figures_of(ours.assign(baseline))]
    for rival in RIVALS:
        made = np.array([[theirs(*rival, weeks[:day].to_numpy()) for day in ours["origin"].values]])
        scores = backtest_of(["rival"], ours["origin"].values, ours["observed"].values, made, made)
        found.append(figures_of(scores.assign(baseline_wis=ours["baseline_wis"].variable)))
    return found


def main():
    names = [f"{name} of logarithms" if of_logs else name for name, of_logs in RIVALS]
    print_row("Series", "episweep", "Baseline", *names)
    print_row(*["---"] * (3 + len(names)))

    def show(title, figures):
        figures = np.array(figures)
        each = zip(gmean(figures[..., 0]), *figures[..., 1:].mean(axis=0).T, strict=True)
        print_row(title, *(f"{wis:,.2f} ({half:.0%}, {most:.0%})" for wis, half, most in each))

    years = []
    for title, series in YEARS.items():
        years.append(all_figures(series))
        show(title, years[-1:])
    show("Those four", years)
    show("Twelve first waves", list(map(all_figures, FIRST_WAVES.values())))
    print(f"\n{environment('numpy', 'statsforecast')}")


def rows(rounds):
    if not DATA.exists():
        print("The forecast's benchmark needs Italy's case file in ../shared/data.")
        return
    weeks = weekly_backtest(*YEARS["Italy, cases"])[1][:WEEKS]

    def timed(forecast, _):
        for _ in range(5):
            forecast()
        return 5

    for name in ("AutoETS", "AutoARIMA"):
        (rival := partial(theirs, name, False, weeks.to_numpy()))()  # which compiles
        sides = partial(timed, rival), partial(timed, partial(episweep.forecast, weeks))
        yield Row(f"A forecast from {WEEKS} weeks", name, compare(*sides, rounds), None)


if __name__ == "__main__":
    main()
