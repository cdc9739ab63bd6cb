"""The README's sweep with enough replicas for two minutes of kernel time, against the same replicas
in two bare processes, which keep only the final sizes. episweep writes its cube and logs to MLflow.
"""

import multiprocessing
import tempfile
import time
from functools import partial

import numpy as np

from benchmarks.sweeps.clock import WORKERS, timed_run
from benchmarks.table import Row
from benchmarks.timing import alternate
from episweep.kernels.models.ising import contact
from episweep.kernels.random.streams import point_key, replica_streams

KERNEL_SECONDS, MOST_TIME = 120, 1.15
L, D, STEPS, SEED = 200, 3.0, 300, 1
TEMPERATURES = [k / 10 for k in range(1, 11)]
_AT_A_TIME = 50  # replicas, so that both processes finish together


def kernel(T, replicas):
    values = {"T": T, "D": D, "L": L}
    streams = replica_streams(point_key(contact, values, SEED), replicas)
    returned = contact.function(contact.bind(values), streams, np.arange(STEPS + 1.0)).unchanged(
        STEPS
    )
    return dict(zip(contact.curves, returned, strict=False))["C"][:, -1]


def bare(pool, replicas, cases, _):
    groups = np.array_split(np.arange(replicas), replicas // _AT_A_TIME)
    started = time.perf_counter()
    found = pool.starmap(kernel, [(T, group) for T in TEMPERATURES for group in groups], 1)
    cases["theirs"] = np.concatenate(found)
    return time.perf_counter() - started


def ours(replicas, cases, _):
    sweep = {"model": contact.name, "replicas": replicas, "t_max": STEPS, "seed": SEED}
    sweep["parameters"] = {"L": L, "D": D, "T": TEMPERATURES}
    with tempfile.TemporaryDirectory() as folder:
        cube, seconds = timed_run(sweep, folder, tracking=True)
        cases["ours"] = cube["C"].isel(time=-1).values.ravel()
    return seconds


def rows(rounds):
    cases = {}
    with multiprocessing.get_context("spawn").Pool(WORKERS) as pool:
        bare(pool, 100, cases, 0)  # start both processes, and compile
        replicas = round(200 * KERNEL_SECONDS / (WORKERS * bare(pool, 200, cases, 0)), -2)
        replicas = int(replicas)
        sides = partial(bare, pool, replicas, cases), partial(ours, replicas, cases)
        # From one minute to the next, a shared host's speed can vary by more than is sought.
        comparison = alternate(*sides, 2 * rounds + 1)
    if not np.array_equal(cases["ours"], cases["theirs"]):
        raise AssertionError("The two sides did not run the same replicas.")
    check = f"the same final sizes in all {len(cases['ours']):,} replicas"
    work = "Two minutes of kernel time, with cube and MLflow"
    yield Row(work, "two bare processes", comparison, 1 / MOST_TIME, check)
