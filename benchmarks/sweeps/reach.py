"""The cost of a further replica where the cube is on S3, or out of the nodes' reach.

`python -m benchmarks.sweeps.reach` works as `driver` does. S3 is moto, from `make install-cluster`.
"""

import os
import uuid
from contextlib import ExitStack
from importlib.util import find_spec
from statistics import median
from unittest import mock

from benchmarks.sweeps.clock import WORKERS, own_ray
from benchmarks.sweeps.driver import TEMPERATURES, cpu_seconds, ising
from benchmarks.timing import print_row
from episweep.sweeps.cluster.actors import Actors
from episweep.tracking.storage.disk import Disk
from tests.cluster.services import S3

FEW, MANY, ROUNDS = 4_000, 14_000, 3


def report(where, out=lambda: None, tracking=True):
    costs = [
        (cpu_seconds(MANY, out(), tracking) - cpu_seconds(FEW, out(), tracking))
        / ((MANY - FEW) * len(TEMPERATURES))
        for _ in range(ROUNDS)
    ]
    span = f"{1e6 * median(costs):.1f} ({1e6 * min(costs):.1f}–{1e6 * max(costs):.1f})"
    print_row(where, span, f"{ising(100, 0) / median(costs):,.0f}×")


def main():
    print_row("The cube", "CPU for a further replica, µs", "An Ising replica takes")
    print_row(*["---"] * 3)
    with ExitStack() as stack:
        if s3 := find_spec("moto") and stack.enter_context(S3()):
            os.environ.update(s3.environment)
        stack.enter_context(own_ray(WORKERS))
        ising(1, 0), cpu_seconds(2)
        if s3:
            for where, tracking in (("On S3, without tracking", False), ("On S3", True)):
                report(where, lambda: f"{s3.uri}/{uuid.uuid4().hex}", tracking)
        stack.enter_context(mock.patch.object(Disk, "settings", lambda _: "what no actor has"))
        stack.enter_context(mock.patch.object(Actors, "would_help", lambda _: False))
        report("Out of the nodes' reach, without tracking", tracking=False)
        report("Out of the nodes' reach")


if __name__ == "__main__":
    main()
