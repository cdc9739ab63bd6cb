"""Adding 1% of replicas to 400,000, against making them. Times are the CPU of all processes."""

import tempfile

import psutil

import episweep
from benchmarks.sweeps.clock import WORKERS
from benchmarks.table import Row
from benchmarks.timing import Comparison

REPLICAS, STEPS = 400_000, 300
MOST_COST = {10: 0.05, 100: 0.1}  # by the number of points


def sweep(points, replicas):
    parameters = {"transmission": {"start": 0.02, "stop": 0.05, "num": points}}
    keys = {"model": "chain-binomial", "t_max": STEPS, "seed": 1, "parameters": parameters}
    return keys | {"replicas": replicas}


def cost(definition, folder):
    """No process starts or ends meanwhile, since the actors are kept."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    before = sum(sum(each.cpu_times()[:2]) for each in processes)
    episweep.run(definition, out=folder, workers=WORKERS, tracking=False)
    return sum(sum(each.cpu_times()[:2]) for each in processes) - before


def rows(rounds):
    for _ in range(2):  # start the actors, and compile
        with tempfile.TemporaryDirectory() as folder:
            episweep.run(sweep(10, 20_000), out=folder, workers=WORKERS, tracking=False)
    for points, most_cost in MOST_COST.items():
        comparison, each = Comparison([], []), REPLICAS // points
        for _ in range(3 * rounds):  # single rounds differ by a third
            with tempfile.TemporaryDirectory() as folder:
                comparison.baseline.append(cost(sweep(points, each), folder))
                comparison.ours.append(cost(sweep(points, each + each // 100), folder))
        work = f"Adding 1% of replicas to {points} × {each:,}"
        yield Row(work, "the first run", comparison, 1 / most_cost)
