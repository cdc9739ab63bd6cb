"""Runs the jobs that read a stored cube on machines that can see it, and otherwise here."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager
from functools import partial
from itertools import islice
from typing import Any, Protocol

import numpy as np

from episweep.analysis.indexing.jobs import executed_by
from episweep.errors import caught_warnings, warn
from episweep.tracking.storage.backend import ZARR_JSON
from episweep.tracking.storage.permits import Sentinel

LARGE = 100e6  # bytes of a cube, from which running actors are quicker than one process
VAST = 2e9  # and from which it pays to start Ray for that
_AHEAD = 1024  # jobs

Answer = Future[bytes | None]
"""None if no actor could see the cube, or if the job failed."""


class JobRunner(Protocol):
    """The actors, as the driver has them or as the tracking process reaches them through it."""

    def would_help(self) -> bool: ...

    def submit(self, sentinel: Sentinel | None, job: bytes) -> Answer:
        """Any thread may call this."""

    def work(self, until: Answer | None = None) -> None:
        """Wait for that answer, or for all."""


def analysing(
    path: str | None, runner: JobRunner, other: str | None = None
) -> AbstractContextManager[None]:
    """Within this, the runner gets the jobs of any analysis of the cube at that path.

    Without a path, the jobs hold all that they need. They may read an `other` cube as well.
    """
    return executed_by(partial(_results, path, other, runner))


def _results(
    path: str | None, other: str | None, runner: JobRunner, jobs: Iterable[Callable[[], Any]]
) -> Iterator[Any]:
    """A job that fails elsewhere is repeated here, where its error is raised."""
    jobs, sentinel = iter(jobs), None
    if not runner.would_help():
        yield from map(_here, jobs)
        return
    waiting: deque[tuple[Callable[[], Any], Answer]] = deque()
    of_other = Sentinel.at(f"{other}/{ZARR_JSON}") if other else None
    try:
        while True:
            for job in islice(jobs, _AHEAD - len(waiting)):
                if path and not sentinel:
                    sentinel = Sentinel.at(f"{path}/{ZARR_JSON}")
                sent = partial(_if_visible, of_other, job) if of_other else job
                waiting.append((job, runner.submit(sentinel, _pickled(sent))))
            if not waiting:
                return
            runner.work(until=waiting[0][1])
            job, answer = waiting.popleft()
            found = None if answer.cancel() else answer.result()
            yield _here(job) if found is None else _unpickled(found)
    finally:
        for _, answer in waiting:
            answer.cancel()


def _if_visible(sentinel: Sentinel, job: Callable[[], Any]) -> Any:
    if not sentinel.is_visible():
        raise FileNotFoundError(sentinel.file)
    return job()


def answer_to(job: bytes) -> bytes | None:
    """What an actor does with a job: its result and its warnings, or None if it fails."""
    try:
        with caught_warnings() as caught:
            result = pickle.loads(job)()
        return pickle.dumps((result, [str(each.message) for each in caught]))
    except Exception:
        return None


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """The coordinate `replica` would be most of every job."""
        is_long = type(value) is np.ndarray and value.dtype == np.int64 and value.size > 100
        if is_long and value.ndim == 1 and np.array_equal(value, np.arange(value.size)):
            return np.arange, (0, value.size, 1, value.dtype)
        return NotImplemented


def _pickled(job: Callable[[], Any]) -> bytes:
    _Pickler(stream := io.BytesIO()).dump(job)
    return stream.getvalue()


def _unpickled(answer: bytes) -> Any:
    result, notes = pickle.loads(answer)
    for note in notes:
        warn(note)
    return result


def _here(job: Callable[[], Any]) -> Any:
    with executed_by(None):
        return job()
