"""The cost of a further replica where the cube is on S3, or out of the nodes' reach.

`python -m benchmarks.sweeps.reach` works as `driver` does, and counts the requests for a further
chunk. S3 is moto, from `make install-cluster`.

moto takes minutes over these sweeps, and a driver spends some CPU each second however little it has
to do: on Ray's threads, on its lock, and on looking for answers. The figures include that.
"""

import os
import uuid
from collections import Counter
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from statistics import median
from unittest import mock

from benchmarks.sweeps.clock import WORKERS, own_ray
from benchmarks.sweeps.driver import TEMPERATURES, cpu_seconds, ising
from benchmarks.table import Row
from benchmarks.timing import alternate, print_row
from episweep.common.background import Background
from episweep.sweeps.cluster.actors import Actors
from episweep.tracking.cubes.extension import stored_layout
from episweep.tracking.mlflow.sync import starting
from episweep.tracking.storage.disk import Disk
from tests.cluster.services import S3

FEW, MANY, ROUNDS = 4_000, 44_000, 3  # replicas a point
COUNTED = 14_000  # in the place of MANY where requests are counted, which has no noise to outweigh
SENDERS = ("driver", "tracking process", "actors")
KINDS = (("PUT", "COPY", "LIST"), ("GET", "HEAD"), ("DELETE",))  # as Amazon prices them


def key_of(sender):
    return {"AWS_ACCESS_KEY_ID": sender.replace(" ", "-")}


@contextmanager
def ray_and_s3():
    """Each sender has a key of its own, by which the server tells them apart."""

    def tracking_process(module, variables, **how):
        return Background(module, variables | key_of("tracking process"), **how)

    with (
        S3() as s3,
        mock.patch.dict(os.environ, s3.environment | key_of("actors")),
        own_ray(WORKERS),
        mock.patch.dict(os.environ, key_of("driver")),
        mock.patch.object(starting, "Background", tracking_process),
    ):
        ising(1, 0), cpu_seconds(2, new_folder(s3))
        yield s3


def new_folder(s3):
    return s3 and f"{s3.uri}/{uuid.uuid4().hex}"


def further_replica(s3, tracking, _):
    many, few = (cpu_seconds(replicas, new_folder(s3), tracking) for replicas in (MANY, FEW))
    return (many - few) / (MANY - FEW) / len(TEMPERATURES)


def rows(rounds):
    with ray_and_s3() as s3:
        comparison = alternate(partial(ising, 100), partial(further_replica, s3, True), rounds)
    work = "The driver's and the tracking process's CPU for a further replica, on S3"
    yield Row(work, "an Ising replica's kernel", comparison, 1000)


def report(where, s3=None, tracking=True):
    costs = [further_replica(s3, tracking, number) for number in range(ROUNDS)]
    span = f"{1e6 * median(costs):.1f} ({1e6 * min(costs):.1f}–{1e6 * max(costs):.1f})"
    print_row(where, span, f"{ising(100, 0) / median(costs):,.0f}×")


def requests_of(s3, replicas, tracking):
    """A sweep's chunks, and its requests by key and kind."""
    with s3.requests() as requests:
        cpu_seconds(replicas, folder := new_folder(s3), tracking)
    chunks = len(list(stored_layout(f"{folder}/instant.zarr").regions()))
    return chunks, Counter((each.key, each.kind) for each in requests)


def report_requests(s3):
    print_row("Requests for a further chunk", *map(", ".join, KINDS))
    print_row(*["---"] * (1 + len(KINDS)))
    for tracking in (False, True):
        (many, more), (few, fewer) = (requests_of(s3, n, tracking) for n in (COUNTED, FEW))
        more.subtract(fewer)
        for sender in SENDERS if tracking else ("driver", "actors"):
            [key] = key_of(sender).values()
            counts = (sum(more[key, kind] for kind in kinds) / (many - few) for kinds in KINDS)
            name = f"The {sender}{'' if tracking else ', without tracking'}"
            print_row(name, *(f"{count:.2f}" for count in counts))
    print()


def print_header():
    print_row("The cube", "CPU for a further replica, µs", "An Ising replica takes")
    print_row(*["---"] * 3)


def main():
    if find_spec("moto"):
        with ray_and_s3() as s3:
            report_requests(s3)
            print_header()
            report("On S3, without tracking", s3, tracking=False)
            report("On S3", s3)
    else:
        print_header()
    with (
        own_ray(WORKERS),
        mock.patch.object(Disk, "settings", lambda _: "what no actor has"),
        mock.patch.object(Actors, "would_help", lambda _: False),
    ):
        ising(1, 0), cpu_seconds(2)
        report("Out of the nodes' reach, without tracking", tracking=False)
        report("Out of the nodes' reach")


if __name__ == "__main__":
    main()
