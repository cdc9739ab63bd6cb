"""Points that are the same experiment: one is computed, and the others get copies of it."""

import numpy as np

from episweep.tracking.cubes.chunks import Block, Chunks
from episweep.tracking.cubes.layout import Layout, Region, shape_of


class Copies:
    def __init__(
        self, layout: Layout, originals: np.ndarray, done: np.ndarray, lacking: np.ndarray
    ) -> None:
        """`originals` has, for each point, the first that equals it. The masks are of the cube."""
        self._layout, count = layout, len(originals)
        points = np.flatnonzero(np.bincount(originals)[originals] > 1)
        done, lacking = (mask.reshape(count, -1)[points] for mask in (done, lacking))
        _, kind = np.unique(originals[points], return_inverse=True)
        # A finished replica is the best source, and after it one that is about to be computed.
        rank = (2 - 2 * done.astype(np.int32) - lacking) * count + points[:, None].astype(np.int32)
        best = np.full((kind.max(initial=0) + 1, layout.replicas), 3 * count, np.int32)
        np.minimum.at(best, kind, rank)
        sources = best[kind] % count
        sources[~lacking | (sources == points[:, None])] = -1
        self.count = int((sources >= 0).sum())
        self._sources = np.vstack([sources, np.full((1, layout.replicas), -1, np.int32)])
        self._rows = np.full(layout.shape[:-1], -1)
        self._rows.flat[points] = np.arange(len(points))

    def sources_in(self, region: Region) -> np.ndarray:
        """For each replica, the point that it is copied from, or -1."""
        return self._sources[:, region[-1]][self._rows[region[:-1]]]

    def make(self, chunks: Chunks) -> int:
        """Of those sources that have been computed. Returns how many replicas it found damaged."""
        layout, lost = self._layout, []

        def read(region: Region) -> Block:
            block, damaged = chunks.repair(region)
            lost.append(int(damaged.sum()))
            return block

        for region in layout.regions():
            sources = self.sources_in(region)
            if not len((here := np.nonzero(sources >= 0))[0]):
                continue
            block = read(region)
            there = [
                *np.unravel_index(sources[here], layout.shape[:-1]),
                here[-1] + region[-1].start,
            ]
            for other in layout.regions_touching(there):
                within = np.array([at - cut.start for at, cut in zip(there, other, strict=True)])
                if (inside := ((within.T >= 0) & (shape_of(other) > within.T)).all(axis=1)).any():
                    found = block if other == region else read(other)
                    to, source = tuple(at[inside] for at in here), tuple(within[:, inside])
                    block.status[to] = found.status[source]
                    for name, values in found.outputs.items():
                        block.outputs[name][to] = values[source]
            chunks.write([block])
        return sum(lost)
