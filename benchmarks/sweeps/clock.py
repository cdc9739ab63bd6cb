"""When a run reaches each of its milestones."""

import logging
import time
from contextlib import contextmanager

import episweep
from episweep.sweeps import milestones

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


def timed_run(sweep, folder, tracking):
    """The cube, and the seconds of `episweep.run` less the wait for the first replica, which is
    the start of Ray and its actors. Without tracking, Ray's end is left out too."""
    with milestone_times() as at:
        started = time.time()
        cube = episweep.run(sweep, out=folder, workers=WORKERS, tracking=tracking)
        ended = at["tracked" if tracking else "stored"]
    return cube, ended - started - (at["first result"] - at["planned"])
