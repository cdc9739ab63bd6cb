"""Runs the jobs that read a stored cube on machines that can see it, and otherwise here."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from itertools import islice
from typing import Any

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
Submit = Callable[[Sentinel, bytes], Answer]


class Remote:
    """An `Executor`. A job that fails elsewhere is repeated here, where its error is raised."""

    def __init__(
        self,
        path: str,
        submit: Submit,
        is_worthwhile: Callable[[], bool] = lambda: True,
        wait: Callable[[Answer], object] = Future.result,
    ) -> None:
        self._path, self._submit = path, submit
        self._is_worthwhile, self._wait = is_worthwhile, wait

    def __call__(self, jobs: Iterable[Callable[[], Any]]) -> Iterator[Any]:
        jobs, sentinel = iter(jobs), None
        if not self._is_worthwhile():
            yield from map(_here, jobs)
            return
        waiting: deque[tuple[Callable[[], Any], Answer]] = deque()
        try:
            while True:
                for job in islice(jobs, _AHEAD - len(waiting)):
                    sentinel = sentinel or Sentinel.at(f"{self._path}/{ZARR_JSON}")
                    waiting.append((job, self._submit(sentinel, _pickled(job))))
                if not waiting:
                    return
                self._wait(waiting[0][1])
                job, answer = waiting.popleft()
                found = None if answer.cancel() else answer.result()
                yield _here(job) if found is None else _heard(found)
        finally:
            for _, answer in waiting:
                answer.cancel()


def answer_to(job: bytes) -> bytes | None:
    """What an actor does with one."""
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


def _heard(answer: bytes) -> Any:
    result, notes = pickle.loads(answer)
    for note in notes:
        warn(note)
    return result


def _here(job: Callable[[], Any]) -> Any:
    with executed_by(None):
        return job()
