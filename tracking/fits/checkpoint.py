"""Lets a long computation that was killed go on from where it was.

A posterior is deterministic: run again, it asks for the same evaluations in the same order. So it
is enough to record their results, by a digest of what was asked, and to replay them. The file has
a line of JSON for each part of an evaluation, below a line that says whose they are.
"""

import hashlib
import json
import time
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from episweep.tracking import storage
from episweep.tracking.cubes.layout import digest
from episweep.tracking.cubes.provenance import package_versions
from episweep.tracking.storage.backend import CHECKPOINT, StorageFault

Part = tuple[np.ndarray, dict[str, Any]]
"""Some rows of an evaluation, and their results: arrays, and whatever JSON can hold."""

FAULT = "fault"  # a result with this key is not recorded, since its cause may pass

_LARGEST = 64_000_000  # bytes; what does not fit is computed again
_SHORTEST_PAUSE, _SHARE = 2, 0.02  # seconds between saves, and the most of the time that they take


class Checkpoint:
    """Without a file, it records nothing."""

    def __init__(self, file: str = "", owner: str = "") -> None:
        self._file, self._owner = file, owner
        self._lines: dict[str, list[str]] = {}
        self._asked: list[str] = []
        self._size, self._due = 0, time.monotonic() + _SHORTEST_PAUSE

    def parts(
        self, request: Any, count: int, compute: Callable[[np.ndarray], Iterable[Part]]
    ) -> Iterator[Part]:
        """Of an evaluation with `count` rows: those recorded, then `compute` of the other rows.

        The repr of `request` must hold all that decides the results.
        """
        if not self._file:
            yield from compute(np.arange(count)) if count else ()
            return
        key = hashlib.blake2b(repr(request).encode(), digest_size=12).hexdigest()
        self._asked.append(key)
        missing, outer = np.ones(count, bool), len(self._asked)
        for line in self._lines.get(key, ()):
            _, rows, results = json.loads(line, object_hook=_decoded)
            missing[rows] = False
            yield rows, results
        for rows, results in compute(np.flatnonzero(missing)) if missing.any() else ():
            # The evaluations that led to this part, as in a backtest's refit, are no longer needed.
            while len(self._asked) > outer:
                self._size -= sum(map(len, self._lines.pop(self._asked.pop(), ())))
            if FAULT not in results:
                self._add(key, json.dumps([key, rows, results], default=_encoded))
            if time.monotonic() > self._due:
                self.save()
            yield rows, results

    def load(self) -> None:
        """A damaged line is skipped, and so is the whole file of other settings or other code."""
        content = (storage.read_bytes(self._file) or b"").decode(errors="replace")
        owner, *lines = content.split("\n")
        for line in lines if owner == self._owner else ():
            with suppress(ValueError, TypeError):
                key, _, _ = json.loads(line, object_hook=_decoded)
                self._add(key, line)

    def save(self) -> None:
        began = time.monotonic()
        if lines := [line for each in self._lines.values() for line in each]:
            storage.write_bytes(self._file, "\n".join([self._owner, *lines]).encode())
        self._due = began + max(_SHORTEST_PAUSE, (time.monotonic() - began) / _SHARE)

    def _add(self, key: str, line: str) -> None:
        if self._size + len(line) <= _LARGEST:
            self._lines.setdefault(key, []).append(line)
            self._size += len(line)


@contextmanager
def checkpoint_for(result: str, *settings: str) -> Iterator[Checkpoint]:
    """Beside the file `result`, which the block must store. Needs the lock."""
    checkpoint = Checkpoint(result + CHECKPOINT, digest(settings, package_versions()))
    checkpoint.load()
    try:
        yield checkpoint
    except BaseException:
        with suppress(OSError, StorageFault):  # the storage may be what failed
            checkpoint.save()
        raise
    storage.delete(result + CHECKPOINT)


def _encoded(array: np.ndarray) -> dict[str, Any]:
    return {"array": [array.dtype.str, array.shape, b64encode(array.tobytes()).decode()]}


def _decoded(table: dict[str, Any]) -> Any:
    if not isinstance(table.get("array"), list):
        return table
    dtype, shape, content = table["array"]
    return np.frombuffer(b64decode(content), dtype).reshape(shape)
