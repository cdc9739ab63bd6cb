"""The Brownian paper's estimates, from the area that an infectious disc sweeps."""

import numpy as np
from numpy.typing import ArrayLike

from episweep.errors import EpisweepError
from episweep.kernels.models.brownian import brownian

_DEFAULT = brownian.defaults


def survival_distance(
    t: ArrayLike,
    susceptible: ArrayLike,
    *,
    v: ArrayLike = _DEFAULT["v"],
    delta: ArrayLike = _DEFAULT["delta"],
    L: ArrayLike = _DEFAULT["L"],
    diameter: ArrayLike = _DEFAULT["diameter"],
    dt: ArrayLike = _DEFAULT["dt"],
) -> np.ndarray:
    """How far a case travels for each susceptible that it meets in a time t.

    Parameters
    ----------
    t, susceptible : array_like
        The time, and the number of susceptibles in the arena.
    v, delta, L, diameter, dt : array_like
        The parameters of the `brownian` model. All arguments broadcast.

    Returns
    -------
    float or numpy.ndarray
        The distance, which is infinite without susceptibles.

    Examples
    --------
    >>> episweep.survival_distance(0.5, [0, 10, 69]).round(2).tolist()
    [inf, 2.51, 0.36]
    """
    share = _swept_share(t, v, delta, L, diameter, dt)
    met = _checked("susceptible", susceptible) * share
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(met > 0, _checked("v", v) * _checked("t", t) / met, np.inf)[()]


def infection_probability(
    t: ArrayLike,
    infectious: ArrayLike = 1,
    *,
    v: ArrayLike = _DEFAULT["v"],
    delta: ArrayLike = _DEFAULT["delta"],
    L: ArrayLike = _DEFAULT["L"],
    diameter: ArrayLike = _DEFAULT["diameter"],
    dt: ArrayLike = _DEFAULT["dt"],
) -> np.ndarray:
    """The share of the arena that a number of `infectious` agents sweep in a time t.

    Parameters
    ----------
    t, infectious : array_like
        The time, and the number of infectious agents.
    v, delta, L, diameter, dt : array_like
        The parameters of the `brownian` model. All arguments broadcast.

    Returns
    -------
    float or numpy.ndarray
        The share. Overlaps are ignored, as in the paper, but it is capped at 1.

    Examples
    --------
    >>> episweep.infection_probability(0.5, [1, 10, 100]).round(2).tolist()
    [0.02, 0.2, 1.0]
    """
    share = _swept_share(t, v, delta, L, diameter, dt)
    return np.minimum(_checked("infectious", infectious) * share, 1.0)


def _swept_share(
    t: ArrayLike, v: ArrayLike, delta: ArrayLike, L: ArrayLike, diameter: ArrayLike, dt: ArrayLike
) -> np.ndarray:
    d = _checked("diameter", diameter, positive=True)
    time = _checked("t", t) + _checked("delta", delta) * _checked("dt", dt, positive=True)
    area = 2 * d * _checked("v", v) * time + np.pi * d**2
    return area / _checked("L", L, positive=True) ** 2


def _checked(name: str, value: ArrayLike, *, positive: bool = False) -> np.ndarray:
    numbers = np.asarray(value)
    if numbers.dtype.kind in "iuf":
        allowed = np.isfinite(numbers) & (numbers > 0 if positive else numbers >= 0)
        if allowed.all():
            return numbers.astype(float)
        value = numbers[~allowed][0].item()
    bound = "above 0" if positive else "at least 0"
    raise EpisweepError(f"{name} = {value!r} is not allowed: it must be a number, {bound}.")
