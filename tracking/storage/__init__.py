"""Reads, writes and locks results on disk or S3, so that a crash never leaves half a cube."""

import base64
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from episweep.errors import EpisweepError, require
from episweep.tracking.storage import backend
from episweep.tracking.storage.backend import DRAFT, GROWTH_JOURNAL, ZARR_JSON, Denied
from episweep.tracking.storage.disk import Disk

if TYPE_CHECKING:
    from episweep.tracking.storage.s3 import S3

Place = str | os.PathLike[str]


def is_remote(path: Place) -> bool:
    # One slash is enough, since pathlib drops the second. One letter is a Windows drive.
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(path)))


def is_cube(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).rstrip("/").endswith(".zarr")


def normalised(path: Place) -> str:
    """The path in a form that does not depend on the working directory, and holds no secret."""
    return backend_of(os.fspath(path)).normalised(os.fspath(path))


def local_folder(out: Place) -> str:
    """Where the SQLite files of a results folder lie: they cannot be on S3."""
    return normalised("results" if is_remote(out) else out)


def stored_attributes(path: str) -> dict[str, Any] | None:
    """The attributes of the cube at the path, or None if there is no whole cube."""
    content = unfinished_growth(path).get(ZARR_JSON) or read_bytes(f"{path}/{ZARR_JSON}")
    try:
        attrs = json.loads(content or b"")["attributes"]
        if "format_version" not in attrs:
            attrs |= json.loads(read_bytes(f"{path}/{backend.ATTRIBUTES_COPY}") or b"{}")
        version = attrs["format_version"]
    except (ValueError, KeyError, TypeError):
        return None
    if version > backend.FORMAT_VERSION:
        raise EpisweepError(
            f"{path} has format version {version}, and this episweep reads up to "
            f"{backend.FORMAT_VERSION}. Upgrade episweep."
        )
    return attrs


def draft_of(path: str) -> str:
    """Where the next form of a cube is built. Its attributes are written last and seal it."""
    return f"{normalised(path)}{DRAFT}"  # beside the cube itself, if the path is a link to it


def current_place(path: str) -> str:
    """Where to read the cube: a sealed draft counts even if a crash cut its swap short."""
    with suppress(Denied):  # as for any missing file, to a reader who may not list
        if stored_attributes(draft_of(path)):
            return draft_of(path)
    return path


def grow(path: str, files: Mapping[str, bytes]) -> None:
    """Replace these files of a cube atomically: once the journal is written, readers use it."""
    journal = {name: base64.b64encode(content).decode() for name, content in files.items()}
    write_files(path, {GROWTH_JOURNAL: json.dumps(journal).encode()})
    _finish_growth(path, files)


def unfinished_growth(path: str) -> dict[str, bytes]:
    """The files of a growth that is under way, or that a crash has cut short."""
    try:
        journal = json.loads(read_bytes(f"{path}/{GROWTH_JOURNAL}") or b"{}")
        return {name: base64.b64decode(content) for name, content in journal.items()}
    except (ValueError, TypeError, AttributeError):  # a power cut came before it was whole
        return {}
    except Denied:  # as for any missing file, to a reader who may not list
        return {}


def _finish_growth(path: str, files: Mapping[str, bytes]) -> None:
    write_files(path, {name: content for name, content in files.items() if name != ZARR_JSON})
    write_files(path, {ZARR_JSON: files[ZARR_JSON]})
    delete(f"{path}/{GROWTH_JOURNAL}")


def settle_draft(path: str) -> None:
    """Put a sealed draft in the cube's place, or drop an unsealed one. Needs the lock.

    A growth in place that was cut short is finished too.
    """
    path = normalised(path)
    if files := unfinished_growth(path):
        _finish_growth(path, files)
    if stored_attributes(draft_of(path)):
        backend_of(path).promote(draft_of(path), path)
    backend_of(path).tidy(draft_of(path), path)


def replace_cube(path: str, source: str) -> None:
    """Move the whole cube at `source` into the place of the one at `path`. Needs the lock."""
    backend_of(path).promote(normalised(source), draft_of(path))
    remove(source)
    settle_draft(path)


def remove(folder: str) -> None:
    """Delete a folder and all in it. Needs the lock."""
    backend_of(folder).remove(normalised(folder))


def revoke_permits(folder: str) -> None:
    """Delete the permits in this folder first, and then the files staged under them."""
    with suppress(FileNotFoundError):
        names = backend_of(folder).files_in(folder)
        for name in names:
            if name.rpartition("/")[2] == backend.PERMIT:
                delete(f"{folder}/{name}")
        if names or not is_remote(folder):
            remove(folder)


def cubes_at(place: str) -> list[str]:
    """The cube at this place, or else the cubes in this folder."""
    folder = normalised(place)
    if stored_attributes(current_place(folder)):
        return [place]
    names = {
        name.removesuffix(DRAFT)
        for name in backend_of(folder).names_in(folder)
        if name.endswith((".zarr", f".zarr{DRAFT}"))
        and stored_attributes(current_place(f"{folder}/{name}"))
    }
    if not names:
        raise EpisweepError(f"There is no cube at {place}. Name a cube, or its folder with --out.")
    return [f"{place.rstrip('/')}/{name}" for name in sorted(names)]


def read_bytes(file: str) -> bytes | None:
    """None if there is no such file."""
    with storage_errors(file, "read"):
        return backend_of(file).read([file])[0]


def read_files(folder: str, names: Sequence[str], are_alike: bool = False) -> dict[str, bytes]:
    """Those of the files that exist, by their names. Remote files are read concurrently.

    If many `are_alike` or missing, S3 needs far fewer requests than there are files.
    """
    place = backend_of(folder)
    with storage_errors(folder, "read"):
        found = (place.read_alike if are_alike else place.read)([f"{folder}/{n}" for n in names])
    return {name: each for name, each in zip(names, found, strict=True) if each is not None}


def write_bytes(file: str, content: bytes) -> None:
    """Write a file whole or not at all. Needs the lock."""
    folder, name = os.path.split(normalised(file))
    write_files(folder, {name: content})


def write_files(folder: str, files: Mapping[str, bytes]) -> None:
    """Write the files in any order, each whole or not at all. Needs the lock."""
    backend_of(folder).write(folder, files)


def delete(file: str) -> None:
    backend_of(file).delete(file)


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Be the cube's only writer. The lock of a dead holder does not count, nor do its permits."""
    with backend_of(path).lock(path):
        revoke_permits(f"{normalised(path)}{backend.INCOMING}")
        yield


@contextmanager
def storage_errors(path: str, action: str = "write") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise backend.StorageFault.of(f"{action} {path}", error.strerror or error) from error


def backend_of(path: str) -> "Disk | S3":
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
