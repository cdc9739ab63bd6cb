"""Opens a stored result, and narrows a cube to the points that a command names."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import Fit, fit_in
from episweep.analysis.pieces import axes_of
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import spelled_out
from episweep.tracking.fit_file import is_fit, read_fit
from episweep.tracking.reading import open_cube

_MOST_LISTED = 12


def open_result(path: str) -> xr.Dataset | Fit:
    return fit_in(read_fit(path)) if is_fit(path) else open_cube(path)


def selected(cube: xr.Dataset, conditions: Iterable[str]) -> xr.Dataset:
    """Each condition is NAME=VALUE, or NAME=VALUE,VALUE. Dimensions are kept."""
    for condition in conditions:
        typed, equals, text = (part.strip() for part in condition.partition("="))
        if not equals:
            raise EpisweepError(f"--select {condition!r} must look like NAME=VALUE, such as T=0.3.")
        axes = {*axes_of(cube), "replica"}
        names = [str(name) for name, each in cube.coords.items() if set(each.dims) & axes]
        if (name := typed if typed in names else spelled_out(typed)) not in names:
            raise unknown("axis", typed, names)
        values = cube[name].values
        wanted = [text] if text in map(str, values) else text.split(",")
        mask = np.any([_matching(name, values, each.strip()) for each in wanted], axis=0)
        cube = cube.isel({cube[name].dims[0]: np.flatnonzero(mask)})
    return cube


def _matching(name: str, values: np.ndarray, text: str) -> np.ndarray:
    mask = np.array(
        [
            str(value) == text or (values.dtype.kind == "b" and str(value).lower() == text)
            for value in values
        ]
    )
    if values.dtype.kind in "if":
        with suppress(ValueError):
            mask = np.isclose(values, float(text), rtol=1e-9, atol=0)
    if not mask.any():
        held = list(dict.fromkeys(values.tolist()))
        listed = ", ".join(map(str, held[:_MOST_LISTED])) + ", …" * (len(held) > _MOST_LISTED)
        raise EpisweepError(f"The cube has no {name} = {text}. It has {listed}.")
    return mask
