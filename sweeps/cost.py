"""What a sweep would take, from a short trial in this process."""

import math
import threading
import time
from typing import Any

from episweep.errors import RunFailed
from episweep.sweeps.batches import Computed
from episweep.sweeps.plan import Plan

_SAMPLED = 40
_TRIAL_SECONDS = 1.5
_PATIENCE = 20.0  # seconds for the first replica, which may include compilation


def estimate(plan: Plan) -> dict[str, Any]:
    layout = plan.layout
    each, is_lower_bound = _seconds_per_replica(plan)
    return {
        "name": plan.sweep.name,
        "model": plan.model.name,
        "axes": {axis.dim: len(axis) for axis in layout.axes},
        "points": layout.points,
        "replicas": layout.replicas,
        "times": len(layout.times),
        "cube_bytes": layout.nbytes,
        "replica_memory_bytes": int(plan.memory),
        "cpu_seconds": each * math.prod(layout.shape),
        "cpu_seconds_is_lower_bound": is_lower_bound,
    }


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
    return last.seconds / last.count, False
