"""Replicas in this process, with no Ray and no files."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.groups import COUNT, GROUP
from episweep.analysis.indexing.status import Status
from episweep.common.memory import explaining_no_memory, memory_limit
from episweep.errors import EpisweepError, size_text
from episweep.kernels.compartments.bias import warn_of
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps.definitions.models import resolve_model
from episweep.sweeps.definitions.plan import Plan, plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.plugins.fingerprint import running_here
from episweep.tracking.cubes.layout import Layout

_TO_DISK = "Ask for fewer results, or let episweep.run write them to disk."


def simulate(
    model: str | Model | Mapping[str, Any],
    *,
    replicas: int = 1,
    t_max: float | None = None,
    record_every: float | None = None,
    record_at: Any = None,
    record: Any = None,
    seed: int | None = None,
    paired: bool = False,
    changes: Any = None,
    scenarios: Any = None,
    **parameters: Any,
) -> xr.Dataset:
    """Run a model in this process, with no Ray and no files.

    The numbers are exactly those of a sweep with the same seed.

    Parameters
    ----------
    model : str, Model or dict
        A model's name or file, a plug-in, or a declaration.
    replicas : int
        How many times to run each point.
    t_max : float, optional
        The last time. By default the model's own.
    record_every, record_at : optional
        The recorded times, as in a sweep file: their spacing, or uneven ones.
    record : list of str, optional
        The curves to keep, if not the model's usual ones.
    seed : int, optional
        By default one is drawn, and kept in `.attrs["seed"]`.
    paired : bool
        Whether all points share their random streams.
    changes, scenarios : dict, optional
        Lockdowns and the like, and named sets of them, as in a sweep file.
    **parameters
        The model's. One that is given as a list becomes an axis.

    Returns
    -------
    xarray.Dataset
        A cube in memory, over the axes, `replica` and `time`.

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=10, t_max=5, seed=1)
    >>> dict(cube["I"].sizes)
    {'R0': 2, 'replica': 10, 'time': 6}
    """
    if isinstance(parameters.get("parameters"), Mapping):
        raise EpisweepError("simulate takes each parameter as a keyword: T=0.4, or **parameters.")
    model = resolve_model(model, Path.cwd())
    later = {"record_at": record_at, "record": record, "changes": changes, "scenarios": scenarios}
    own = {key: later.pop(key) for key in later.keys() & model.parameters}
    parameters |= {key: value for key, value in own.items() if value is not None}
    sweep = later | {
        "model": model,
        "replicas": replicas,
        "t_max": t_max,
        "record_every": record_every,
        "seed": seed,
        "paired": paired,
        "parameters": parameters,
    }
    plan = plan_sweep(load_sweep(sweep))
    with running_here(model), explaining_no_memory(_TO_DISK):
        return in_memory(plan)


def in_memory(plan: Plan) -> xr.Dataset:
    layout = plan.layout
    refuse_beyond_memory(plan.memory)
    _refuse_vast_results(layout)
    cells = np.arange(math.prod(layout.shape)).reshape(layout.points, -1)
    if (originals := plan.originals(layout)) is not None:
        distinct, places = np.unique(originals, return_inverse=True)
        cells, rows = cells[distinct], cells[places].ravel()
    batch = plan.batch(layout, np.unravel_index(cells.ravel(), layout.shape))
    computed = plan.compute(batch, catch=False)
    warn_of(computed.biases)
    outputs = computed.outputs
    if originals is not None:
        outputs = {name: values[rows] for name, values in outputs.items()}
    variables: dict[str, Any] = {
        name: (
            (*layout.dims, "time", "group")[: len(layout.dims) + values.ndim - 1],
            _as_reals(values).reshape(*layout.shape, *values.shape[1:]),
            layout.labels[name],
        )
        for name, values in outputs.items()
    }
    variables["status"] = (layout.dims, np.full(layout.shape, Status.DONE, np.int8))
    coordinates = {
        name: (dim, values, layout.labels.get(name))
        for name, (dim, values) in layout.coordinates().items()
        if layout.curves or name != "time"
    }
    cube = xr.Dataset(variables, coordinates, plan.attributes)
    if layout.groups:
        cube[GROUP].attrs[COUNT] = len(layout.groups)
    return cube


def _as_reals(values: np.ndarray) -> np.ndarray:
    """Overwrites 64-bit counts, since new memory would cost more than converting them."""
    if values.dtype != np.int64:
        return values.astype(float, copy=False)
    counts = values.ravel()  # with more dimensions, numpy would make a copy first
    reals = counts.view(float)
    reals[:] = counts
    return reals.reshape(values.shape)


def _refuse_vast_results(layout: Layout) -> None:
    # The curves are held as stored, and again as float64.
    needed = layout.nbytes * (1 + 8 / np.dtype(layout.dtype).itemsize)
    if needed > (limit := memory_limit()):
        raise EpisweepError(
            f"These results need about {size_text(needed)} of memory, and the limit on this "
            f"machine is {size_text(limit)}. {_TO_DISK}"
        )
