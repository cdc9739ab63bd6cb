"""Sweeps that are run for one analysis: a threshold, or Sobol indices."""

import os
from collections.abc import Sequence

import xarray as xr

from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.indexing.groups import as_selected
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.errors import EpisweepError, has_no_effect
from episweep.sweeps import PATIENCE
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.running.analyses import read_by_actors
from episweep.sweeps.running.options import Options
from episweep.sweeps.running.run import Outcome, plan_for, run_plan
from episweep.sweeps.searches.threshold import searched_parameter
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
    if not (isinstance(source, xr.Dataset) or is_cube(source)):
        options = Options(out, workers, address, tracking, tracking_uri, patience, experiment)
        return Thresholds(open_cube(search_threshold(source, parameter, options).path)).compute()
    unused = {"out": out != "results", "tracking_uri": tracking_uri, "experiment": experiment}
    for keyword in filter(unused.get, unused):
        has_no_effect(keyword, "the threshold of a cube is neither stored nor logged")
    cube = source if isinstance(source, xr.Dataset) else open_cube(str(source))
    with read_by_actors(cube, workers, address, patience):
        return Thresholds(as_selected(cube), parameter).compute()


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


def search_threshold(
    source: Source, parameter: str | None, options: Options, settings: Sequence[str] = ()
) -> Outcome:
    sweep = Sweep.load(source, settings)
    if sweep.search_key != "threshold":
        raise EpisweepError(
            "This definition has no [threshold] table. Add one with half_width, and give one "
            "parameter as { low = ..., high = ... }. For a scan that has run, give its cube."
        )
    plan = plan_for(sweep, options)
    name, _ = searched_parameter(sweep)
    if parameter and sweep.model.parameter_name(parameter) != name:
        raise EpisweepError(f"This definition searches {name}, not {parameter}. Leave that out.")
    return run_plan(plan, options)


def run_design(
    source: Source, quantity: str | None, options: Options, settings: Sequence[str] = ()
) -> Outcome:
    """As a sweep that has a [sensitivity] table, whether or not its file has one."""
    chosen = [f"sensitivity.quantity={quantity}"] if quantity else []
    sweep = Sweep.load(source, [*settings, *chosen], defaults={"sensitivity": {}})
    return run_plan(plan_for(sweep, options), options)
