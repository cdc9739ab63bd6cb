"""Gives safe access to the places where results are kept: disk, S3 or a database."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from episweep.common.extras import require
from episweep.errors import EpisweepError
from episweep.tracking.storage.backend import FORMAT_VERSION, SEAL, SPARE, Backend, StorageFault
from episweep.tracking.storage.disk import Disk

Place = str | os.PathLike[str]


def is_remote(path: Place) -> bool:
    # One slash is enough, since pathlib drops the second. One letter is a Windows drive.
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(path)))


def normalised(path: Place) -> str:
    """A path that still holds after the working directory changes. It holds no secret."""
    return _backend(os.fspath(path)).normalised(os.fspath(path))


def local_folder(out: Place) -> str:
    """Where the SQLite files of a results folder lie: they cannot be on S3."""
    return normalised("results" if is_remote(out) else out)


def stored_attributes(path: str) -> dict[str, Any] | None:
    """The attributes of the cube at the path, or None if there is no whole cube."""
    content = read_bytes(f"{path}/{SEAL}")
    try:
        attrs = json.loads(content or b"")["attributes"]
        if "format_version" not in attrs:
            attrs |= json.loads(read_bytes(f"{path}/{SPARE}") or b"{}")
        version = attrs["format_version"]
    except (ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise EpisweepError(
            f"{path} has format version {version}, and this episweep reads up to "
            f"{FORMAT_VERSION}. Upgrade episweep."
        )
    return attrs


def draft_of(path: str) -> str:
    """Where the next form of a cube is built. Its attributes are written last and seal it."""
    return f"{normalised(path)}.next"  # beside the cube itself, if the path is a link to it


def current_place(path: str) -> str:
    """Where to read the cube: a sealed draft counts even if a crash cut its swap short."""
    return draft_of(path) if stored_attributes(draft_of(path)) else path


def settle_draft(path: str) -> None:
    """Put a sealed draft in the cube's place, or drop an unsealed one. Needs the lock."""
    path = normalised(path)
    if stored_attributes(draft_of(path)):
        _backend(path).promote(draft_of(path), path)
    _backend(path).tidy(draft_of(path), path)


def cubes_at(place: str) -> list[str]:
    """The cube at this place, or else the cubes in this folder."""
    folder = normalised(place)
    if stored_attributes(current_place(folder)):
        return [place]
    names = {
        name.removesuffix(".next")
        for name in _backend(folder).names_in(folder)
        if name.endswith((".zarr", ".zarr.next"))
        and stored_attributes(current_place(f"{folder}/{name}"))
    }
    if not names:
        raise EpisweepError(f"There is no cube at {place}. Name a cube, or its folder with --out.")
    return [f"{place.rstrip('/')}/{name}" for name in sorted(names)]


def is_vacant(path: str) -> bool:
    return _backend(path).is_vacant(path)


def files_in(folder: str) -> list[str]:
    """At any depth, as paths within the folder."""
    return _backend(folder).files_in(folder)


def copy_files(source: str, target: str, names: Mapping[str, str]) -> None:
    """Each named file of one folder, to its name in another. Needs the lock."""
    _backend(source).copy(source, target, names)


def read_bytes(file: str) -> bytes | None:
    """None if there is no such file."""
    try:
        return _backend(file).read(file)
    except OSError as error:
        raise StorageFault.of(f"read {file}", error.strerror or error) from error


def write_bytes(file: str, content: bytes) -> None:
    """Whole or not at all. Needs the lock."""
    _backend(file).write(normalised(file), content)


def forget(file: str) -> None:
    _backend(file).forget(file)


def zarr_store(path: str) -> Any:
    return _backend(path).store(path)


def locked(path: str) -> AbstractContextManager[None]:
    """Be the cube's only writer. The lock of a dead holder does not count."""
    return _backend(path).lock(path)


@contextmanager
def storage_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageFault.of(f"write {path}", error.strerror or error) from error


def _backend(path: str) -> Backend:
    if not is_remote(path):
        return Disk()
    if not path.startswith("s3://"):
        raise EpisweepError(
            f"Results cannot be kept at {path.partition(':')[0]}:/…. "
            "Give a folder, or s3://BUCKET/FOLDER as a string."
        )
    require("s3fs", "s3", "Keeping results on S3")
    from episweep.tracking.storage.s3 import S3

    return S3()
