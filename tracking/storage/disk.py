"""Storage on a file system, which can rename a folder."""

import asyncio
import errno
import io
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from episweep.common.locks import has_flock
from episweep.errors import EpisweepError
from episweep.tracking.storage.backend import busy
from episweep.tracking.storage.leases import Lease

# Seconds. Windows refuses to replace a file while a reader, or a virus scanner, has it open.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 1)
_leases: dict[str, Lease] = {}  # those that this process holds, by their cubes' paths


class Disk:
    """`S3` has the same methods. Both report a file missing only if it is known to be."""

    moves_by_copying = False

    def normalised(self, path: str) -> str:
        return str(Path(path).expanduser().resolve())

    def read(self, files: list[str]) -> list[bytes | None]:
        return list(map(_read_file, files))

    def read_alike(self, files: list[str]) -> list[bytes | None]:
        """As `read`, for files of which many have the same content or are missing."""
        return self.read(files)

    def write(self, folder: str, files: Mapping[str, bytes]) -> None:
        leases = _leases_over(folder)
        for name, content in files.items():
            for lease in leases:
                lease.require()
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
        """A text, free of secrets, that tells another machine which server this one asks."""
        return ""

    def follow(self, settings: str) -> bool:
        """Ask that server from now on. False if this machine should not."""
        return not settings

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

    def discard_staged(self) -> None:
        """Delete what is left of the files that this object has staged and moved."""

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
        for lease in _leases_over(path):
            lease.require()
        if Path(path).exists():
            self.remove(f"{path}.retired")
            _retry_rename(Path(path).rename, f"{path}.retired")
        _retry_rename(Path(draft).rename, path)

    def tidy(self, draft: str, path: str) -> None:
        """Delete an unsealed draft, and what `promote` left behind."""
        self.remove(draft)
        self.remove(f"{path}.retired")

    @contextmanager
    def lock(self, path: str) -> Iterator[None]:
        real = Path(path).resolve()
        if Path(path).is_symlink() and not real.parent.is_dir():
            raise EpisweepError(
                f"{path} is a link to {real}, whose folder is missing. Mount its disk, or remove "
                "the link."
            )
        real.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as held:
            try:
                if with_flock := has_flock(real.parent):
                    held.enter_context(filelock.FileLock(f"{real}.lock").acquire(blocking=False))
                lease = Lease(real, with_flock)  # in any case: another node may not see the flock
                held.enter_context(lease.acquire(timeout=0))
            except filelock.Timeout:
                raise busy(path) from None
            _leases[str(real)] = lease
            held.callback(_leases.pop, str(real))
            yield

    def store(self, path: str) -> Any:
        from episweep.tracking.storage.store import ZarrStore

        return ZarrStore(path, _read_for_zarr)


def user_lock(name: str) -> Lease:
    """A lock between this user's processes."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    return Lease(Path(tempfile.gettempdir(), f"episweep-{user}-locks", name))


def _read_file(file: str) -> bytes | None:
    try:
        with io.FileIO(file) as stream:  # a Path would take as long again
            return stream.readall()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


async def _read_for_zarr(file: str) -> bytes | None:
    return await asyncio.to_thread(_read_file, file)


def _leases_over(place: str) -> list[Lease]:
    """A cube's lease also covers the folders that are named after it."""
    real = f"{Path(place).resolve()}{os.sep}"
    held = list(_leases.items())
    return [lease for path, lease in held if real.startswith((f"{path}{os.sep}", f"{path}."))]


def _retry_rename(rename: Callable[[str], object], target: str) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            rename(target)
            return
        time.sleep(pause)
    rename(target)
