"""The lock of a cube on a mount without flock: a file that its holder keeps rewriting.

Holders number their files, and creating the next number is what takes the lock, so only one can.
Whoever sees the latest file unchanged for a whole term may do that. No two clocks need agree.
"""

import json
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from episweep.tracking.storage.backend import StorageFault, busy

TERM = 30.0  # seconds
_BEATS = 15  # in a term
_FREE = b"free"


class DiskLease:
    def __init__(self, path: str) -> None:
        self._path, self._folder = path, Path(f"{path}.lease")
        self._number, self._renewed = 0, 0.0
        self._over, self._turn = threading.Event(), threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        self._take()
        (heart := threading.Thread(target=self._beat, daemon=True)).start()
        try:
            yield
        finally:
            self._over.set()
            heart.join()
            with suppress(OSError):
                if self._latest() == self._number:
                    self._file(self._number).write_bytes(_FREE)

    def require(self) -> None:
        """Before a write: a holder that was suspended for a term may have been replaced."""
        if abs(time.time() - self._renewed) > TERM / 3:
            self._renew()

    def _take(self) -> None:
        self._folder.mkdir(exist_ok=True)
        if (latest := self._latest()) and self._is_held(latest):
            raise busy(self._path)
        self._number = latest + 1
        try:
            self._file(self._number).touch(exist_ok=False)
            self._renew()
        except (FileExistsError, StorageFault):
            raise busy(self._path) from None
        self._file(latest).unlink(missing_ok=True)

    def _is_held(self, number: int) -> bool:
        if (seen := self._read(number)) == _FREE:
            return False
        with suppress(ValueError, TypeError):
            if (holder := json.loads(seen))[0] == _machine():
                return _started(holder[1]) == holder[2]
        logging.getLogger("episweep").info(
            f"{self._path} is locked. Waiting up to {TERM:g} s for a sign of life from its holder."
        )
        end = time.monotonic() + TERM
        while time.monotonic() < end:
            time.sleep(TERM / _BEATS / 2)
            if (now := self._read(number)) != seen:
                return now != _FREE
        return False

    def _beat(self) -> None:
        while not self._over.wait(TERM / _BEATS):
            with suppress(OSError, StorageFault):  # the next write reports it
                self._renew()

    def _renew(self) -> None:
        with self._turn:
            sent, pid = time.time(), os.getpid()
            if self._latest() == self._number:
                holder = [_machine(), pid, _started(pid), sent]
                self._file(self._number).write_text(json.dumps(holder))
            if self._latest() != self._number:
                raise StorageFault(
                    f"Another command has taken over {self._path}, since this one could not renew "
                    f"its lock for {TERM:g} s. Once that has ended, run the same command again."
                )
            self._renewed = sent

    def _latest(self) -> int:
        return max((int(f.name) for f in self._folder.iterdir() if f.name.isdecimal()), default=0)

    def _file(self, number: int) -> Path:
        return self._folder / str(number)

    def _read(self, number: int) -> bytes:
        with suppress(FileNotFoundError):
            return self._file(number).read_bytes()
        return b"replaced"


def _machine() -> str:
    """Containers can share a host's name, but not see each other's processes."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _started(pid: int) -> int | None:
    """Tells a process from a later one with the same id, whatever the clock is set to."""
    with suppress(psutil.NoSuchProcess):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time())
    return None
