"""What each further replica costs the driver and the tracking process, against an Ising replica.

The model takes no time, and has four curves of 301 times. Two sweeps of ten points differ only in
their replicas, so MLflow's runs and the drawing of figures cancel. Its start is left out of both.
"""

import os
import tempfile
import time
from contextlib import chdir
from functools import partial

import numpy as np

import episweep
from benchmarks.sweeps.clock import WORKERS, mlflow_first, own_ray
from benchmarks.sweeps.overhead import STEPS, TEMPERATURES, kernel
from benchmarks.table import Row
from benchmarks.timing import alternate
from episweep.common.background import release_all

FEW, MANY = 4_000, 84_000  # replicas a point
CASES = np.minimum(np.arange(1, STEPS + 2) ** 2, 40_000).astype(np.int32)
RECOVERED = np.append(np.zeros(20, np.int32), CASES[:-20])
CURVES = np.array([40_000 - CASES, CASES - RECOVERED, RECOVERED, CASES])


@episweep.model(
    parameters={"T": episweep.Parameter(float, 1)}, dtype="int32", t_max=STEPS, batched=True
)
def instant(p, streams, times):
    return tuple(np.broadcast_to(curve, (len(streams), len(times))) for curve in CURVES)


def cpu_seconds(replicas, out=None, tracking=True):
    """Ray's processes live on, so the only child that has ended is the one that tracks."""
    sweep = {"model": instant, "replicas": replicas, "parameters": {"T": TEMPERATURES}}
    with tempfile.TemporaryDirectory() as folder, chdir(folder), mlflow_first() as start_up:
        before = sum(os.times()[:4])
        episweep.run(sweep, out=out or folder, workers=WORKERS, tracking=tracking)
        release_all()
        return sum(os.times()[:4]) - before - sum(start_up)


def ours(_):
    return (cpu_seconds(MANY) - cpu_seconds(FEW)) / (MANY - FEW) / len(TEMPERATURES)


def ising(replicas, _):
    started = time.process_time()
    for T in TEMPERATURES:
        kernel(T, np.arange(replicas))
    return (time.process_time() - started) / replicas / len(TEMPERATURES)


def rows(rounds):
    with own_ray(WORKERS):
        ising(1, 0), cpu_seconds(2)
        comparison = alternate(partial(ising, 100), ours, rounds)
    work = "The driver's and the tracking process's CPU for a further replica"
    yield Row(work, "an Ising replica's kernel", comparison, 1000)
