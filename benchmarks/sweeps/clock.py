"""Times runs without their start-up."""

import logging
import time
from contextlib import contextmanager
from unittest import mock

import psutil

import episweep
from episweep.sweeps import milestones
from episweep.sweeps.cluster.embedded import start_embedded
from episweep.tracking.mlflow.sync.live import LiveSync

WORKERS = 2


class _Recorder(logging.Handler):
    def __init__(self, times):
        super().__init__()
        self.times = times

    def emit(self, record):
        self.times[record.getMessage()] = time.time()


@contextmanager
def milestone_times():
    times = {}
    recorder = _Recorder(times)
    milestones.log.setLevel(logging.DEBUG)
    milestones.log.propagate = False
    milestones.log.addHandler(recorder)
    try:
        yield times
    finally:
        milestones.log.removeHandler(recorder)


@contextmanager
def mlflow_first():
    """Sweeps begin only once MLflow is imported and its store is open. Lists the CPU that took."""
    spent = []

    class Connected(LiveSync):
        def __enter__(self):
            super().__enter__()
            deadline = time.monotonic() + 120
            while not self.link:
                if time.monotonic() > deadline:
                    raise TimeoutError("MLflow did not start.")
                time.sleep(0.05)
            spent.append(sum(psutil.Process(self._tracker.process.pid).cpu_times()[:2]))
            return self

    with mock.patch("episweep.sweeps.running.options.LiveSync", Connected):
        yield spent


def timed_run(sweep, folder, tracking):
    """The cube, and the seconds of `episweep.run` less the wait for the first replica, in which
    MLflow, Ray and the actors start. Without tracking, Ray's end is left out too."""
    with milestone_times() as at, mlflow_first():
        started = time.time()
        cube = episweep.run(sweep, out=folder, workers=WORKERS, tracking=tracking)
        ended = at["tracked" if tracking else "stored"]
    return cube, ended - started - (at["first result"] - at["planned"])


@contextmanager
def own_ray(cpus):
    """One that outlives the runs."""
    import ray

    start_embedded(cpus)
    try:
        yield
    finally:
        ray.shutdown()
