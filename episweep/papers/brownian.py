"""The paper on Brownian agents with infectious tails: figures 3 to 10, and its table of waves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.plots import colours, labels, style, ticks
from episweep.analysis.plots.panels.fits import fitted
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.papers.table import Claim, beside
from episweep.papers.workspace import Workspace
from episweep.viewer.replay import replay


class Point(NamedTuple):
    tau: float = 0.5
    v: float = 1.0
    delta: int = 8
    N: int = 70


# The published final size, and the figure that it is stated for.
_SIZES = {
    Point(delta=0): (0.2, 6),
    Point(): (0.343, 6),
    Point(delta=15): (0.6, 6),
    Point(tau=1, delta=0): (0.871, 8),
    Point(tau=1): (0.914, 8),
    Point(tau=1.5): (1, 8),
    Point(v=1.5, delta=0): (0.73, 9),
    Point(v=1.5): (0.87, 9),
    Point(v=2): (0.95, 9),
    Point(1.1, 0.85, 0): (0.79, 10),
    Point(1.1, 0.6, 25): (0.79, 10),
}
_PUBLISHED_RUNS = 100
# By figure: the parameter, its scan, two values shown with and without a tail, and three with one.
_SCANS: dict[int, tuple[str, list[Any], list[Any], list[Any]]] = {
    7: ("N", [10, 20, 40, 60, 70, 80, 100, 140, 180, 200], [70, 180], [60, 70, 80]),
    8: ("tau", [0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.2, 1.5], [0.5, 1.0], [0.5, 1.0, 1.5]),
    9: ("v", [0.5, 0.6, 0.8, 1.0, 1.2, 1.5, 1.8, 2.0], [1.0, 1.5], [1.0, 1.5, 2.0]),
}
_TAILS = [0, 2, 4, 6, 8, 10, 12, 15]
# The paper gives no dates. The first two end at troughs, and the third is what remains.
_WAVES = {
    ("2020-03-02", "2021-02-11"): Point(1.1, 0.6, 27),
    ("2021-02-12", "2021-08-17"): Point(0.27, 4, 45),
    ("2021-08-18", "2021-11-20"): Point(1.1, 1, 15),
}
_SEARCHED = {"tau": (0.1, 1.5), "v": (0.5, 4.3), "delta": (0, 50)}
_CALIBRATED = "Calibrated: the diameter and time step were chosen on these sizes, so no check."
_UNSTATED = "The paper states neither, and no one pair matches all its sizes."
_STEADY_RISE = "The paper's peak starts to grow only after δ = 6. Ours rises steadily from δ = 0."
_UNSTATED_FOR_PEAK = "It depends on the diameter and the time step, which the paper does not state."
_FREE_SCALES = (
    "With amplitude, time scale and shift free, very different parameters fit alike. The paper "
    "gives neither its scales nor its waves' dates."
)
# The published value, the range to search, and the half-width to reach.
_THRESHOLDS = {"N": (60, 20, 180, 2), "tau": (0.4, 0.1, 1.3, 0.015), "v": (0.8, 0.4, 2, 0.03)}
_OTHER_THRESHOLD = (
    "The paper reads by eye where the peak begins to rise. Ours is a finite-size threshold, where "
    "final sizes vary most."
)
_Z = 1.96


def reproduce(workspace: Workspace) -> list[Claim]:
    scanned = [
        Point(delta=delta)._replace(**{name: value})
        for name, values, _, _ in _SCANS.values()
        for value in values
        for delta in (0, 8)
    ]
    points = dict.fromkeys([*_SIZES, *scanned, *(Point(delta=delta) for delta in _TAILS)])
    cube = workspace.sweep(
        "brownian",
        model="brownian",
        replicas=_PUBLISHED_RUNS if workspace.quick else 400,
        t_max=15,
        points=[point._asdict() for point in points],
    )
    direct, tailed = _at(cube, Point(delta=0)), _at(cube, Point(delta=15))
    _first_infection(workspace, "brownian-03", "Direct infection, δ = 0", direct, "direct")
    _first_infection(workspace, "brownian-04", "Infection by a tail, δ = 15", tailed, "indirect")
    with workspace.figure("brownian-06", "Length of the tail", 1, 2) as (left, right):
        _curves(left, cube, [Point(delta=delta) for delta in (0, 8, 15)])
        _peaks(right, cube, "delta", {"": [Point(delta=delta) for delta in _TAILS]})
    for number in _SCANS:
        _scan(workspace, number, cube)
    title = "Two explanations of nearly one curve"
    with workspace.figure("brownian-10", title, panel=(6.5, 4)) as [ax]:
        _curves(ax, cube, [Point(1.1, 0.85, 0), Point(1.1, 0.6, 25)])
    sizes = [_size(cube, point) for point in _SIZES]
    peaks = beside("brownian-06", _peak_claims(cube))
    return [*sizes, *peaks, *_thresholds(workspace), *beside("brownian-05", _waves(workspace))]


def _at(cube: xr.Dataset, point: Point) -> xr.Dataset:
    matches = [cube[name].values == value for name, value in point._asdict().items()]
    return cube.isel(point=np.flatnonzero(np.all(matches, axis=0))[0])


def _mean(values: xr.DataArray) -> tuple[Any, Any]:
    """The mean over replicas, with the half-width of its 95% interval."""
    error = values.std("replica", ddof=1) / np.sqrt(values.sizes["replica"])
    return values.mean("replica").values, _Z * error.values


def _size(cube: xr.Dataset, point: Point) -> Claim:
    sizes = _at(cube, point)["final_size"]
    mean, half = map(float, _mean(sizes))
    published, number = _SIZES[point]
    return Claim(
        f"size, τ={point.tau:g} v={point.v:g} δ={point.delta}",
        published,
        mean,
        (mean - half, mean + half),
        slack=_Z * float(sizes.std(ddof=1)) / _PUBLISHED_RUNS**0.5,
        why=_UNSTATED,
        caveat=_CALIBRATED,
        is_calibrated=True,
        figure=f"brownian-{number:02}",
    )


def _peak(cube: xr.Dataset, point: Point) -> tuple[float, float]:
    """The paper's maximum is that of the mean curve, which is below the mean of the maxima."""
    mean, half = _mean(_at(cube, point)["I"] / point.N)
    return float(mean.max()), float(half[mean.argmax()])


def _peak_claims(cube: xr.Dataset) -> list[Claim]:
    def ratio(delta: int) -> tuple[float, tuple[float, float]]:
        (tailed, a), (bare, b) = _peak(cube, Point(delta=delta)), _peak(cube, Point(delta=0))
        factor = float(np.exp(np.hypot(a / tailed, b / bare)))
        return tailed / bare, (tailed / bare / factor, tailed / bare * factor)

    return [
        Claim("peak at δ=6 over δ=0", 1, *ratio(6), why=_STEADY_RISE, is_rough=True),
        Claim("peak at δ=8 over δ=0", (2, np.inf), *ratio(8), why=_UNSTATED_FOR_PEAK),
    ]


def _thresholds(workspace: Workspace) -> list[Claim]:
    claims = []
    for number, (name, *_) in _SCANS.items():
        published, low, high, half_width = _THRESHOLDS[name]
        cube = workspace.sweep(
            f"brownian-threshold-{name}",
            model="brownian",
            t_max=15,
            threshold={"half_width": half_width * (5 if workspace.quick else 1)},
            parameters=Point()._asdict() | {name: {"low": low, "high": high}},
        )
        found = Thresholds(cube).compute()
        ours, low, high = (found["threshold" + end].item() for end in BOUNDS)
        quantity = f"threshold of {labels.symbol(name)}"
        claim = Claim(quantity, published, ours, (low, high), caveat=_OTHER_THRESHOLD)
        claims += beside(f"brownian-{number:02}", [claim])
    return claims


def _first_infection(
    workspace: Workspace, name: str, title: str, point: xr.Dataset, way: str
) -> None:
    """Stills around the first infection, in a replica where it comes that way and late enough."""
    is_first = (point["C"] == 2) & (point[way] == 1)
    is_alone = point["C"].sel(time=0.2, drop=True) == 1
    is_clear = is_alone & is_first.sel(time=slice(0.2, 0.4)).any("time")
    frames = replay(point.isel(replica=int(is_clear.argmax("replica"))), np.arange(73) / 120)
    step = int((frames["C"] > 1).argmax("time"))
    frames = frames.isel(time=[step - 10, step, step + 12])
    workspace.stills(name, title, [("", frames.assign_coords(time=frames["time"].round(3)))])


def _scan(workspace: Workspace, number: int, cube: xr.Dataset) -> None:
    name, values, pair, three = _SCANS[number]

    def at(value: Any, delta: int = 8) -> Point:
        return Point(delta=delta)._replace(**{name: value})

    title = f"{labels.symbol(name)}, with and without a tail"
    with workspace.figure(f"brownian-{number:02}", title, 2, 2, (5, 3.4)) as axes:
        for ax, value in zip(axes, pair, strict=False):
            _curves(ax, cube, [at(value, 0), at(value)])
        _curves(axes[2], cube, [at(value) for value in three])
        lines = {f"δ = {delta}": [at(value, delta) for value in values] for delta in (0, 8)}
        _peaks(axes[3], cube, name, lines)


def _curves(ax: Axes, cube: xr.Dataset, points: Sequence[Point]) -> None:
    varied = [name for name in Point._fields if len({getattr(p, name) for p in points}) > 1]
    times, end = cube["time"].values, 0.0
    for point, colour in zip(points, colours.PALETTE, strict=False):
        mean, half = _mean(_at(cube, point)["I"] / point.N)
        text = labels.assignments({name: getattr(point, name) for name in varied})
        ax.plot(times, mean, color=colour, label=text)
        ax.fill_between(times, mean - half, mean + half, color=colour, **style.BAND)
        end = max(end, times[mean > 0.01 * mean.max()][-1])
    ax.set(xlim=(0, end), ylim=(0, None), xlabel="time, t", ylabel="infectious share, I/N")
    _finish(ax, points[0], varied)


def _peaks(ax: Axes, cube: xr.Dataset, name: str, lines: dict[str, list[Point]]) -> None:
    for (text, points), colour in zip(lines.items(), colours.PALETTE, strict=False):
        peaks, halves = zip(*(_peak(cube, point) for point in points), strict=True)
        along = [getattr(point, name) for point in points]
        ax.errorbar(along, peaks, halves, fmt="o-", ms=4, lw=1, color=colour, label=text)
    ax.set(ylim=(0, None), xlabel=labels.axis_label(name, cube), ylabel="peak of the mean I/N")
    _finish(ax, Point(), [name, "delta"])


def _finish(ax: Axes, point: Point, varied: Sequence[str]) -> None:
    fixed = {name: value for name, value in point._asdict().items() if name not in varied}
    ticks.tidy_ticks(ax)
    style.caption(ax, f"{labels.assignments(fixed)}; mean and its 95% interval")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def _waves(workspace: Workspace) -> list[Claim]:
    part = "Brownian figure 5 and the parameters of each wave"
    if (file := workspace.case_file("india_states.csv", part, "brownian-05")) is None:
        return []

    def fit_to(region: str, start: str, end: str) -> dict[str, Any]:
        quick = workspace.quick
        cases = {"path": str(file), "region": region, "start": start, "end": end}
        return {
            "model": "brownian",
            "trials": 20 if quick else 60,
            "replicas": 20 if quick else 50,
            "uncertainty": {"simulations": 120 if quick else 450, "replicas": 10 if quick else 20},
            "data": {**cases, "active": True, "match": "I"},
            "align": dict.fromkeys(("amplitude", "time_scale", "shift"), "fit"),
            "parameters": {"N": 70} | {k: {"low": a, "high": b} for k, (a, b) in _SEARCHED.items()},
        }

    islands, *waves = workspace.fits(
        {"islands": fit_to("Andaman and Nicobar Islands", "2020-06-09", "2020-11-29")}
        | {f"india-wave{k}": fit_to("India", *dates) for k, dates in enumerate(_WAVES, 1)}
    )
    island_curve, *curves = (each.curve for each in (islands, *waves) if each.curve is not None)
    title = "70 agents laid over active cases"
    with workspace.figure("brownian-05", title, 2, 1, (9, 3.2)) as (top, bottom):
        style.caption(
            fitted(island_curve, ax=top), f"Andaman and Nicobar Islands: R² = {islands.r2:.3f}"
        )
        scores = ", ".join(f"{wave.r2:.3f}" for wave in waves)
        style.caption(fitted(curves, ax=bottom), f"India: R² = {scores}")
    return [
        Claim(
            f"India wave {number}, {labels.symbol(name)}",
            getattr(published, name),
            wave.best[name],
            (wave.intervals[name][0], wave.intervals[name][1]),
            why=_FREE_SCALES,
            identified=name not in wave.unidentified,
        )
        for number, (wave, published) in enumerate(zip(waves, _WAVES.values(), strict=True), 1)
        for name in _SEARCHED
    ]
