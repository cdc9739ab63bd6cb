"""10,000 cheap points to a labelled data set on disk, against xyzpy's Crop.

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

GRID = cheap.axes(100, 100)
# Its default, and the quickest of 100, 500, 1,000, 2,500 and 5,000.
BATCH_SIZES = {"a file a point (its default)": (1, None), "batches of 500": (500, 2)}


def crop(batch_size, sizes, _):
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
        sown.sow_combos(GRID, verbosity=0)
        sown.grow_missing(num_workers=WORKERS, verbosity=0)
        sizes["theirs"] = sown.reap(verbosity=0)["final_size"].values
        return time.perf_counter() - started


def ours(sizes, _):
    with tempfile.TemporaryDirectory() as folder:
        cube, seconds = timed_run(cheap.sweep(GRID), folder, tracking=False)
        sizes["ours"] = cube["final_size"].values
        return seconds


def rows(rounds):
    sizes = {}
    crop(500, sizes, 0), ours(sizes, 0)  # start the pool, and compile
    gc.freeze()  # neither side pays for searching the other's modules for garbage
    for label, (batch_size, target) in BATCH_SIZES.items():
        comparison = alternate(partial(crop, batch_size, sizes), partial(ours, sizes), rounds)
        check = cheap.same_size(sizes["ours"], sizes["theirs"])
        yield Row("10,000 cheap points to disk", f"xyzpy, {label}", comparison, target, check)
