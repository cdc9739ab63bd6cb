"""What a sweep would take, from a short trial in this process."""

import math
import threading
import time
from typing import Any

from episweep.analysis.indexing.status import Status
from episweep.errors import RunFailed, advice, size_text, warn
from episweep.kernels.compartments.bias import warn_of
from episweep.sweeps.cluster.batches import Computed
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.running.lengthening import rising
from episweep.sweeps.running.options import Options
from episweep.tracking.cubes.extension import is_superseded, stored_cube
from episweep.tracking.cubes.joining import joined, lengthened, wanted_in, widened
from episweep.tracking.mlflow.store.address import Address

_SECONDS_A_LOCAL_RUN, _SECONDS_A_REMOTE_RUN, _BYTES_A_RUN = 0.002, 0.1, 70_000  # as measured
_WORTH_A_WARNING = 30  # seconds
_SAMPLED = 40
_TRIAL_SECONDS = 1.5
_PATIENCE = 20.0  # seconds for the first replica, which may include compilation


def estimate(plan: Plan, options: Options) -> dict[str, Any]:
    layout, (done, others) = plan.layout, _stored_work(plan, options.cube_path(plan.sweep.name))
    each, is_lower_bound = _seconds_per_replica(plan)
    originals = plan.originals(layout)
    share = 1 if originals is None else len(set(originals.tolist())) / layout.points
    return {
        "name": plan.sweep.name,
        "model": plan.model.name,
        "axes": {axis.dim: len(axis) for axis in layout.axes},
        "points": layout.points,
        "replicas": layout.replicas,
        "max_replicas": plan.sweep.max_replicas,
        "done": done,
        "times": len(layout.times),
        "cube_bytes": layout.nbytes,
        "replica_memory_bytes": int(plan.memory),
        "cpu_seconds": each * share * (math.prod(layout.shape) - done + others),
        "cpu_seconds_is_lower_bound": is_lower_bound,
    }


def tracking_cost(points: int, options: Options) -> str | None:
    """What logging this many points will take, if that is enough to be worth a warning."""
    address = Address.resolve(options.tracking_uri, ".")
    seconds = points * (_SECONDS_A_LOCAL_RUN if address.database else _SECONDS_A_REMOTE_RUN)
    if not options.tracking or seconds < _WORTH_A_WARNING:
        return None
    return (
        f"Logging {points:,} points to MLflow will take about {math.ceil(seconds / 60):,} min "
        f"beside the sweep, and {size_text(points * _BYTES_A_RUN)}. "
        f"{advice(command='--no-tracking', python='tracking=False')} leaves it out, "
        "and the command `episweep sync` can do it later."
    )


def _stored_work(plan: Plan, path: str) -> tuple[int, int]:
    """How many of the sweep's replicas are done, and how many others a longer t_max repeats.

    Refuses a sweep that the stored cube would refuse, and changes nothing.
    """
    if not (cube := stored_cube(path)) or is_superseded(cube, plan.layout):
        return 0, 0
    defaults, longer = plan.model.defaults, lengthened(cube.layout, plan.layout)
    joined(longer or cube.layout, plan.layout, defaults, path)
    view = widened(cube.layout, plan.layout, defaults)
    wanted = wanted_in(view, plan.layout)(tuple(map(slice, view.shape)))
    done = cube.status().reshape(view.shape) == Status.DONE
    if not longer:
        return int((done & wanted).sum()), 0
    warn(rising(cube, longer, int(done.sum())))
    return 0, int((done & ~wanted).sum())


def _seconds_per_replica(plan: Plan) -> tuple[float, bool]:
    sample = plan.sample(_SAMPLED)
    results: list[Computed] = []

    def trial() -> None:
        results.append(plan.compute(sample[:1]))
        results.append(plan.compute(sample, _TRIAL_SECONDS))

    # A kernel cannot be interrupted, so it runs in a thread that is left behind if it is slow.
    thread = threading.Thread(target=trial, daemon=True)
    started = time.monotonic()
    thread.start()
    thread.join(_PATIENCE)
    if not results:
        return time.monotonic() - started, True
    last = results[-1]
    if len(last.errors) == last.count:
        raise RunFailed(f"Every trial replica failed: {last.errors[0]}")
    warn_of(last.biases)
    return last.seconds / last.count, False
