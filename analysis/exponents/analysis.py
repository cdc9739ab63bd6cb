"""Checks the input, and gathers the estimates of every point of a cube."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from episweep.analysis.exponents.names import EXPONENT_OF
from episweep.analysis.exponents.point import FIGURES, LIMIT_FIGURES, Estimator, Figures
from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point
from episweep.analysis.indexing.selection import name_of, require_cube
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import SHARE

_REASONS = ("reason", "limit_reason")
_ROUNDING = 1e-9  # a recorded 0.30000000000000004 belongs to a window that ends at 0.3


def exponents(
    cube: xr.Dataset,
    window: Sequence[float] | None = None,
    *,
    survivors: bool = False,
    local: bool = True,
) -> xr.Dataset:
    """The exponents μ (I ∼ t^μ) and ν (C ∼ t^ν) at every point of a cube, with 95% intervals.

    `mu` and `nu` are slopes of log(ensemble mean) on log t over the recorded times in `window`,
    ends included. Without a window, each point gets its own, after the transient and before
    saturation. Where the data support no power law they are NaN and `reason` says why.

    `mu_limit` and `nu_limit` are what those slopes tend to at long times, `survival_exponent` is δ
    in P ∼ t^−δ, and `radius_exponent` is ζ in radius ∼ t^ζ. Their bounds hold the error of the
    extrapolation. Where they are NaN, `limit_reason` says what to raise.

    `survivors` takes each time's mean over the replicas with I > 0 at that time. `local=False`
    leaves out the local slopes, which take 8 bytes for each point and time.
    """
    cube, names = checked(cube, survivors)
    times = cube["time"].values.astype(float)
    deterministic = bool(cube.attrs.get("deterministic", False))
    span = None if window is None else _span(window, times)
    estimator = Estimator(times, span, survivors, deterministic)

    axes = axes_of(cube)
    shape = tuple(cube.sizes[axis] for axis in axes)
    figures = {name: np.full(shape, np.nan) for name in (*FIGURES, *LIMIT_FIGURES)}
    figures["replicas"] = np.zeros(shape, int)
    figures |= {name: np.full(shape, "", object) for name in _REASONS}
    slopes = {
        name: np.full((*shape, len(times)), np.nan, np.float32)
        for name in (EXPONENT_OF.values() if local else ())
    }
    for index, (found, means) in each_point(partial(_estimated, estimator, local), cube, names):
        for name, value in found.items():
            figures[name][index] = value
        for curve, mean in means.items():
            slopes[EXPONENT_OF[curve]][index] = estimator.local_slope(mean)

    kept = {*axes, "time"} if local else set(axes)
    return xr.Dataset(
        {name: (axes, values) for name, values in figures.items()}
        | {f"{name}_local": ([*axes, "time"], values) for name, values in slopes.items()},
        coords={
            name: coord.variable.compute()
            for name, coord in cube.coords.items()
            if set(coord.dims) <= kept
        },
        attrs={
            **name_of(cube),
            "window": "automatic" if window is None else "given",
            "survivors": int(survivors),
            "deterministic": int(deterministic),
            "interval": "none: a deterministic model has no sampling error"
            if deterministic
            else "95%, from resampling whole replicas (jackknife)",
        },
    )


def _estimated(
    estimator: Estimator, local: bool, _: Index, batches: Iterable[Arrays]
) -> tuple[Figures, Arrays]:
    found, means = estimator.estimate(batches)
    return found, means if local else {}


def checked(cube: xr.Dataset, survivors: bool) -> tuple[xr.Dataset, list[str]]:
    """The cube cut down to what is needed, and the names of its arrays."""
    require_cube(cube)
    curves = [name for name in EXPONENT_OF if name in cube.data_vars]
    if not curves:
        held = ", ".join(map(str, cube.data_vars)) or "nothing"
        raise EpisweepError(
            f"Exponents need a curve I or C, and the cube holds {held}. "
            'To fit another curve, rename it: cube.rename(NAME="I").'
        )
    if survivors and "I" not in curves:
        raise EpisweepError("survivors needs the curve I, which the cube lacks. Leave it out.")
    dims = set(cube[curves[0]].dims)
    if "time" not in dims or "time" not in cube.coords or set(cube[curves[-1]].dims) != dims:
        raise EpisweepError(
            f"{' and '.join(curves)} must lie along the same dimensions, one of them the "
            "coordinate 'time'. Pass whole curves, and choose times with window."
        )
    times = cube["time"].values
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all() or not len(times):
        raise EpisweepError("The cube's time must hold finite numbers, counted from the start.")
    if (times[1:] <= times[:-1]).any():
        raise EpisweepError('The cube\'s time must rise, with no repeats. Use cube.sortby("time").')
    # Arithmetic on a whole cube (mean, where) can leave a status that no longer marks replicas.
    marked = "status" in cube and set(cube["status"].dims) == dims - {"time"}
    names = curves + ["radius"] * ("radius" in cube.data_vars and set(cube["radius"].dims) == dims)
    names += [  # as shares, they tell the population
        name
        for name in ["final_size"] + ["peak"] * ("C" not in curves)
        if name in cube and cube[name].attrs.get("unit") == SHARE
        if set(cube[name].dims) == dims - {"time"}
    ]
    cube = cube[[*names, "status"] if marked else names]
    # A model may have a rate mu.
    taken = {*FIGURES, *LIMIT_FIGURES, "replicas", *_REASONS} & set(cube.coords)
    cube = cube.rename({name: f"{name}_parameter" for name in taken}) if taken else cube
    return cube if "replica" in dims else cube.expand_dims("replica"), names


def _span(window: Sequence[float], times: np.ndarray) -> slice:
    """The recorded times that a given window holds."""
    try:
        start, end = map(float, () if isinstance(window, str | bytes) else window)
    except (TypeError, ValueError, OverflowError):
        start = end = math.nan
    if not (math.isfinite(start) and math.isfinite(end)):
        raise EpisweepError(f"window must be two finite times, such as (20, 60), not {window!r}.")
    named = f"window ({start:g}, {end:g})"
    if start >= end:
        raise EpisweepError(f"{named} must start before it ends. Give the earlier time first.")
    if start <= 0:
        raise EpisweepError(f"{named} must start after t = 0, since the fit is against log t.")
    low, high = 1 - _ROUNDING, 1 + _ROUNDING
    if start * high < times[0] or end * low > times[-1]:
        raise EpisweepError(
            f"{named} reaches outside the cube's times, {times[0]:g} to {times[-1]:g}. "
            "Choose a window within them, or run with a larger t_max."
        )
    first, stop = map(int, np.searchsorted(times, [start * low, end * high]))
    if stop - first < 3:
        raise EpisweepError(
            f"{named} holds {stop - first} of the recorded times, and a fit needs 3. "
            "Widen it, or run with a smaller record_every."
        )
    return slice(first, stop)
