"""The driver's side of a live synchronisation: starts its process, wakes it, and waits for it.

The two speak in lines. The driver sends the target as JSON, then a line for each notify, and
then a last word. The process answers with JSON objects. Nothing secret is on a command line.
A process that has synchronised its target is kept for the next one.

For a large cube the process asks for jobs to be run on the actors. Each answer is a line of JSON.
"""

import json
import logging
import threading
import time
from base64 import b64decode, b64encode
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from types import TracebackType
from typing import Self

import psutil

from episweep.common.background import Background
from episweep.tracking.cubes.remote import JobRunner
from episweep.tracking.mlflow.sync.starting import KEPT, kept_or_new
from episweep.tracking.mlflow.sync.target import Target
from episweep.tracking.storage.permits import Sentinel

log = logging.getLogger("episweep")

# Seconds. A process that neither speaks nor computes for PATIENCE is stuck on its tracker.
PATIENCE = 8
GRACE = 5
REPORT_EVERY = 5
_LOOK_EVERY = 1  # at its CPU time, for which all of the machine's processes are listed

WRITTEN = "written"  # followed by the points that are complete, if those are known
FINISH, FINISH_FAILED = "finish", "finish failed"
_CUTTING_SHORT = ("FAILED", "KILLED")


class LiveSync:
    """Logs a cube or a fit to MLflow while it fills. No fault of the tracker is ever raised.

    `link` is the page of the sweep's runs, and is logged as soon as it is known. Afterwards
    `problem` says what went wrong and how to catch up. Leaving the block waits until MLflow has it.
    """

    def __init__(
        self,
        cube_path: str,
        tracking_uri: str | None = None,
        experiment: str | None = None,
        trials: str | None = None,
        actors: JobRunner | None = None,
    ) -> None:
        self._actors, self._unsent = actors, deque[str]()
        self.link: str | None = None
        self.problem: str | None = None
        self._notes: list[str] = []
        self._target = Target(str(cube_path), tracking_uri, experiment, trials)
        self._tracker: Background | None = None
        self._news = threading.Event()
        self._heard, self._ended = threading.Event(), threading.Event()
        self._last_word: str | None = None
        self._fault: str | None = None
        self._synced = self._was_cut_short = False
        self._progress = ""
        self._messages = 0

    def __enter__(self) -> Self:
        try:
            self._tracker = kept_or_new()
        except OSError as fault:
            self._fault = f"The process that logs to MLflow did not start: {fault}."
            return self
        self._speaker = threading.Thread(target=self._speak, args=[self._tracker], daemon=True)
        self._speaker.start()
        threading.Thread(target=self._listen, args=[self._tracker], daemon=True).start()
        return self

    def notify(self, points: Iterable[int] = ()) -> None:
        """Say that more was written to the cube. Never blocks.

        Given the flat indices of the points that this has completed, no others are looked at.
        """
        self._send(" ".join([WRITTEN, *map(str, points)]))

    def finish(self, failed: bool = False) -> None:
        """Say that the cube is final, so that the last work starts now. Never blocks."""
        self._end_with(self._last_word or (FINISH_FAILED if failed else FINISH))

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            # A fault in what follows `finish` is no fault of the sweep.
            if self._tracker and (not error or (self._last_word and isinstance(error, Exception))):
                self.finish()
                self._wait(self._tracker)
        except BaseException as interruption:
            error = interruption
            raise
        finally:
            if self._tracker:
                self._end_with("FAILED" if isinstance(error, Exception) else "KILLED")
                # A process that needs longer than this closes the parent run and ends by itself.
                if self._ended.wait(GRACE):
                    self._speaker.join()
                    KEPT.put(self._tracker) if self._is_free else self._tracker.end()
            if self._fault or not (self._synced or error):
                fault = self._fault or "The process that logs to MLflow ended early."
                self.problem = f"{fault} {self._target.advice()}"
            self.problem = (
                " ".join(filter(None, [*dict.fromkeys(self._notes), self.problem])) or None
            )

    def _send(self, line: str) -> None:
        self._unsent.append(line)
        self._news.set()

    def _end_with(self, word: str) -> None:
        self._last_word = word
        self._news.set()

    @property
    def _is_free(self) -> bool:
        """Whether the process has done its work, and waits for more."""
        return self._synced and not self._was_cut_short

    def _wait(self, tracker: Background) -> None:
        alive = reported = looked = time.monotonic()
        messages, seconds = self._messages, 0.0
        while not self._ended.is_set():
            self._heard.wait(0.25)
            self._heard.clear()
            if self._actors:
                began = time.monotonic()
                self._actors.work()
                alive += time.monotonic() - began  # it has been waiting for that
            now = time.monotonic()
            if self._messages > messages:
                alive, messages = now, self._messages
            elif now > max(alive, looked) + _LOOK_EVERY:
                looked, used = now, _cpu_seconds(tracker.process.pid)
                if used > seconds + 0.25:
                    alive, seconds = now, used
            if now > alive + PATIENCE:
                tracker.process.kill()
                self._ended.wait(GRACE)
                self._fault = self._fault or f"MLflow at {self._target.address} does not answer."
                return
            if now > reported + REPORT_EVERY:
                reported = now
                log.info("Logging to MLflow%s", self._progress)

    def _speak(self, tracker: Background) -> None:
        line, was_queued = json.dumps(asdict(self._target)), False
        with suppress(OSError, ValueError):  # the process has ended
            while not self._synced:
                self._was_cut_short = line in _CUTTING_SHORT
                tracker.orders.write(f"{line}\n".encode())
                tracker.orders.flush()
                if self._was_cut_short:
                    tracker.orders.close()
                    return
                if not self._unsent and not was_queued:
                    self._news.wait()
                self._news.clear()
                was_queued = bool(self._unsent) and self._last_word not in _CUTTING_SHORT
                line = self._unsent.popleft() if was_queued else self._last_word or ""

    def _listen(self, tracker: Background) -> None:
        while not self._synced and (line := tracker.answers.readline()):
            with suppress(ValueError):  # cut short by a kill, or a start-up script's print
                self._hear(dict(json.loads(line)))
        if not self._synced:
            tracker.end()
        self._ended.set()
        self._heard.set()

    def _pass_on(self, number: int, sentinel: list[str], job: str) -> None:
        def reply(found: bytes | None) -> None:
            self._send(json.dumps([number, found and b64encode(found).decode()]))

        if not self._actors:
            return reply(None)
        answer = self._actors.submit(Sentinel(*sentinel), b64decode(job))
        answer.add_done_callback(lambda _: reply(answer.result()))
        return self._heard.set()

    def _hear(self, message: dict) -> None:
        self._messages += 1
        if "job" in message:
            self._pass_on(*message["job"])
        if message.get("link") and not (self.link or self._last_word):
            log.info("To watch it in MLflow: %s", self._target.way_to(message["link"]))
        self.link = message.get("link", self.link)
        self._fault = message.get("fault", self._fault)
        self._synced = message.get("synced", self._synced)
        self._notes += [message["note"]] if "note" in message else []
        if "progress" in message:
            self._progress = ": {:,} of {:,} points".format(*message["progress"])


def _cpu_seconds(pid: int) -> float:
    try:
        # Its children render figures. On Windows it is a launcher, and a child does all the work.
        process = psutil.Process(pid)
        return sum(sum(each.cpu_times()[:4]) for each in [process, *process.children()])
    except psutil.Error:
        return 0.0
