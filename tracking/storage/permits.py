"""Lets other machines read a cube, and write into it for as long as the holder of its lock allows.

A writer first stages its files in its permit's folder, then checks that the permit is still there,
and then moves them into the cube. Revoking deletes the permit, and after it all that is staged. So
however long a writer was held up, it has nothing left to move once its permit is revoked.

Writing straight into the cube with If-None-Match would save a request for each file. But a late
writer could then put its chunk into any gap of a cube that has taken the first one's place.
"""

import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from episweep.tracking import storage
from episweep.tracking.storage.backend import INCOMING, PERMIT, StorageFault

_FIRST_PAUSE = 5.0  # seconds for which a node goes without a permit after a failure; it doubles


@dataclass(frozen=True)
class Sentinel:
    """A file by which another machine can tell that it sees this very storage, and not a copy."""

    file: str
    settings: str
    version: str | None

    @classmethod
    def at(cls, file: str) -> Self:
        backend = storage.backend_of(file)
        return cls(file, backend.settings(), backend.version(file))

    def is_visible(self) -> bool:
        """A machine that names another server sends no request."""
        try:
            backend = storage.backend_of(self.file)
            is_alike = self.version is not None and backend.follow(self.settings)
            return is_alike and backend.version(self.file, patiently=False) == self.version
        except Exception:
            return False


@dataclass(frozen=True)
class Permit:
    folder: str
    sentinel: Sentinel
    content: bytes = b""
    """Of the permit's own file. On S3, a mark with this content is copied from there."""

    def deliver(
        self, cube: str, files: Mapping[str, bytes], marks: Mapping[str, bytes] | None = None
    ) -> bool:
        """The marks follow once all the files have arrived. False if any may not have."""
        if not self.sentinel.is_visible():
            return False
        backend, marks = storage.backend_of(cube), marks or {}
        contents = {**files, **marks}
        if backend.moves_by_copying:
            contents = {**files, **{name: m for name, m in marks.items() if m != self.content}}
        staged = {name: f"{self.folder}/{uuid.uuid4().hex}" for name in contents}
        with suppress(Exception):
            backend.stage({staged[name]: content for name, content in contents.items()})
            if self.sentinel.is_visible():
                backend.move(cube, {name: staged[name] for name in files})
                backend.move(cube, {name: staged.get(name, self.sentinel.file) for name in marks})
                backend.discard_staged()
                return True
        return False


class Permits:
    """Those of one run, by node. Needs the lock of the cube at this path."""

    def __init__(self, path: str, usual_mark: bytes = b"") -> None:
        """The mark that most deliveries end with is each permit's content."""
        self._folder, self._content = f"{storage.normalised(path)}{INCOMING}", usual_mark
        self._valid: dict[str, Permit] = {}
        self._barred: dict[str, tuple[float, float]] = {}  # until when, and for how long

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, _: object) -> None:
        """Where the storage fails, the lock's next holder revokes them."""
        if (self._valid or self._barred) and not isinstance(error, StorageFault):
            with suppress(OSError, StorageFault):
                self._valid.clear()
                storage.revoke_permits(self._folder)

    def for_node(self, node: str) -> Permit | None:
        if node not in self._valid and time.monotonic() >= self._barred.get(node, (0, 0))[0]:
            folder = f"{self._folder}/{uuid.uuid4().hex}"
            storage.write_files(folder, {PERMIT: self._content})
            self._valid[node] = Permit(folder, Sentinel.at(f"{folder}/{PERMIT}"), self._content)
        return self._valid.get(node)

    def revoke(self, node: str) -> None:
        """Before anyone else writes what this node was to write."""
        if permit := self._valid.pop(node, None):
            self._barred.setdefault(node, (0, _FIRST_PAUSE / 2))
            storage.revoke_permits(permit.folder)

    def bar(self, failed: Permit) -> None:
        """A node that could not deliver sends its chunks for a while."""
        for node in [node for node, permit in self._valid.items() if permit == failed]:
            self.revoke(node)
            pause = 2 * self._barred[node][1]
            self._barred[node] = time.monotonic() + pause, pause
