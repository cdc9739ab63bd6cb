"""1,000 cheap points with a run each in a new SQLite MLflow store, against Ray Tune's callback.

Both sides run the same kernel on two actors. Tune reuses its actors, keeps none of its own logs,
and reports the four summaries of a point; it is timed from its first result. episweep also writes
its cube, and logs the exponents, four curves of 51 steps and the sweep's figures.
"""

import logging
import os
import sqlite3
import sys
import tempfile
import time
from contextlib import closing, redirect_stdout
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks.sweeps import cheap
from benchmarks.sweeps.clock import WORKERS, timed_run
from benchmarks.table import Row
from benchmarks.timing import alternate
from episweep.tracking.mlflow.store import sqlite
from episweep.tracking.mlflow.store.library import NO_TELEMETRY

GRID = cheap.axes(40, 25)
TARGET = 55
MOST_ROUNDS = 2  # Tune takes minutes

_QUICKEST = {"TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1", "TUNE_GLOBAL_CHECKPOINT_S": "100000"}


def trial(config):
    return dict(zip(cheap.SUMMARIES, map(float, cheap.point(**config)[4:]), strict=True))


@mock.patch.dict(os.environ, _QUICKEST | NO_TELEMETRY)
def tuned(sizes, _):
    import ray
    from ray import tune
    from ray.air.integrations.mlflow import MLflowLoggerCallback

    from episweep.sweeps.cluster.embedded import start_embedded

    results = []

    class Stopwatch(tune.Callback):
        def on_trial_result(self, **_):
            results.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        sqlite.prepare(database := Path(folder, "mlflow.db"), True)
        logger = MLflowLoggerCallback(sqlite.sqlalchemy_uri(database), experiment_name="x")
        start_embedded(WORKERS, with_agents=True)  # Tune gives its actors a runtime environment
        logging.getLogger("ray.tune").setLevel(logging.ERROR)
        try:
            tune.Tuner(
                trial,
                param_space={name: tune.grid_search(values) for name, values in GRID.items()},
                tune_config=tune.TuneConfig(reuse_actors=True),
                run_config=tune.RunConfig(
                    storage_path=folder, callbacks=[logger, Stopwatch()], verbose=0
                ),
            ).fit()
            seconds = time.perf_counter() - results[0]
        finally:
            ray.shutdown()
        sizes["theirs"] = logged_sizes(folder)
    return seconds


def ours(sizes, _):
    with tempfile.TemporaryDirectory() as folder:
        _, seconds = timed_run(cheap.sweep(GRID), folder, tracking=True)
        sizes["ours"] = logged_sizes(folder)
    return seconds


def logged_sizes(folder):
    with closing(sqlite3.connect(Path(folder, "mlflow.db"), True)) as store:
        return store.execute("SELECT value FROM latest_metrics WHERE key = 'final_size'").fetchall()


def rows(rounds):
    sizes = {}
    ours(sizes, 0)  # compile, and make the empty store that both sides copy
    comparison = alternate(partial(tuned, sizes), partial(ours, sizes), min(rounds, MOST_ROUNDS))
    check = cheap.same_size(sizes["ours"], sizes["theirs"])
    yield Row("1,000 cheap points in MLflow", "Ray Tune's callback", comparison, TARGET, check)
