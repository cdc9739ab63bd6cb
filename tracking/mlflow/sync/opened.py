"""A cube as it was opened, cut into the parts that are read at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import chunk_selections
from episweep.tracking.cubes.cube import Cube
from episweep.tracking.mlflow.sync.points import Point, Reader

_BYTES_A_JOB = 2**24


@dataclass(frozen=True)
class Opened:
    stored: Cube
    dataset: xr.Dataset
    status: np.ndarray | None = None
    """That of the whole cube, if it is not to be read again."""

    @property
    def attrs(self) -> dict[Any, Any]:
        return self.dataset.attrs

    def points_in(self, reader: Reader, selection: dict[str, slice]) -> list[Point]:
        box = tuple(selection.values())
        status = self.stored.status(box) if self.status is None else self.status[box]
        part, corner = self.dataset[[*reader.varied]].isel(selection), [each.start for each in box]
        return list(reader.points(part, status, corner))

    def with_status(self) -> "Opened":
        """Read at once, which on S3 takes few requests, and held so that no analysis reads it."""
        held = self.dataset["status"].variable.copy(deep=False, data=self.stored.status())
        return Opened(self.stored, self.dataset.assign(status=held), held.values)

    def selections(self) -> Iterator[dict[str, slice]]:
        return chunk_selections(self.dataset, _BYTES_A_JOB)
