"""How busy one driver keeps many real actors, whose model sleeps instead of computing.

Time is counted from when the last actor begins its first replica to when the last replica ends, so
the tail is in it. An actor is busy only inside the model: compressing and writing count as idle.
"""

import os
import sys
import tempfile
import time
from contextlib import redirect_stdout

import numpy as np
import psutil

import episweep
from benchmarks.sweeps.clock import own_ray
from benchmarks.sweeps.driver import CURVES, STEPS
from benchmarks.table import Row
from benchmarks.timing import Comparison

REPLICA_SECONDS, RUN_SECONDS, POINTS = 0.005, 180, 12
BYTES_AN_ACTOR = 110e6  # it takes some 85 MB, and Ray ends workers before memory is quite full
START_SECONDS = 1.6 / os.cpu_count()  # for each actor; those that have started work meanwhile


@episweep.model(
    parameters={"k": episweep.Parameter(int, 0)},
    summaries=["began", "slept", "actor"],
    dtype="int32",
    t_max=STEPS,
    batched=True,
)
def sleeper(p, streams, times):
    began, count = time.time(), len(streams)
    time.sleep(REPLICA_SECONDS * count)
    each = (time.time() - began) / count
    curves = (np.broadcast_to(curve, (count, len(times))) for curve in CURVES)
    return *curves, began + each * np.arange(count), [each] * count, [os.getpid()] * count


def rows(_):
    actors = max(48, int(psutil.virtual_memory().available / BYTES_AN_ACTOR))
    seconds = RUN_SECONDS + actors * START_SECONDS / 2
    replicas = round(actors * seconds / REPLICA_SECONDS / POINTS)
    sweep = {"model": sleeper, "replicas": replicas, "parameters": {"k": range(POINTS)}}
    # Ray remarks on so many processes, which must stay out of the table.
    with redirect_stdout(sys.stderr), own_ray(actors), tempfile.TemporaryDirectory() as folder:
        cube = episweep.run(sweep, out=folder, tracking=False)
        began, slept, actor = (cube[name].values.ravel() for name in ("began", "slept", "actor"))
    firsts = [began[actor == each].min() for each in np.unique(actor)]
    if len(firsts) != actors:
        raise AssertionError(f"{len(firsts)} actors took part, not {actors}.")
    busy = (began + slept - max(firsts)).clip(0, slept).sum() / actors
    comparison = Comparison([busy], [(began + slept).max() - max(firsts)])
    yield Row(f"{actors} actors with a model that sleeps", "their sleep alone", comparison, 0.95)
