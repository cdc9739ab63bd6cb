"""A lock that needs nothing of a file system but to create a file exclusively.

The system's own locks fail on some mounts, hold only within one node on others, and can work on
one node while they fail on the next.
"""

import json
import math
import os
import random
import socket
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from filelock import Timeout

from episweep.tracking.storage.backend import StorageFault, announce_wait, lock_lost

TERM = 30.0  # seconds after which a lease that was not renewed may be taken over
_RENEWALS = 15  # in a term
_FREE = b"free"
_JITTER = random.SystemRandom()

Records = dict[int, bytes]
"""The files of a lease's folder, by their numbers."""


class Lease:
    """A file in the folder PATH.lease, which its holder keeps rewriting.

    Holders number their files. Creating the next number takes the lease, so only one can succeed.
    Whoever sees the folder unchanged for a whole term may try. No two clocks need agree.
    """

    def __init__(self, path: str | Path, with_flock: bool = False) -> None:
        """`with_flock` says that the caller holds the system's lock for this path too."""
        self._path, self._folder = str(path), Path(f"{path}.lease")
        self._with_flock, self._token = with_flock, uuid.uuid4().hex
        self._number, self._renewed = 0, 0.0
        self._mutex = threading.RLock()

    def acquire(self, timeout: float = math.inf) -> ExitStack:
        """Held until the result is closed. Raises Timeout if a holder is alive after that time."""
        self._wait_and_take(time.monotonic() + timeout)
        held, ended = ExitStack(), threading.Event()
        held.callback(self._release)
        held.callback(ended.set)
        threading.Thread(target=self._keep_renewing, args=[ended], daemon=True).start()
        return held

    def require(self) -> None:
        """Call before a write: a holder that was suspended for a term may have been replaced."""
        if abs(time.time() - self._renewed) > TERM / 3:
            self._renew()

    def _wait_and_take(self, deadline: float) -> None:
        seen, since, pause, has_announced = self._records(), time.monotonic(), 0.002, False
        has_changed = False
        while True:
            alive = {self._is_alive(record) for record in seen.values()}
            if alive <= {False} or (True not in alive and time.monotonic() > since + TERM):
                if self._take(seen):
                    return
            elif time.monotonic() >= deadline:
                if has_changed or True in alive:
                    raise Timeout(self._path)
                if not has_announced:
                    announce_wait(self._path, TERM)
                    has_announced = True
            time.sleep(_JITTER.uniform(0, pause := min(2 * pause, 0.1)))
            if has_changed := (now := self._records()) != seen:
                seen, since = now, time.monotonic()

    def _is_alive(self, record: bytes) -> bool | None:
        """Whether its holder is. None if this machine cannot tell."""
        if record.startswith(_FREE):
            return False
        with suppress(ValueError, TypeError):
            machine, pid, started, with_flock, *_ = json.loads(record)
            if machine == _machine():
                return not (with_flock and self._with_flock) and _started(pid) == started
        return None

    def _take(self, seen: Records) -> bool:
        """False if another has come since the folder was seen."""
        self._number = max(seen, default=0) + 1
        self._folder.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._folder.mkdir(exist_ok=True)
            self._file.touch(exist_ok=False)
        except (FileExistsError, FileNotFoundError):
            return False
        with ExitStack() as undo:
            undo.callback(self._remove)
            self._write(self._record())
            others = self._records()
            if not others.pop(self._number, None) or not others.items() <= seen.items():
                return False
            for number in others:
                (self._folder / str(number)).unlink(missing_ok=True)
            undo.pop_all()
        self._renewed = time.time()
        return True

    def _keep_renewing(self, ended: threading.Event) -> None:
        while not ended.wait(TERM / _RENEWALS):
            with suppress(OSError, StorageFault):  # the next write reports it
                self._renew()

    def _renew(self) -> None:
        with self._mutex:
            sent = time.time()
            if self._is_ours():
                self._write(self._record())
            if not self._is_ours():
                raise lock_lost(self._path, TERM)
            self._renewed = sent

    def _release(self) -> None:
        with self._mutex, suppress(OSError):
            if self._token.encode() in self._file.read_bytes():
                self._write(_FREE)  # Windows cannot delete a file that a rival is reading
                self._remove()

    def _is_ours(self) -> bool:
        records = self._records()
        is_latest = max(records, default=0) == self._number
        return is_latest and self._token.encode() in records[self._number]

    def _record(self) -> bytes:
        pid, beat = os.getpid(), uuid.uuid4().hex
        holder = [_machine(), pid, _started(pid), self._with_flock, self._token, beat]
        return json.dumps(holder).encode()

    def _write(self, content: bytes) -> None:
        with self._file.open("r+b") as stream:  # in place, which a full disk allows
            stream.write(content)

    def _remove(self) -> None:
        with suppress(OSError):
            self._file.unlink()
            self._folder.rmdir()

    def _records(self) -> Records:
        found = {}
        with suppress(FileNotFoundError):
            for file in self._folder.iterdir():
                if file.name.isdecimal():
                    found[int(file.name)] = _read(file)
        return found

    @property
    def _file(self) -> Path:
        return self._folder / str(self._number)


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError:  # it has just been deleted, which NFS and Windows report in their own ways
        return b""


@cache
def _machine() -> str:
    """The host, its boot and its PID namespace, since nodes and containers can share a name."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _started(pid: int) -> int | None:
    """A process's start in seconds since boot, which tells it from a later one with its id."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time())
    return None
