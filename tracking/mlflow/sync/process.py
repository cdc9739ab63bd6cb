"""The process that reconciles MLflow with a cube while a sweep fills it. `live` starts it."""

import itertools
import json
import os
import signal
import sys
import threading
import time
import warnings
from base64 import b64decode, b64encode
from concurrent.futures import Future, InvalidStateError, wait
from contextlib import suppress
from dataclasses import astuple, replace
from importlib import import_module
from pathlib import Path
from queue import SimpleQueue
from typing import Any, BinaryIO

from episweep.common.background import when_orphaned
from episweep.common.memory import collect_garbage_rarely
from episweep.errors import EpisweepError, EpisweepWarning
from episweep.tracking.cubes.remote import LARGE, Answer, analysing
from episweep.tracking.mlflow.store.record import Outcome
from episweep.tracking.mlflow.sync.live import FINISH, FINISH_FAILED, WRITTEN
from episweep.tracking.mlflow.sync.target import Target
from episweep.tracking.storage.permits import Sentinel

# Seconds.
PAUSE = 1  # between passes, so that points are logged in batches
RETRY = 15  # after a fault
LINGER = 60  # the longest that this process outlives its sweep

SEARCHING_SHARE = 0.02  # of a core, at most, is taken from the workers to search the cube in vain


class Abandoned(Exception):
    """The driver will answer no more."""


class Synchronisation:
    """That of one target. There is no Ray here, so as a `JobRunner` it sends jobs to the driver."""

    def __init__(self, target: Target, answers: BinaryIO) -> None:
        self._target, self._answers = target, answers
        self._news = threading.Event()
        self._over = threading.Event()
        self._written: SimpleQueue[list[int]] = SimpleQueue()  # the points of each notify
        self._failed = False
        self._cut_short: Outcome | None = None
        self._jobs: dict[int, Answer] = {}
        self._numbers = itertools.count()
        self._reconciler: Any = None

    def run(self) -> bool:
        """Whether MLflow has it all."""
        warnings.showwarning = self._pass_on
        while True:
            last_try = self._over.is_set()
            try:
                return self._follow()
            except EpisweepError as fault:
                self._say(fault=str(fault))
            except Exception as fault:
                cause = self._target.address.scrub(f"{type(fault).__name__}: {fault}")
                self._say(fault=f"Logging to MLflow failed ({cause}).")
            if last_try:
                return False
            self._over.wait(RETRY)

    def _follow(self) -> bool:
        from episweep.tracking.mlflow.sync.reconcile import rebuild_if_marked, reconciling, warm_up

        while self._target.trials and not Path(self._target.trials).exists():
            if self._over.wait(PAUSE / 4):
                self._target = replace(self._target, trials=None)
                if self._cut_short:  # before its first trial
                    return False
        with (
            reconciling(
                self._target,
                wait=0 if self._cut_short else 5,
                stop=lambda: self._cut_short is not None,
                report=lambda *counts: self._say(progress=counts),
            ) as reconciler,
            analysing(self._target.place, self),
        ):
            self._reconciler = reconciler
            reconciler.announce()
            self._say(link=reconciler.runs.link, fault=None)
            warm_up(self._target.address)
            with suppress(Abandoned):
                self._keep_up()
            if self._cut_short:
                reconciler.runs.end(self._cut_short)
        self._reconciler = None  # it holds the estimates, and this process is kept
        if not self._cut_short:
            rebuild_if_marked(self._target.address, but=self._target)
        self._say(synced=(synced := not self._cut_short), link=reconciler.runs.link)
        return synced

    def _keep_up(self) -> None:
        points: list[int] = []
        while not self._over.is_set():
            began = time.process_time()
            found = self._reconciler.catch_up(points) if points else self._reconciler.catch_up()
            spent = 0 if found else time.process_time() - began
            self._over.wait(max(PAUSE, spent / SEARCHING_SHARE))
            points = self._await_news()
        if not self._cut_short:
            self._reconciler.finish(failed=self._failed)

    def _await_news(self) -> list[int]:
        """The points that have been completed, or none if it may be any."""
        while self._written.empty() and not self._over.is_set():
            self._news.wait()
            self._news.clear()
        told = [self._written.get() for _ in range(self._written.qsize())]
        return list(itertools.chain(*told)) if all(told) else []

    def would_help(self) -> bool:
        return self._reconciler.nbytes >= LARGE

    def submit(self, sentinel: Sentinel | None, job: bytes) -> Answer:
        assert sentinel  # it analyses cubes only
        self._jobs[number := next(self._numbers)] = answer = Future[bytes | None]()
        self._say(job=[number, astuple(sentinel), b64encode(job).decode()])
        return answer

    def work(self, until: Answer | None = None) -> None:
        while wait([until] if until else list(self._jobs.values()), PAUSE / 4).not_done:
            if self._cut_short:
                raise Abandoned

    def hear(self, line: str) -> None:
        if line.startswith("["):
            with suppress(ValueError, KeyError, InvalidStateError):  # cut short, or not wanted
                number, found = json.loads(line)
                self._jobs.pop(number).set_result(found and b64decode(found))
            return
        if line.startswith(WRITTEN):
            self._written.put(list(map(int, line.split()[1:])))
        if line in (FINISH, FINISH_FAILED):
            self._failed = line == FINISH_FAILED
            self._over.set()
        self._news.set()

    def _pass_on(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, EpisweepWarning):
            self._say(note=str(message))

    def stop(self, outcome: Outcome) -> None:
        self._cut_short = self._cut_short or outcome
        self._over.set()
        self._news.set()
        deadline = threading.Timer(LINGER, os._exit, [1])
        deadline.daemon = True
        deadline.start()

    def _say(self, **message: Any) -> None:
        with suppress(OSError):  # the driver is gone
            self._answers.write(f"{json.dumps(message)}\n".encode())
            self._answers.flush()


class SyncProcess:
    """Synchronises one target after another, until one fails or the driver has gone."""

    def __init__(self, answers: BinaryIO) -> None:
        self._answers = answers
        self._latest: Synchronisation | None = None
        self._next: SimpleQueue[Synchronisation | None] = SimpleQueue()

    def run(self, orders: BinaryIO) -> None:
        threading.Thread(target=self._listen, args=[orders], daemon=True).start()
        signal.signal(signal.SIGTERM, lambda *_: self._leave("KILLED"))
        when_orphaned(lambda: self._leave("KILLED"))
        with suppress(Exception):  # while there is no target yet; the first one reports a fault
            import_module("episweep.tracking.mlflow.sync.reconcile")
            import_module("episweep.tracking.mlflow.sync.rendering").MAY_FORK.set()
        while self._run_next():
            pass

    def _run_next(self) -> bool:
        with warnings.catch_warnings():  # or a note would be given only for the first target
            return bool((synchronisation := self._next.get()) and synchronisation.run())

    def _listen(self, orders: BinaryIO) -> None:
        line = ""
        for raw in orders:
            if (line := raw.decode().strip()).startswith("{"):
                with suppress(ValueError):  # cut short
                    self._latest = Synchronisation(Target(**json.loads(line)), self._answers)
                    self._next.put(self._latest)
            elif self._latest:
                self._latest.hear(line)
        # The driver closes the pipe when it gives up, and so does its death.
        self._leave("FAILED" if line == "FAILED" else "KILLED")

    def _leave(self, outcome: Outcome) -> None:
        if not self._latest:
            os._exit(0)
        self._latest.stop(outcome)
        self._next.put(None)


if __name__ == "__main__":
    collect_garbage_rarely()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what libraries print is no answer
    SyncProcess(answers).run(sys.stdin.buffer)
    os._exit(0)  # the driver is waiting, and unloading the libraries takes most of a second
