"""The local slope against 1/t, with its extrapolation to long times."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.ensembles.curves import for_exponents
from episweep.analysis.exponents.course import free_until, last_with
from episweep.analysis.exponents.cube import checked, exponents
from episweep.analysis.exponents.limits import extrapolated, log_curves
from episweep.analysis.exponents.names import LIMITS
from episweep.analysis.exponents.sums import Sums, log_spaced
from episweep.analysis.indexing.chunks import finished_batches
from episweep.analysis.plots.panels.checks import require_cube
from episweep.analysis.plots.panels.layers import Layer
from episweep.analysis.plots.panels.points import MOST_IN_LEGEND, UNFINISHED, Points
from episweep.analysis.plots.style import axes_or_new, caption, say_empty
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.common.numbers import with_margin
from episweep.errors import EpisweepError, unknown

LIMIT_OF = {
    "I": "mu_limit",
    "C": "nu_limit",
    "survival": "survival_exponent",
    "radius": "radius_exponent",
}
_SHOWN = 16  # the factor in time before the last one


def limit(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """The local slope of I, C, survival or radius against 1/t, and its limit at 1/t = 0.

    The slopes are of chords over a doubling of t, up to where the edge or the population is felt.
    """
    require_cube(cube, "time")
    if quantity not in LIMIT_OF:
        raise unknown("quantity with a limit", quantity, LIMIT_OF)
    if lacking := {"survival": {"I"}, "radius": {"I", "radius"}}.get(quantity, {quantity}) - set(
        cube
    ):
        raise EpisweepError(f"The cube has no {min(lacking)}. Name it in the sweep's `record`.")
    ax, name = axes_or_new(ax), LIMIT_OF[quantity]
    layer = Layer(ax, Points(cube, MOST_IN_LEGEND), quantity, label)
    for point in layer.shown:
        own = for_exponents(point.cube)
        sums, fit = sums_of(own), exponents(own, local=False)
        if (
            not sums.count
            or (end := last_with(sums, min(5, sums.count), free_until(sums))) <= sums.first
        ):
            continue
        value, margin = fit[name].item(), (fit[f"{name}_high"] - fit[name]).item()
        result = (
            "no limit"
            if np.isnan(value)
            else f"{LIMITS[name]} = {with_margin(value, value, value + margin)}"
        )
        curve = log_curves(sums)[name]
        times, slopes = chords(sums, curve, sums.since(_SHOWN, end), end)
        errors = np.nan_to_num(sums.error(slopes), posinf=0)
        bars = ax.errorbar(1 / times, slopes[0], errors, fmt="o", ms=3, lw=0.7, color=point.colour)
        layer.add(bars, point, result)
        if not np.isnan(value):
            start, last = fit["limit_start"].item(), fit["limit_end"].item()
            _, correction = extrapolated(
                sums, curve, last / start, int(sums.times.searchsorted(last))
            )
            ax.plot(
                [0, 1 / start], [value, value + correction[0] / start], "--", color=point.colour
            )
            ax.errorbar(0, value, margin, fmt="*", ms=9, mfc="white", capsize=3, color=point.colour)
    falls = "−" * (quantity == "survival")
    ax.set(
        xlabel="1 / t",
        ylabel="local slope" + f", {falls}d ln {quantity} / d ln t" * (not layer.has_company),
    )
    ax.locator_params(axis="x", nbins=5)
    if not ax.lines:
        say_empty(ax, UNFINISHED if cube.sizes["time"] > 2 else "Too few times are recorded.")
        return ax
    ax.set_xlim(-0.04 * ax.dataLim.x1, None)
    caption(ax, "With standard errors; a star is a limit, with 95% interval")
    tidy_ticks(ax)
    layer.explain(legend)
    return ax


def sums_of(point: xr.Dataset) -> Sums:
    cube, names = checked(point, survivors=False)
    [(_, batches)] = finished_batches(cube, names)
    times = cube["time"].values.astype(float)
    return Sums(times, log_spaced(times), batches)


def chords(sums: Sums, curve: np.ndarray, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The middle times and the slopes of chords, each over about a doubling of t."""
    ends = np.arange(first + 1, last + 1)
    starts = np.minimum([sums.since(2, end) for end in ends.tolist()], ends - 1)
    ends, starts = ends[starts >= first], starts[starts >= first]
    early, late = sums.times[starts], sums.times[ends]
    return np.sqrt(early * late), (curve[:, ends] - curve[:, starts]) / np.log(late / early)
