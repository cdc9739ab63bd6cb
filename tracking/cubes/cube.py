"""A stored cube: where it is, how it is laid out, and its chunks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.chunks import Chunks
from episweep.tracking.cubes.descriptions import described, keys_of, layout_in, sealed
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.storage.backend import SEAL, SPARE


class DamagedLayout(EpisweepError):
    """The arrays' descriptions or coordinates are unreadable, as opposed to some results."""


@dataclass(frozen=True)
class Cube:
    path: str
    layout: Layout

    @classmethod
    def create(cls, path: str, layout: Layout) -> Self:
        """Describe the arrays and write the coordinates. Chunks already there are left alone."""
        storage.write_files(path, described(layout))
        return cls(path, layout)

    @classmethod
    def open(cls, path: str, attrs: Mapping[str, Any]) -> Self:
        keys, newer = keys_of(attrs), storage.unsettled_growth(path)
        found = zip(keys, storage.read_files(path, keys), strict=True)
        files = {key: content for key, content in found if content is not None} | newer
        if not (layout := layout_in(files, attrs)):
            raise DamagedLayout(
                f"The coordinates or array descriptions of {path} are damaged. Running a "
                "definition with all of its axis values and replicas repairs them."
            )
        return cls(path, layout)

    @cached_property
    def chunks(self) -> Chunks:
        return Chunks.of(self.path, self.layout)

    def set_attributes(self, attrs: Mapping[str, Any]) -> None:
        files = sealed(attrs)
        for name in (SEAL, SPARE):
            storage.write_files(self.path, {name: files[name]})

    def status(self, box: tuple[slice, ...] = ()) -> np.ndarray:
        """Of the points in these slices of the first axes. Where it is damaged, it is pending."""
        shape = self.layout.shape
        box = (*box, *(slice(0, length) for length in shape[len(box) :]))
        found = np.full([cut.stop - cut.start for cut in box], Status.PENDING, np.int8)
        for region, status in self.chunks.statuses(self.layout.regions_in(box)):
            pairs = list(zip(region, box, strict=True))
            shared = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs]
            there, here = (
                tuple(slice(i - c.start, j - c.start) for (i, j), c in zip(shared, o, strict=True))
                for o in (region, box)
            )
            if status is not None:
                found[here] = status[there]
        return found

    def holds_results(self) -> bool:
        """True also where damage leaves it open."""
        statuses = self.chunks.statuses(self.layout.regions())
        return any(status is None or Status.DONE in status for _, status in statuses)
