"""The public analyses that may need the actors, to read a stored cube or to run a sweep first."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from episweep.analysis.ensembles.sobol import indices_of
from episweep.analysis.ensembles.summary import summary as summary_here
from episweep.analysis.exponents import exponents as exponents_here
from episweep.analysis.thresholds.analysis import thresholds
from episweep.errors import EpisweepError
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.running.narrowing import searched_parameter
from episweep.sweeps.running.options import Options, options_as_keywords
from episweep.sweeps.running.run import plan_for, run_plan
from episweep.tracking.cubes.reading import open_cube

_NOTE = """
    With `workers` or `address`, as in `run`, Ray's actors read and analyse a stored cube.
    """


def _with_actors(function: Callable[..., xr.Dataset]) -> Callable[..., xr.Dataset]:
    @functools.wraps(function)
    def analyse(
        cube: xr.Dataset,
        *arguments: Any,
        workers: int | None = None,
        address: str | None = None,
        **keywords: Any,
    ) -> xr.Dataset:
        path = getattr(cube, "encoding", {}).get("source")
        if not path or (workers is None and address is None):
            return function(cube, *arguments, **keywords)
        from episweep.common.interrupts import sigterm_unwinds
        from episweep.sweeps.cluster.actors import Actors
        from episweep.sweeps.cluster.helpers import Helpers
        from episweep.sweeps.running.options import Options

        actors = Actors(None, {}, 0, Options(".", workers, address, tracking=False).limits)
        with sigterm_unwinds(), actors, Helpers(actors, lambda: math.inf).analysing(path):
            return function(cube, *arguments, **keywords)

    own, added = inspect.signature(function), inspect.signature(analyse, follow_wrapped=False)
    keywords = [added.parameters[name] for name in ("workers", "address")]
    analyse.__signature__ = own.replace(parameters=[*own.parameters.values(), *keywords])  # type: ignore[attr-defined]
    analyse.__doc__, analyse.__module__ = f"{function.__doc__}".rstrip(" ") + _NOTE, __name__
    return analyse


summary, exponents = _with_actors(summary_here), _with_actors(exponents_here)


if TYPE_CHECKING:
    import xarray as xr


@options_as_keywords()
def sensitivity(
    definition: Source, *, quantity: str | None = None, options: Options
) -> "xr.Dataset":
    """Sobol indices of a summary over the definition's { low, high } ranges, with 95% intervals.

    The result has `first` and `total` by `parameter`, and `noise`, the share of variance that is
    replica noise; each with `_low` and `_high`. The other options are those of `run`.
    """
    from episweep.tracking.cubes.reading import open_cube

    plan = plan_for(load_sensitivity(definition, quantity), options)
    return indices_of(open_cube(run_plan(plan, options).path))


def load_sensitivity(source: Source, quantity: str | None, settings: Iterable[str] = ()) -> Sweep:
    """A sweep that has a [sensitivity] table, whether or not its file has one."""
    chosen = [f"sensitivity.quantity={quantity}"] if quantity else []
    return Sweep.load(source, [*settings, *chosen], defaults={"sensitivity": {}})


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
