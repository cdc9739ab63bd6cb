"""Sweeps that are run for one analysis: a threshold, scaling, an optimum, or Sobol indices."""

import os
from collections.abc import Sequence

import xarray as xr

from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.indexing.groups import as_selected
from episweep.analysis.indexing.selection import require_cube
from episweep.analysis.optima import Optima
from episweep.analysis.scaling.analysis import Scaling
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.errors import EpisweepError, has_no_effect
from episweep.sweeps import PATIENCE
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.running.analyses import read_by_actors
from episweep.sweeps.running.options import Options
from episweep.sweeps.running.run import Outcome, plan_for, run_plan
from episweep.sweeps.searches.scans import searched_parameter
from episweep.tracking.cubes.reading import open_cube
from episweep.tracking.storage import is_cube


def threshold(
    source: Source | xr.Dataset,
    parameter: str | None = None,
    *,
    out: str | os.PathLike[str] = "results",
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> xr.Dataset:
    """The value of a parameter at which outbreaks change from dying out to spreading.

    Parameters
    ----------
    source : str, path, dict or xarray.Dataset
        A definition with a [threshold] table, which is searched in rounds. Or a cube or its path,
        whose scan gives the estimate.
    parameter : str, optional
        The one that is scanned. A search knows its own.
    out, workers, address, tracking, tracking_uri, patience, experiment : optional
        As in `run`. For a stored cube, `workers` and `address` are as in `summary`.

    Returns
    -------
    xarray.Dataset
        For each point of the other axes, `threshold` and the exponents there, each with `_low` and
        `_high`. `finite_size` marks the threshold of a small population, which is where final sizes
        vary most. `reason` says why a threshold is NaN, or what limits it.

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=400, seed=1)
    >>> found = episweep.threshold(cube, "R0")
    >>> float(found["threshold_low"]), float(found["threshold_high"]), found["spreads"].item()
    (0.5, 2.0, 'above')
    """
    keywords = out, workers, address, tracking, tracking_uri, patience, experiment
    return _of_scans(Thresholds, source, parameter, *keywords)


def scaling(
    source: Source | xr.Dataset,
    parameter: str | None = None,
    *,
    out: str | os.PathLike[str] = "results",
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> xr.Dataset:
    """The critical exponents at a threshold, from a collapse, and the classes that they allow.

    With three or more sizes, `L` or `N`, it collapses the moments of the outbreaks' sizes or of the
    endemic level. With one size it collapses the curves in time.

    Parameters
    ----------
    source : str, path, dict or xarray.Dataset
        A cube or its path, with a scan across the threshold. Or a definition with a [scaling]
        table, whose values, sizes and replicas are searched in rounds.
    parameter : str, optional
        The one that is scanned, if the cube has several besides the size. A search knows its own.
    out, workers, address, tracking, tracking_uri, patience, experiment : optional
        As in `threshold`.

    Returns
    -------
    xarray.Dataset
        For each point of the other axes, estimates with `_low` and `_high`, which hold the
        corrections to scaling too. Sizes give `threshold`, `nu_perp`, `fractal_dimension`,
        `size_exponent` and `order_exponent`. Times give `threshold`, `nu_parallel`,
        `order_exponent`, and limits such as `mu_limit`. `quality` is χ² for each degree of freedom.
        `excluded` and `remaining` name universality classes. Where the data support no collapse,
        the estimates are NaN, and `reason` says what to run next.

    Examples
    --------
    >>> R0 = [0.96, 0.98, 1, 1.02, 1.04]
    >>> cube = episweep.simulate("branching", R0=R0, t_max=64, replicas=20_000, seed=1)
    >>> found = episweep.scaling(cube, "R0")
    >>> round(float(found["threshold"]), 2), found["remaining"].item()
    (1.0, 'mean field')
    """
    keywords = out, workers, address, tracking, tracking_uri, patience, experiment
    return _of_scans(Scaling, source, parameter, *keywords)


def _of_scans(
    kind: type[Thresholds | Scaling],
    source: Source | xr.Dataset,
    parameter: str | None,
    out: str | os.PathLike[str],
    workers: int | None,
    address: str | None,
    tracking: bool,
    tracking_uri: str | None,
    patience: float,
    experiment: str | None,
) -> xr.Dataset:
    if isinstance(source, xr.DataArray):
        require_cube(source)
    if not (isinstance(source, xr.Dataset) or is_cube(source)):
        options = Options(out, workers, address, tracking, tracking_uri, patience, experiment)
        return kind(open_cube(run_scans(kind.asked_by, source, parameter, options).path)).compute()
    unused = {"out": out != "results", "tracking_uri": tracking_uri, "experiment": experiment}
    for keyword in filter(unused.get, unused):
        has_no_effect(keyword, f"the {kind.asked_by} of a cube is neither stored nor logged")
    cube = source if isinstance(source, xr.Dataset) else open_cube(str(source))
    with read_by_actors(cube, workers, address, patience):
        return kind(as_selected(cube), parameter).compute()


def optimum(
    source: Source | xr.Dataset,
    *,
    out: str | os.PathLike[str] = "results",
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> xr.Dataset:
    """The best intervention: the parameters that minimise or maximise a formula, under constraints.

    Parameters
    ----------
    source : str, path, dict or xarray.Dataset
        A definition with an [optimum] table, which is searched in rounds. Or the cube of such a
        search, or its path, to read what it found.
    out, workers, address, tracking, tracking_uri, patience, experiment : optional
        As in `run`.

    Returns
    -------
    xarray.Dataset
        For each point of the axes that were not searched, the best value of each searched
        parameter. Its `_low` and `_high` (or `_range`, if it is no number) span the choices that
        cannot be told from it. `objective` and the formulas' quantities come from fresh replicas,
        with `_low` and `_high`. `constraints` says whether those on quantities are "kept",
        "uncertain" or "broken". `reason` says why a value is NaN, and `note` what to heed.

    Examples
    --------
    >>> sweep = {"name": "mild", "model": "sir-ode", "t_max": 300, "seed": 1}
    >>> sweep["parameters"] = {"gamma": 0.1, "beta": {"low": 0.1, "high": 0.5}}
    >>> sweep["optimum"] = {"maximise": "beta", "constraints": "peak <= 0.1"}
    >>> found = episweep.optimum(sweep, tracking=False)
    >>> float(found["beta"]), found["constraints"].item()
    (0.16, 'kept')
    """
    if isinstance(source, xr.DataArray):
        require_cube(source)
    options = Options(out, workers, address, tracking, tracking_uri, patience, experiment)
    if not (isinstance(source, xr.Dataset) or is_cube(source)):
        return Optima(open_cube(run_optimum(source, options).path)).compute()
    unused = {"out": out != "results", "workers": workers, "address": address}
    unused |= {"tracking_uri": tracking_uri, "patience": patience != PATIENCE}
    unused |= {"experiment": experiment}
    for keyword in filter(unused.get, unused):
        has_no_effect(keyword, "the optimum of a cube is only read")
    cube = source if isinstance(source, xr.Dataset) else open_cube(str(source))
    return Optima(as_selected(cube)).compute()


def sensitivity(
    definition: Source,
    *,
    quantity: str | None = None,
    out: str | os.PathLike[str] = "results",
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> xr.Dataset:
    """Which parameters decide an outcome: Sobol indices, from a sweep over Saltelli's design.

    Parameters
    ----------
    definition : str, path or dict
        A sweep in which the parameters to vary are given as { low, high }.
    quantity : str, optional
        The summary to explain. By default that of the [sensitivity] table, or else `final_size`.
    out, workers, address, tracking, tracking_uri, patience, experiment : optional
        As in `run`.

    Returns
    -------
    xarray.Dataset
        `first` and `total` by `parameter`, and `noise`, the share of the variance that is replica
        noise. Each has its 95% bounds `_low` and `_high`.

    Examples
    --------
    >>> ranges = {"beta": {"low": 0.15, "high": 0.5}, "N": {"low": 1000, "high": 2000}}
    >>> sweep = {"model": "sir-ode", "parameters": ranges, "seed": 1}
    >>> episweep.sensitivity(sweep, tracking=False)["total"].values.round(1)
    array([1., 0.])
    """
    options = Options(out, workers, address, tracking, tracking_uri, patience, experiment)
    return Sensitivity(open_cube(run_design(definition, quantity, options).path)).compute()


def run_scans(
    key: str, source: Source, parameter: str | None, options: Options, settings: Sequence[str] = ()
) -> Outcome:
    """The search of the table with this key."""
    sweep = Sweep.load(source, settings)
    if sweep.search_key != key:
        raise EpisweepError(
            f"This definition has no [{key}] table. Add one with half_width, and give one "
            "parameter as { low = ..., high = ... }. For a scan that has run, give its cube."
        )
    plan = plan_for(sweep, options)
    name, _ = searched_parameter(sweep)
    if parameter and sweep.model.parameter_name(parameter) != name:
        raise EpisweepError(f"This definition searches {name}, not {parameter}. Leave that out.")
    return run_plan(plan, options)


def run_optimum(source: Source, options: Options, settings: Sequence[str] = ()) -> Outcome:
    sweep = Sweep.load(source, settings)
    if sweep.search_key != "optimum":
        raise EpisweepError(
            'This definition has no [optimum] table. Add one, such as with minimise = "peak", and '
            "give the parameters to choose as { low = ..., high = ... }."
        )
    return run_plan(plan_for(sweep, options), options)


def run_design(
    source: Source, quantity: str | None, options: Options, settings: Sequence[str] = ()
) -> Outcome:
    """As a sweep that has a [sensitivity] table, whether or not its file has one."""
    chosen = [f"sensitivity.quantity={quantity}"] if quantity else []
    sweep = Sweep.load(source, [*settings, *chosen], defaults={"sensitivity": {}})
    return run_plan(plan_for(sweep, options), options)
