"""Storage on a file system, which can rename a folder and lock a file."""

import errno
import json
import os
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from episweep.common.locks import has_flock
from episweep.errors import EpisweepError
from episweep.tracking.storage.backend import StorageFault, announce_wait, busy, lock_lost

# Seconds. Windows refuses to replace a file while a reader, or a virus scanner, has it open.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 1)
TERM = 30.0  # seconds after which a lease that was not renewed may be taken over
_RENEWALS = 15  # in a term
_FREE = b"free"
_leases: dict[str, "DiskLease"] = {}  # those that this process holds, by their cubes' paths


class Disk:
    """`S3` has the same methods. Both report a file missing only if it is known to be."""

    def normalised(self, path: str) -> str:
        return str(Path(path).expanduser().resolve())

    def read(self, files: list[str]) -> list[bytes | None]:
        return list(map(_read_file, files))

    def write(self, folder: str, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            _require_lease(folder)
            draft = Path(f"{folder}/{name}.part")
            try:
                try:
                    draft.write_bytes(content)
                except FileNotFoundError:
                    draft.parent.mkdir(parents=True, exist_ok=True)
                    draft.write_bytes(content)
                _retry_rename(draft.replace, f"{folder}/{name}")
            except BaseException:
                with suppress(OSError):
                    draft.unlink()
                raise

    def delete(self, file: str) -> None:
        Path(file).unlink(missing_ok=True)

    def names_in(self, folder: str) -> list[str]:
        return [entry.name for entry in Path(folder).glob("*")]

    def files_in(self, folder: str) -> list[str]:
        """At any depth, as paths within the folder. A link, also to a folder, counts as a file."""
        found = []
        for entry in os.scandir(folder):
            if entry.is_dir(follow_symlinks=False):
                found += [f"{entry.name}/{name}" for name in self.files_in(entry.path)]
            else:
                found.append(entry.name)
        return found

    def copy(self, source: str, target: str, names: Mapping[str, str]) -> None:
        """`names` maps the files' names in the one folder to those in the other."""
        for old, new in names.items():
            Path(target, new).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(Path(source, old), Path(target, new), follow_symlinks=False)

    def settings(self) -> str:
        """A text, free of secrets, that is equal on machines that would ask the same server."""
        return ""

    def version(self, file: str, patiently: bool = True) -> str | None:
        """A text that tells a file from a copy of it, which cannot preserve its ctime."""
        try:
            with Path(file).open("rb", buffering=0) as stream:  # which makes NFS ask its server
                found = os.fstat(stream.fileno())
        except FileNotFoundError:
            return None
        return f"{found.st_ctime_ns} {found.st_size}"

    def stage(self, files: Mapping[str, bytes]) -> None:
        """Write files without the lock, in one attempt."""
        for file, content in files.items():
            Path(file).write_bytes(content)
            if Path(file).stat().st_uid != Path(file).parent.stat().st_uid:
                raise PermissionError("the cube's owner could not replace another user's files")

    def move(self, folder: str, staged: Mapping[str, str]) -> None:
        """Move each staged file that still exists to its name in the folder, in one attempt."""
        for name, file in staged.items():
            if not (target := Path(folder, name)).parent.is_dir() and Path(file).exists():
                for parent in reversed(Path(name).parents[:-2]):  # not those of a deleted cube
                    Path(folder, parent).mkdir(exist_ok=True)
            _retry_rename(Path(file).replace, str(target))

    def remove(self, folder: str) -> None:
        """Actors may be adding and moving files meanwhile."""

        def ignore_races(_: Any, __: Any, fault: Any) -> None:
            if fault[1].errno not in (errno.ENOENT, errno.ENOTEMPTY):
                raise fault[1]

        shutil.rmtree(folder, onerror=ignore_races)

    def is_vacant(self, folder: str) -> bool:
        place = Path(folder)
        return not place.exists() or (place.is_dir() and not any(place.iterdir()))

    def promote(self, draft: str, path: str) -> None:
        """Put a sealed draft at the path. The draft stays sealed until the path is whole."""
        _require_lease(path)
        if Path(path).exists():
            self.remove(f"{path}.retired")
            _retry_rename(Path(path).rename, f"{path}.retired")
        _retry_rename(Path(draft).rename, path)

    def tidy(self, draft: str, path: str) -> None:
        """Delete an unsealed draft, and what `promote` left behind."""
        self.remove(draft)
        self.remove(f"{path}.retired")

    def lock(self, path: str) -> AbstractContextManager[Any]:
        real = Path(path).resolve()
        if Path(path).is_symlink() and not real.parent.is_dir():
            raise EpisweepError(
                f"{path} is a link to {real}, whose folder is missing. Mount its disk, or remove "
                "the link."
            )
        real.parent.mkdir(parents=True, exist_ok=True)
        if not has_flock(Path(f"{real}.lock")):
            return DiskLease(str(real)).held()
        try:  # the system releases this lock when its holder dies
            return filelock.FileLock(f"{real}.lock").acquire(blocking=False)
        except filelock.Timeout:
            raise busy(path) from None

    def store(self, path: str) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(path, read_only=True)  # a string would be cut at a # or ?, as a URL


def _read_file(file: str) -> bytes | None:
    try:
        with Path(file).open("rb", buffering=0) as stream:
            return stream.read()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def _require_lease(place: str) -> None:
    """A cube's lease also covers the folders that are named after it."""
    for path, lease in list(_leases.items()):
        if f"{Path(place).resolve()}/".startswith((f"{path}/", f"{path}.")):
            lease.require()


def _retry_rename(rename: Callable[[str], object], target: str) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            rename(target)
            return
        time.sleep(pause)
    rename(target)


def user_lock(name: str) -> filelock.BaseFileLock:
    """A lock between this user's processes, which dies with its holder."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    return filelock.FileLock(Path(tempfile.gettempdir(), f"episweep-{user}-locks", name))


class DiskLease:
    """The lock of a cube on a mount without flock: a file that its holder keeps rewriting.

    Holders number their files. Creating the next number takes the lock, so only one can succeed.
    Whoever sees the latest file unchanged for a whole term may try. No two clocks need agree.
    """

    def __init__(self, path: str) -> None:
        self._path, self._folder = path, Path(f"{path}.lease")
        self._number, self._renewed = 0, 0.0
        self._ended, self._mutex = threading.Event(), threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        self._take()
        (renewer := threading.Thread(target=self._keep_renewing, daemon=True)).start()
        _leases[self._path] = self
        try:
            yield
        finally:
            del _leases[self._path]
            self._ended.set()
            renewer.join()
            with suppress(OSError):
                if self._latest() == self._number:
                    self._file(self._number).write_bytes(_FREE)

    def require(self) -> None:
        """Call before a write: a holder that was suspended for a term may have been replaced."""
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
        announce_wait(self._path, TERM)
        end = time.monotonic() + TERM
        while time.monotonic() < end:
            time.sleep(TERM / _RENEWALS / 2)
            if (now := self._read(number)) != seen:
                return now != _FREE
        return False

    def _keep_renewing(self) -> None:
        while not self._ended.wait(TERM / _RENEWALS):
            with suppress(OSError, StorageFault):  # the next write reports it
                self._renew()

    def _renew(self) -> None:
        with self._mutex:
            sent, pid = time.time(), os.getpid()
            if self._latest() == self._number:
                holder = [_machine(), pid, _started(pid), sent]
                self._file(self._number).write_text(json.dumps(holder))
            if self._latest() != self._number:
                raise lock_lost(self._path, TERM)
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
    """The host and its PID namespace, since containers can share a host's name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _started(pid: int) -> int | None:
    """A process's start in seconds since boot, which tells it from a later one with its id."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time())
    return None
