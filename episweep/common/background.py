"""Processes that serve the program, and are kept for its next call since they are slow to start."""

import atexit
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

import psutil

IDLE_SECONDS = 120


class Background:
    """A module that is run as a process, with a pipe in each direction."""

    def __init__(
        self, module: str, variables: Mapping[str, str] | None = None, is_quiet: bool = False
    ) -> None:
        self.process = subprocess.Popen(
            # -P: a user's own ray.py or mlflow.py in the working folder must not be imported.
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if is_quiet else None,
            env=os.environ | dict(variables or {}),
            start_new_session=True,  # Ctrl-C is the program's to pass on
        )
        assert self.process.stdin and self.process.stdout
        self.orders, self.answers = self.process.stdin, self.process.stdout

    def is_healthy(self) -> bool:
        return self.process.poll() is None and is_working(self.process.pid)

    def end(self) -> None:
        if self.process.poll() is None:
            kill_descendants(self.process.pid)
            self.process.kill()
        self.process.wait()
        for pipe in (self.orders, self.answers):
            with suppress(OSError):
                pipe.close()


Process = TypeVar("Process", bound=Background)


class Kept(Generic[Process]):
    """Holds one process between two calls. It is ended when it has been idle, and at exit."""

    _process: Process | None
    _timer: threading.Timer | None

    def __init__(self) -> None:
        self._forget()
        _ALL_KEPT.append(self)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def put(self, process: Process) -> None:
        with self._lock:
            self.release()
            self._process, self._surroundings = process, _surroundings()
            self._timer = threading.Timer(IDLE_SECONDS, self._expire)
            self._timer.daemon = True
            self._timer.start()

    def take(self) -> Process | None:
        """None unless it is well, and has the folder and the variables that a new one would."""
        with self._lock:
            process = self._process
            if process and self._surroundings == _surroundings() and process.is_healthy():
                return self._pop()
            self.release()
            return None

    def release(self) -> None:
        with self._lock:
            if process := self._pop():
                process.end()

    def _expire(self) -> None:
        with self._lock:
            if self._timer is threading.current_thread():  # it was not taken at the last moment
                self.release()

    def _pop(self) -> Process | None:
        if self._timer:
            self._timer.cancel()
        process, self._process, self._timer = self._process, None, None
        return process

    def _forget(self) -> None:
        self._lock = threading.RLock()
        self._process = self._timer = None


_ALL_KEPT: list[Kept] = []


@atexit.register
def release_all() -> None:
    for kept in _ALL_KEPT:
        kept.release()


def _surroundings() -> tuple[object, ...]:
    """What a new process would inherit. A folder may have been deleted and made again."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return Path().stat().st_ino, Path().stat().st_dev, dict(os.environ), cores


def is_working(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() not in (psutil.STATUS_ZOMBIE, psutil.STATUS_STOPPED)
    except psutil.Error:
        return False


def kill_descendants(pid: int) -> None:
    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                process.kill()


def when_orphaned(action: Callable[[], None]) -> None:
    """For a background process. Its pipe stays open if the program has forked before it dies."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        action()

    threading.Thread(target=watch, args=[os.getppid()], daemon=True).start()
