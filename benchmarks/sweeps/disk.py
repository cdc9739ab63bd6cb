"""Cheap points to a labelled data set on disk, against xyzpy's Crop.

Both sides run the same kernel on two workers and store the same curves and summaries. xyzpy sows,
grows and reaps into netCDF, with its pool of processes already started.
"""

import gc
import tempfile
import time
from functools import partial

import numpy as np

from benchmarks.sweeps import cheap
from benchmarks.sweeps.clock import WORKERS, timed_run
from benchmarks.table import Row
from benchmarks.timing import alternate

# A grid's side, and xyzpy's batch size for it. They were the quickest of five, and of three.
BATCH_SIZES = {100: 500, 1000: 100_000}


def crop(grid, batch_size, sizes, _):
    import xyzpy

    time.sleep(1)  # for the last of Ray's processes to end
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        runner = xyzpy.Runner(
            cheap.point,
            var_names=[*cheap.CURVES, *cheap.SUMMARIES],
            var_dims={cheap.CURVES: ["time"]},
            var_coords={"time": np.arange(cheap.STEPS + 1)},
        )
        harvester = xyzpy.Harvester(runner, f"{folder}/cheap.h5")
        sown = harvester.Crop("cheap", folder, batchsize=batch_size)
        sown.sow_combos(grid, verbosity=0)
        sown.grow_missing(num_workers=WORKERS, verbosity=0)
        sizes["theirs"] = sown.reap(verbosity=0)["final_size"].values
        return time.perf_counter() - started


def ours(grid, sizes, _):
    with tempfile.TemporaryDirectory() as folder:
        cube, seconds = timed_run(cheap.sweep(grid), folder, tracking=False)
        sizes["ours"] = cube["final_size"].values
        return seconds


def rows(rounds):
    sizes = {}
    crop(few := cheap.axes(100, 100), 500, sizes, 0), ours(few, sizes, 0)  # start, and compile
    gc.freeze()  # neither side pays for searching the other's modules for garbage
    for side, batch_size in BATCH_SIZES.items():
        grid = cheap.axes(side, side)
        sides = partial(crop, grid, batch_size, sizes), partial(ours, grid, sizes)
        comparison = alternate(*sides, rounds)
        check = cheap.same_size(sizes["ours"], sizes["theirs"])
        against = f"xyzpy, batches of {batch_size:,}"
        yield Row(f"{side**2:,} cheap points to disk", against, comparison, 2, check)
