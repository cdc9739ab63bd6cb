"""What an actor does with a region that it has computed whole: compress it, and try to store it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep.analysis.indexing.status import Status
from episweep.tracking.cubes.chunks import Block, Chunks, Files
from episweep.tracking.cubes.layout import Region
from episweep.tracking.storage.permits import Permit


@dataclass(frozen=True)
class Packed:
    status: np.ndarray
    files: Files
    """Those that are still to be written."""
    failed_permit: Permit | None = None


@dataclass(frozen=True)
class Packing:
    chunks: Chunks
    region: Region
    status: np.ndarray
    cells: np.ndarray
    earlier: Files
    """The region's stored chunks, if it has finished replicas."""
    permit: Permit | None

    def __call__(self, outputs: Mapping[str, np.ndarray], failed: np.ndarray) -> Packed:
        block = self._block(outputs, failed)
        files = self.chunks.packed(block) if Status.DONE in block.status else {}
        # Replicas that were found damaged must first lose their marks, which only the driver sets.
        is_sound = (block.status[self.status == Status.DONE] == Status.DONE).all()
        permit = self.permit if files and is_sound else None
        if permit and permit.deliver(self.chunks.path, files):
            return Packed(block.status, {})
        return Packed(block.status, files, permit)

    def _block(self, outputs: Mapping[str, np.ndarray], failed: np.ndarray) -> Block:
        if len(self.cells) < self.status.size or failed.any():
            block = self.chunks.unpacked(self.region, self.status, self.earlier)
            block.enter(self.cells, outputs, failed)
            return block
        shaped = {
            name: outputs[name].astype(dtype, copy=False).reshape(*self.status.shape, *inner)
            for name, (inner, dtype) in self.chunks.outputs.items()
        }
        return Block(self.region, np.full(self.status.shape, Status.DONE, np.int8), shaped)
