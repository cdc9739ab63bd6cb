"""Where a cube lives: its lock, and the swap that replaces it whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from episweep.errors import EpisweepError
from episweep.tracking.provenance import FORMAT_VERSION


def normalised(path: str | os.PathLike[str]) -> str:
    """A path that still holds after the working directory changes."""
    return str(Path(path).expanduser().resolve())


def stored_attributes(path: str) -> dict[str, Any] | None:
    """The attributes of the cube at the path, or None if there is no whole cube."""
    try:
        attrs = json.loads(Path(path, "zarr.json").read_bytes())["attributes"]
        version = attrs["format_version"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise EpisweepError(
            f"{path} has format version {version}, and this episweep reads up to "
            f"{FORMAT_VERSION}. Upgrade episweep."
        )
    return attrs


def draft_of(path: str) -> str:
    """Where the next form of a cube is built. Its attributes are written last and seal it."""
    return f"{path}.next"


def current_place(path: str) -> str:
    """Where to read the cube: a sealed draft counts even if a crash cut its swap short."""
    return draft_of(path) if stored_attributes(draft_of(path)) else path


def settle_draft(path: str) -> None:
    """Put a sealed draft in the cube's place, or drop an unsealed one. Needs the lock."""
    draft, retired = Path(draft_of(path)), Path(f"{path}.retired")
    if stored_attributes(str(draft)):
        if Path(path).exists():
            _remove(retired)
            Path(path).rename(retired)
        draft.rename(path)
    _remove(draft)
    _remove(retired)


def cubes_at(place: str) -> list[str]:
    """The cube at this place, or else the cubes in this folder."""
    if stored_attributes(current_place(normalised(place))):
        return [place]
    found = Path(place).expanduser().glob("*.zarr*")
    cubes = sorted(
        {
            str(p).removesuffix(".next")
            for p in found
            if p.suffix in (".zarr", ".next") and stored_attributes(str(p))
        }
    )
    if not cubes:
        raise EpisweepError(f"There is no cube at {place}. Name a cube, or its folder with --out.")
    return cubes


def is_vacant(path: str) -> bool:
    place = Path(path)
    return not place.exists() or (place.is_dir() and not any(place.iterdir()))


def exists(path: str) -> bool:
    return Path(path).exists()


def discard(path: str) -> None:
    """Delete a cube that can be derived again. Needs the lock."""
    settle_draft(path)
    Path(path).rename(f"{path}.retired")
    settle_draft(path)


def read_bytes(file: str) -> bytes:
    return Path(file).read_bytes()


def write_bytes(file: str, content: bytes) -> None:
    """Whole or not at all."""
    draft = Path(f"{file}.part")
    draft.write_bytes(content)
    draft.replace(file)


def forget(file: str) -> None:
    Path(file).unlink(missing_ok=True)


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Be the cube's only writer. The system releases the lock when its holder dies."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(f"{path}.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise EpisweepError(
            f"Another command is writing to {path}. Wait for it to end, or choose another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def storage_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EpisweepError(
            f"Cannot write {path}: {error.strerror or error}. What was finished is kept: "
            "mend the cause and run the same command again."
        ) from error


def _remove(folder: Path) -> None:
    if folder.exists():
        shutil.rmtree(folder)
