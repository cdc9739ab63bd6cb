"""The table of a growth curve."""

import math

from episweep.analysis.growth.fitting import Growth
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import Cell, Table


def growth_table(fit: Growth) -> Table:
    estimates: list[str] = [
        "not identified"
        if math.isnan(value)
        else Cell.of(number_text(value), Estimate(value, *fit.intervals[name]))
        for name, value in fit.parameters.items()
    ]
    intervals = [range_text(fit.intervals[name]) for name in fit.parameters]
    best = min(fit.ranking.values())
    ranks = ", ".join(f"{name} {aic - best:+.1f}" for name, aic in fit.ranking.items())
    return Table(
        f"{fit.curve}: {fit.formula}, R² {fit.r2:.5f}",
        {"parameter": list(fit.parameters)},
        {"estimate": estimates, "95% interval": intervals},
        [f"AIC above the best, from daily increments: {ranks}", *fit.notes],
    )


def range_text(ends: tuple[float, float]) -> str:
    return " to ".join(map(number_text, ends))


def number_text(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:,.5g}"
