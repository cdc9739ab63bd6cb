"""A file system, which can rename a folder and lock a file."""

import asyncio
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock

from episweep.common.locks import has_flock
from episweep.errors import EpisweepError
from episweep.tracking.storage.backend import busy

# Seconds. Windows refuses to replace a file while a reader, or a virus scanner, has it open.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 1)
_leases: dict[str, Any] = {}


class Disk:
    def normalised(self, path: str) -> str:
        return str(Path(path).expanduser().resolve())

    def read(self, file: str) -> bytes | None:
        try:
            return Path(file).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, file: str, content: bytes) -> None:
        draft = Path(f"{file}.part")
        try:
            draft.write_bytes(content)
            _patiently(draft.replace, file)
        finally:
            draft.unlink(missing_ok=True)

    def forget(self, file: str) -> None:
        Path(file).unlink(missing_ok=True)

    def names_in(self, folder: str) -> list[str]:
        return [entry.name for entry in Path(folder).glob("*")]

    def files_in(self, folder: str) -> list[str]:
        """A link counts as a file, also one to a folder."""
        found = []
        for entry in os.scandir(folder):
            if entry.is_dir(follow_symlinks=False):
                found += [f"{entry.name}/{name}" for name in self.files_in(entry.path)]
            else:
                found.append(entry.name)
        return found

    def copy(self, source: str, target: str, names: Mapping[str, str]) -> None:
        for old, new in names.items():
            Path(target, new).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(Path(source, old), Path(target, new), follow_symlinks=False)

    def is_vacant(self, folder: str) -> bool:
        place = Path(folder)
        return not place.exists() or (place.is_dir() and not any(place.iterdir()))

    def promote(self, draft: str, path: str) -> None:
        _require_lease(path)
        if Path(path).exists():
            _remove(f"{path}.retired")
            _patiently(Path(path).rename, f"{path}.retired")
        _patiently(Path(draft).rename, path)

    def tidy(self, draft: str, path: str) -> None:
        _remove(draft)
        _remove(f"{path}.retired")

    @contextmanager
    def lock(self, path: str) -> Iterator[None]:
        real = Path(path).resolve()
        if Path(path).is_symlink() and not real.parent.is_dir():
            raise EpisweepError(
                f"{path} is a link to {real}, whose folder is missing. Mount its disk, or remove "
                "the link."
            )
        real.parent.mkdir(parents=True, exist_ok=True)
        with _flock(path, f"{real}.lock") if has_flock(Path(f"{real}.lock")) else _lease(str(real)):
            yield

    def store(self, path: str) -> Any:
        return _store_class()(path)  # a string would be read as a URL, and cut at a # or ?


@contextmanager
def _flock(path: str, file: str) -> Iterator[None]:
    """The system releases it when its holder dies."""
    lock = filelock.FileLock(file)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise busy(path) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(path: str) -> Iterator[None]:
    from episweep.tracking.storage.disk_lease import DiskLease

    with (lease := DiskLease(path)).held():
        _leases[path] = lease
        try:
            yield
        finally:
            del _leases[path]


def _require_lease(place: str | Path) -> None:
    if _leases and (lease := _leases.get(str(Path(place).resolve()).removesuffix(".next"))):
        lease.require()


@cache
def _store_class() -> type:
    from zarr.storage import LocalStore

    class PatientStore(LocalStore):
        async def set(self, key: str, value: Any) -> None:
            for pause in _PAUSES:
                _require_lease(self.root)
                with suppress(PermissionError):
                    return await super().set(key, value)
                await asyncio.sleep(pause)
            return await super().set(key, value)

        def __reduce__(self) -> tuple[Any, ...]:
            return _reopened, (str(self.root), self.read_only)

    return PatientStore


def _reopened(path: str, read_only: bool) -> Any:
    return _store_class()(path, read_only=read_only)


def _patiently(rename: Callable[[str], object], target: str) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            rename(target)
            return
        time.sleep(pause)
    rename(target)


def _remove(folder: str) -> None:
    if Path(folder).exists():
        shutil.rmtree(folder)


def user_lock(name: str) -> filelock.BaseFileLock:
    """A lock between this user's processes, which dies with its holder."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    return filelock.FileLock(Path(tempfile.gettempdir(), f"episweep-{user}-locks", name))
