"""The public `summary` and `exponents`, which can have actors read a stored cube."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import xarray as xr

from episweep.analysis.ensembles.summary import summary as summary_here
from episweep.analysis.exponents import exponents as exponents_here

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
