"""A growth curve laid over the observed cases."""

from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from episweep.analysis.growth.fitting import Growth, NoForecast
from episweep.analysis.plots.style import (
    BAND,
    PALETTE,
    add_legend,
    axes_or_new,
    caption,
    date_axis,
)
from episweep.errors import EpisweepError


def growth(
    fit: Growth, *, daily: bool = False, slowdown: float | None = None, ax: Axes | None = None
) -> Axes:
    """The cases so far and the fitted curve, or with `daily` their rise in a day.

    With `slowdown`, the curve goes on until its daily rise has fallen to that many cases.
    """
    if not isinstance(fit, Growth):
        raise EpisweepError(f"This figure needs what episweep.growth gives, not {fit!r:.40}.")
    ax, observed, ahead, span = axes_or_new(ax), fit.observed, 0, None
    if slowdown is not None:
        with suppress(NoForecast):
            ahead, span = fit.slowdown(slowdown)[0], fit.slowdown_intervals(slowdown)[0]
    first, last = observed.index[[0, -1]]
    day = pd.Timedelta(days=1) if isinstance(last, pd.Timestamp) else 1
    days = pd.Index(first + day * np.arange(int((last - first) / day) + max(ahead, 0) + 1))
    fitted = fit.predict(days)
    if daily:
        observed = observed.diff() / (observed.index.to_series().diff() / day)
        fitted = fitted.diff()
    ax.plot(observed, "o", ms=4 if len(observed) < 60 else 2, color="0.25", label="data")
    ax.plot(fitted[days <= last], color=PALETTE[1], label=fit.curve)
    if span and ahead > 0:
        ax.plot(fitted[days >= last], "--", color=PALETTE[1], label="if the curve holds")
        ax.axvline(days[-1], color=PALETTE[0], lw=1, label=f"down to {slowdown:g} a day")
        ends = (last + day * min(end, 4 * len(days)) for end in span)
        ax.axvspan(*ends, color=PALETTE[0], label="95% interval of that day", **BAND)
    date_axis(ax, isinstance(last, pd.Timestamp))
    ax.set_ylabel("new cases a day" if daily else "cases so far")
    caption(ax, f"{fit.formula}, R² = {fit.r2:.5f}" * (not daily))
    add_legend(ax)
    return ax
