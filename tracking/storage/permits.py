"""Lets other machines read a cube, and write into it for as long as the holder of its lock allows.

A writer first stages its files in its permit's folder, then checks that the permit is still there,
and then moves them into the cube. Revoking deletes the permit, and after it all that is staged. So
however long a writer was held up, it has nothing left to move once its permit is revoked.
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

    def deliver(self, cube: str, files: Mapping[str, bytes]) -> bool:
        """False if any file may not have arrived."""
        if not self.sentinel.is_visible():
            return False
        backend = storage.backend_of(cube)
        staged = {name: f"{self.folder}/{uuid.uuid4().hex}" for name in files}
        with suppress(Exception):
            backend.stage({staged[name]: content for name, content in files.items()})
            if self.sentinel.is_visible():
                backend.move(cube, staged)
                return True
        return False


class Permits:
    """Those of one run, by node. Needs the lock of the cube at this path."""

    def __init__(self, path: str) -> None:
        self._folder = f"{storage.normalised(path)}{INCOMING}"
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
            storage.write_files(folder, {PERMIT: folder.encode()})
            self._valid[node] = Permit(folder, Sentinel.at(f"{folder}/{PERMIT}"))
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
