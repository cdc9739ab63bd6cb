"""Where outbreaks begin to spread: searched for on the actors, or read from a scan."""

import os
from collections.abc import Sequence

import xarray as xr

from episweep.analysis.thresholds.cube import thresholds
from episweep.errors import EpisweepError
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.running.narrowing import searched_parameter
from episweep.sweeps.running.options import Options, options_as_keywords
from episweep.sweeps.running.run import plan_for, run_plan
from episweep.tracking.cubes.reading import open_cube


@options_as_keywords()
def threshold(
    source: Source | xr.Dataset, parameter: str | None = None, *, options: Options
) -> xr.Dataset:
    """The value of a parameter at which outbreaks change from dying out to spreading.

    Given a definition with a [threshold] table, it searches in rounds; the options are those of
    `run`. Given a cube or its path, it estimates from the scan of `parameter` in that cube.

    For each point of the other axes, the result has `threshold` and the exponents there, each with
    `_low` and `_high`. `finite_size` marks a threshold of a small population, which is where final
    sizes vary most. `reason` says why a threshold is NaN, or what limits it.
    """
    if isinstance(source, xr.Dataset):
        return thresholds(source, parameter)
    if is_cube(source):
        return stored_thresholds(str(source), parameter)
    plan = plan_search(source, parameter, options)
    return stored_thresholds(run_plan(plan, options).path)


def is_cube(source: Source) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).rstrip("/").endswith(".zarr")


def stored_thresholds(path: str, parameter: str | None = None) -> xr.Dataset:
    return thresholds(open_cube(path), parameter)


def plan_search(
    source: Source, parameter: str | None, options: Options, settings: Sequence[str] = ()
) -> Plan:
    sweep = Sweep.load(source, settings)
    if not sweep.threshold:
        raise EpisweepError(
            "This definition has no [threshold] table. Add one with half_width, and give one "
            "parameter as { low = ..., high = ... }. For a scan that has run, give its cube."
        )
    plan = plan_for(sweep, options)
    name, _ = searched_parameter(plan)
    if parameter and sweep.model.parameter_name(parameter) != name:
        raise EpisweepError(f"This definition searches {name}, not {parameter}. Leave that out.")
    return plan
