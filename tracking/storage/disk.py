"""A file system, which can rename a folder and lock a file."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from episweep.errors import EpisweepError
from episweep.tracking.storage.backend import busy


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
            draft.replace(file)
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
        if Path(path).exists():
            _remove(f"{path}.retired")
            Path(path).rename(f"{path}.retired")
        Path(draft).rename(path)

    def tidy(self, draft: str, path: str) -> None:
        _remove(draft)
        _remove(f"{path}.retired")

    @contextmanager
    def lock(self, path: str) -> Iterator[None]:
        """The system releases it when its holder dies."""
        real = Path(path).resolve()
        if Path(path).is_symlink() and not real.parent.is_dir():
            raise EpisweepError(
                f"{path} is a link to {real}, whose folder is missing. Mount its disk, or remove "
                "the link."
            )
        real.parent.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(f"{real}.lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise busy(path) from None
        try:
            yield
        finally:
            lock.release()

    def store(self, path: str) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(path)  # a string would be read as a URL, and cut at a # or ?


def _remove(folder: str) -> None:
    if Path(folder).exists():
        shutil.rmtree(folder)


def user_lock(name: str) -> filelock.BaseFileLock:
    """A lock between this user's processes, which dies with its holder."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    return filelock.FileLock(Path(tempfile.gettempdir(), f"episweep-{user}-locks", name))
