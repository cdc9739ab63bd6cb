"""The public analyses of a cube, which can have the actors read a stored one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import xarray as xr

from episweep.analysis.ensembles.comparison import Comparison
from episweep.analysis.ensembles.pooling import pooled_dimension
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.slopes import SLOPES
from episweep.analysis.indexing.groups import GROUP, as_selected, groups_apart, has_groups, is_apart
from episweep.analysis.indexing.selection import require_cube
from episweep.errors import EpisweepError, has_no_effect, warn
from episweep.sweeps import PATIENCE

_NO_SIZES = "there is no final_size by which to tell major outbreaks"


def summary(
    cube: xr.Dataset,
    *,
    major: float | None = None,
    pool: bool | None = None,
    workers: int | None = None,
    address: str | None = None,
) -> xr.Dataset:
    """What the outbreaks at every point of a cube come to.

    Parameters
    ----------
    cube : xarray.Dataset
        From `run`, `simulate` or `open_cube`. `cube.sel(group="old")` gives that group's numbers.
    major : float, optional
        The final size above which an outbreak is major: a share of the population if below 1, and
        otherwise people. By default it is the sweep's own, or is found from the sizes.
    pool : bool, optional
        By default the draws of a posterior are pooled, and False gives each its own row. True
        pools listed `points` too, as equally likely draws.
    workers, address : optional
        As in `run`. With either, Ray's actors read and analyse a stored cube.

    Returns
    -------
    xarray.Dataset
        Each estimate `x` with its 95% bounds `x_low` and `x_high`. `major` is the chance of a final
        size above `major_cut`. `final_size`, `peak` and `peak_time` are means over all replicas,
        and `major_final_size` and so on over the major ones. A model's own summaries are averaged
        too, and so is the last value of each curve of its own, as `final_NAME`. `growth_rate` and
        `doubling_time` are given where early growth is exponential. `reason` and `growth_reason`
        say why a value is NaN, and `note` says what else to bear in mind. Over draws, `x` is the
        mean of their estimates, the bounds hold 95% of those, and `draws` counts them.

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=400, seed=1)
    >>> episweep.summary(cube)["major"].values.round(1)
    array([0. , 0.8])
    """
    require_cube(cube)
    with read_by_actors(cube, workers, address):
        found = Summary(as_selected(cube), major, pooled_dimension(cube, pool)).compute()
    if major is not None and "major_cut" not in found:
        has_no_effect("major", _NO_SIZES)
    return found


def exponents(
    cube: xr.Dataset,
    window: Sequence[float] | None = None,
    *,
    survivors: bool = False,
    local: bool = True,
    workers: int | None = None,
    address: str | None = None,
) -> xr.Dataset:
    """The exponents μ (I ∼ t^μ) and ν (C ∼ t^ν) at every point of a cube.

    Parameters
    ----------
    cube : xarray.Dataset
        From `run`, `simulate` or `open_cube`.
    window : (float, float), optional
        The first and last time of the fit. By default each point gets its own, after the transient
        and before saturation.
    survivors : bool
        Whether to take each time's mean over just the replicas with I > 0 at that time.
    local : bool
        Whether to give the local slopes `mu_local` and `nu_local`, for each point and time.
    workers, address : optional
        As in `run`. With either, Ray's actors read and analyse a stored cube.

    Returns
    -------
    xarray.Dataset
        Each estimate `x` with its 95% bounds `x_low` and `x_high`. `mu` and `nu` are slopes of
        log(ensemble mean) on log t. Where the data support no power law they are NaN, and `reason`
        says why. `mu_limit` and `nu_limit` are what they tend to at long times, `survival_exponent`
        is δ in P ∼ t^−δ, and `radius_exponent` is ζ in radius ∼ t^ζ. The bounds of these hold the
        error of the extrapolation. Where they are NaN, `limit_reason` says what to raise.

    Examples
    --------
    >>> cube = episweep.simulate("ising-contact", T=0.3, t_max=60, replicas=20, seed=1)
    >>> round(float(episweep.exponents(cube, window=(20, 60))["nu"]), 1)
    2.2
    """
    with read_by_actors(cube, workers, address):
        return Exponents(as_selected(cube), window, survivors, local).compute()


def compare(
    cube: xr.Dataset,
    baseline: Mapping[str, Any] | xr.Dataset | None = None,
    *,
    major: float | None = None,
    window: Sequence[float] | None = None,
    pool: bool | None = None,
    workers: int | None = None,
    address: str | None = None,
) -> xr.Dataset:
    """The quantities of `summary`, and μ and ν, at each point less those of a baseline.

    Parameters
    ----------
    cube : xarray.Dataset
        From `run`, `simulate` or `open_cube`.
    baseline : dict or xarray.Dataset, optional
        Values such as `{"delta": 0}` compare each point with the one that has these values and is
        otherwise the same. Another cube is compared on the points that the two have in common. The
        default is the first scenario.
    major, window : optional
        As in `summary` and `exponents`. Both default to the sweep's own.
    pool : bool, optional
        As in `summary`. Each draw is compared with itself, and the differences are pooled.
    workers, address : optional
        As in `run`. With either, Ray's actors read and analyse a stored cube.

    Returns
    -------
    xarray.Dataset
        Each difference `x` with its 95% bounds `x_low` and `x_high`. With changes there is also
        `averted`: how many fewer people were ever infected. Where the two share their random
        streams, replica is compared with replica, which narrows the bounds, and `.attrs["paired"]`
        is 1.

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=400, seed=1)
    >>> episweep.compare(cube, {"R0": 2})["major"].values.round(1)
    array([-0.8,  0. ])
    """
    with read_by_actors(cube, workers, address, baseline=baseline):
        return _comparison(cube, baseline, major, window, pool).compute()


def _comparison(
    cube: xr.Dataset,
    baseline: Mapping[str, Any] | xr.Dataset | None,
    major: float | None,
    window: Sequence[float] | None,
    pool: bool | None,
) -> Comparison:
    cube = as_selected(cube)
    if isinstance(cube, xr.Dataset) and isinstance(baseline, xr.Dataset):
        cube, baseline = _in_the_same_groups(cube, as_selected(baseline))
    elif isinstance(cube, xr.Dataset) and isinstance(baseline, Mapping) and GROUP in baseline:
        cube = groups_apart(cube) if has_groups(cube) else cube
        if is_apart(cube) and len(baseline) == 1:  # the groups of one replica are one run
            cube = cube.assign_attrs(paired=1)
    comparison = Comparison(cube, baseline, major, window, pool)
    if major is not None and "final_size" not in comparison.quantities:
        has_no_effect("major", _NO_SIZES)
    if window is not None and not SLOPES.keys() & comparison.quantities.keys():
        has_no_effect("window", "there is no curve I or C, whose slopes it is for")
    return comparison


def _in_the_same_groups(cube: xr.Dataset, baseline: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Groups that are selected on one side are taken on the other too, as an axis's values are."""

    def like(whole: xr.Dataset, apart: xr.Dataset) -> xr.Dataset:
        if is_apart(whole) or not is_apart(apart):
            return whole
        if not has_groups(whole) or GROUP not in whole.dims:
            warn("Only one of the two cubes has groups, so a group is compared with everybody.")
            return whole
        groups = apart[GROUP].values
        if lacking := set(groups.ravel().tolist()) - set(whole[GROUP].values.tolist()):
            raise EpisweepError(
                f"Only one of the two cubes has the group {min(lacking)}. Select a common one."
            )
        return groups_apart(whole.sel({GROUP: groups.tolist()}))

    return like(cube, baseline), like(baseline, cube)


@contextmanager
def read_by_actors(
    cube: object,
    workers: int | None,
    address: str | None,
    patience: float = PATIENCE,
    baseline: object = None,
) -> Iterator[None]:
    """If either is given, and the cube is stored."""
    path, other = (getattr(each, "encoding", {}).get("source") for each in (cube, baseline))
    if not path and (workers is not None or address is not None):
        keyword = "workers" if address is None else "address"
        what = "this one is in memory" if isinstance(cube, xr.Dataset) else "this is no cube"
        has_no_effect(keyword, f"the actors can only read a stored cube, and {what}")
    if patience != PATIENCE and workers is None and address is None:
        has_no_effect("patience", "without workers or an address, no actors are started")
    if not path or (workers is None and address is None):
        yield
        return
    from episweep.common.interrupts import sigterm_unwinds
    from episweep.sweeps.cluster.actors import Actors
    from episweep.sweeps.running.options import Options

    options = Options(".", workers, address, tracking=False, patience=patience)
    actors = Actors(None, {}, 0, options.limits)
    with sigterm_unwinds(), actors, actors.analysing(path, other=other):
        yield
