"""How long a cube's points took to compute, in a file beside the cube.

Times differ from run to run, and the cube must not. Losing this file loses no result.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from episweep.tracking import storage

Timing = tuple[dict[str, Any], int, float, bool]
"""A point's values, a number of its replicas, their seconds, and whether the model was loaded."""


class Timings:
    """A line of JSON for each few batches."""

    def __init__(self, cube_path: str, identity: str) -> None:
        folder, _, name = storage.normalised(cube_path).rpartition("/")
        self._file = Path(storage.local_folder(folder), name).with_suffix(".timings.jsonl")
        self._identity, self._read = identity, 0

    def forget(self) -> None:
        with suppress(OSError):
            self._file.unlink()

    def add(self, timings: Iterable[Timing]) -> None:
        with suppress(OSError), self._file.open("ab") as stream:
            stream.write(f"{json.dumps([self._identity, list(timings)])}\n".encode())

    def new(self) -> Iterator[Timing]:
        """The timings that were added since the last call."""
        with suppress(OSError), self._file.open("rb") as stream:
            stream.seek(self._read)
            for line in filter(lambda line: line.endswith(b"\n"), stream):
                self._read += len(line)
                with suppress(ValueError, TypeError):  # a line that a crash cut short
                    identity, timings = json.loads(line)
                    yield from timings if identity == self._identity else ()
