"""Where the CPU time of 10,000 cheap points goes, in one process and without Ray."""

import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from statistics import median

import numpy as np

from benchmarks.sweeps import cheap
from benchmarks.sweeps.disk import GRID
from benchmarks.timing import print_row
from episweep.kernels.random.streams import Streams, point_key
from episweep.sweeps.running.filling import tasks_for
from episweep.tracking.cubes.extension import cube_for
from episweep.tracking.cubes.writer import Writer
from tests.sweeps.small import planned

ROUNDS = 7


def one_round(part, folder):
    with part("Checking every point"):
        plan = planned(cheap.sweep(GRID))
    with part("Creating the cube"):
        path = f"{folder}/cheap.zarr"
        cube = cube_for(path, plan.layout, plan.attributes, plan.model.defaults).commit()
        writer = Writer(cube, plan.layout)
        writer.prepare()
    with part("Making batches"):
        tasks = list(tasks_for(plan, writer))
    with part("Computing them, in the actors"):
        results = [plan.compute(task.batch, seconds=60) for task in tasks]

    model, points = plan.model, [values for task in tasks for values in task.batch.points]
    with part("… of which each point's own stream"):
        source = Streams()
        streams = [source.of(point_key(model, values, 1), [0]) for values in points]
    bound, times = [*map(model.bind, points)], np.arange(cheap.STEPS + 1.0)
    with part("… of which the model's function"):
        for p, stream in zip(bound, streams, strict=True):
            model.function(p, stream, times).unchanged(cheap.STEPS)

    with part("Compressing and writing"):
        for task, computed in zip(tasks, results, strict=True):
            writer.store(task.owner, task.cells, computed.outputs, computed.failed)
        writer.save()


def main():
    seconds = defaultdict(list)

    @contextmanager
    def part(name):
        started = time.process_time()
        yield
        seconds[name].append(time.process_time() - started)

    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            one_round(part, folder)
    print_row("Part", "CPU, ms")
    print_row("---", "---")
    for name, each in seconds.items():
        print_row(name, f"{1e3 * median(each):.0f}")


if __name__ == "__main__":
    main()
