"""Lends the actors to the analysis of a stored cube, in this process or in the tracking one."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager

from episweep.analysis.indexing.jobs import executed_by
from episweep.errors import RunFailed
from episweep.sweeps.cluster.actors import Actors
from episweep.tracking.cubes.remote import LARGE, VAST, Answer, Remote
from episweep.tracking.storage.permits import Sentinel

log = logging.getLogger("episweep")


class Helpers:
    def __init__(self, actors: Actors, size: Callable[[], float]) -> None:
        """`size` gives the cube's bytes, which decide whether actors are the quicker way."""
        self._actors, self._size = actors, size

    def would_help(self) -> bool:
        if self._actors.errands.is_closed:
            return False
        return self._size() >= (LARGE if self._actors.have_started else VAST)

    def analysing(self, path: str) -> AbstractContextManager[None]:
        return executed_by(Remote(path, self.submit, self.would_help, self.work))

    def submit(self, sentinel: Sentinel, job: bytes) -> Answer:
        """Any thread may call this. The job is run while replicas are, or during `work`."""
        if self.would_help():
            return self._actors.errands.submit(sentinel, job)
        (declined := Future[bytes | None]()).set_result(None)
        return declined

    def work(self, until: Answer | None = None) -> None:
        """Until that answer or all have come. If Ray fails, the analysis does without it."""
        actors = self._actors
        if (until and until.done()) or actors.errands.is_closed:
            return
        try:
            has_work = actors.have_started or actors.errands
            for _ in actors.pool.results(with_errands=True) if has_work else ():
                if until and until.done():
                    return
        except RunFailed as fault:
            log.warning(f"The analysis goes on without actors. {fault}")
            actors.errands.close()

    def dismiss(self) -> None:
        self._actors.close()
