"""Computes stored replicas again, to notice a change of code that no hash has shown."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError, another_name, option, warn
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.cluster.batches import Batch, Computed, Runner
from episweep.sweeps.definitions.plan import Plan
from episweep.tracking.cubes.cube import Cube
from episweep.tracking.cubes.layout import Region

log = logging.getLogger("episweep")

SHARE = 0.05  # of a run
_FREE = 0.05  # seconds that any run can spare
_FREE_READING = 0.02  # and for reading the stored replicas
_BUILT_IN = 0.2  # of those two, since a built-in kernel reads no file that could have changed
_FOR_MESSAGES = 0.5  # seconds, to read the cube and hear from the actors
_LONGEST = 60  # seconds, so that a job with a time limit always gets on
_MOST_UNSAVED = 1e9  # bytes of new results, which the driver holds meanwhile
_FOR_A_WHOLE_CUBE = 10  # seconds
_GROWTH = 4  # a few cheap replicas do not prove that the next thousand are cheap
_RANKS = (0, 1, 8, 64, math.inf)  # every point's first replica is tried before any second one
_ROUNDING = 1e-6  # another version of a library may differ by this share
_FEWEST_REPEATS, _MOST_REPEATS = 3, 1000


def not_reproducible(model: Model) -> str:
    return (
        f"The model {model.name} gives other numbers each time, whatever the seed. It probably "
        "draws from np.random or random: draw only from its argument rng. The run goes on, but "
        "cannot be reproduced, its replicas can repeat one another, and recomputing cannot show a "
        "change of code."
    )


@dataclass
class Effort:
    replicas: int = 0
    seconds: float = 0

    def add(self, computed: Computed) -> None:
        self.replicas += computed.count
        self.seconds += computed.seconds


@dataclass(frozen=True)
class Difference:
    replica: Batch
    output: str
    fresh: Outputs
    seconds: float


class Recheck:
    """Nothing may be written to the cube while it is in use."""

    def __init__(
        self, plan: Plan, cube: Cube, run: Runner, holding: Sequence[Region] | None = None
    ) -> None:
        """`holding` are the regions with finished replicas, if those are known."""
        self._plan, self._cube, self._run, self._holding = plan, cube, run, holding
        self._effort, self._since = Effort(), math.inf
        self._reading = 0.0  # CPU seconds; a whole chunk is read for a few of its replicas

    def before_adding(
        self, path: str, lacking: int, new: Effort, started: float, wait: Callable[[], None]
    ) -> None:
        """Raises if the code gives other numbers than the cube holds.

        `new` counts the lacking replicas as they are computed, and `wait` waits for the first.
        """
        if lacking * SHARE < 1:  # only the time that one takes tells whether any fits
            wait()
        size = self._cube.layout.nbytes / math.prod(self._cube.layout.shape)
        waited = time.monotonic() - started - new.seconds
        part = 1 if self._plan.layout.code_hash else _BUILT_IN

        def room() -> float:
            own, each = self._effort, self._each or new.seconds / max(new.replicas, 1)
            if not each:
                return 1
            start_up = max(waited, self._since - started - own.seconds if own.replicas else 0)
            run = start_up + lacking * (new.seconds + each) / (new.replicas + 1)
            allowed = max(SHARE * run, part * _FREE)
            is_late = self._elapsed > min(allowed + _FOR_MESSAGES, _LONGEST)
            is_late |= self._reading > max(SHARE * run, part * _FREE_READING)
            is_late |= bool(own.replicas) and new.replicas * size > _MOST_UNSAVED
            return 0 if is_late else (allowed - own.seconds) / each

        difference = self._first_difference(room)
        name = self._plan.model.name
        if difference and self._differs_from_itself(difference):
            warn(not_reproducible(self._plan.model))
        elif difference:
            batch = difference.replica
            which = self._cube.layout.swept_in(batch.points[0]) | {"replica": batch.replica[0]}
            raise EpisweepError(
                f"{path} holds another experiment: {point_label(which)} now gives another "
                f"{difference.output}, so the model's code has changed, or a file or library that "
                f"it uses. Give this one {another_name()} or another {option('out')}, or delete "
                "that cube."
            )
        elif not self._effort.replicas:
            (warn if self._plan.layout.code_hash else log.info)(
                f"No stored replica was recomputed to check that {name} still gives the same "
                f"numbers, since none fits in {SHARE:.0%} of this run."
            )

    def confirms_all(self) -> bool:
        """Whether every stored replica comes out the same. Gives up on a costly cube."""

        def room() -> float:
            return (_FOR_A_WHOLE_CUBE - self._elapsed) / self._each if self._each else 1

        if self._first_difference(room):
            return False
        stored = np.sum(self._cube.status() == Status.DONE)
        if self._effort.replicas < stored:
            warn(
                "Data that the model reads have changed, and the cube is too large to recompute. "
                "If that is only a memo that has been filled, empty it or start Python again."
            )
        return 0 < stored <= self._effort.replicas

    @property
    def _each(self) -> float:
        return self._effort.seconds / max(self._effort.replicas, 1)

    @property
    def _elapsed(self) -> float:
        """Since the first result, so without the actors' start."""
        return max(time.monotonic() - self._since, 0)

    def _first_difference(self, room: Callable[[], float]) -> Difference | None:
        """`room` says how many more replicas there is time for."""
        for batch, stored in self._stored_replicas(room):
            start = 0
            while start < len(batch):
                if (size := int(min(room(), _GROWTH * self._effort.replicas or 1))) < 1:
                    return None
                part, found = batch[start : start + size], []
                for rows, computed in self._run(part):
                    self._since = min(self._since, time.monotonic())
                    self._effort.add(computed)
                    expected = {name: values[start + rows] for name, values in stored.items()}
                    for row, output in self._differences(expected, computed):
                        fresh = {name: v[row : row + 1] for name, v in computed.outputs.items()}
                        replica = part[rows[row] : rows[row] + 1]
                        found.append(Difference(replica, output, fresh, self._each))
                if found:
                    return found[0]
                start += size
        return None

    def _differences(self, expected: Outputs, computed: Computed) -> Iterator[tuple[int, str]]:
        """The first row that differs in each output. One that fails proves nothing."""
        for name, fresh in computed.outputs.items():
            scale = np.where(np.isfinite(fresh), abs(fresh), 0).reshape(len(fresh), -1).max(axis=1)
            slack = _ROUNDING * (fresh.dtype.kind == "f")
            floor = slack * 1e-3 * scale.reshape(-1, *[1] * (fresh.ndim - 1))
            with np.errstate(invalid="ignore"):
                same = np.isclose(expected[name], fresh, slack, floor, equal_nan=True)
            if fresh.ndim == 1 and name not in self._plan.model.summaries:
                same |= np.isnan(fresh)  # the first release derived numbers from NaN
            differs = ~same.reshape(len(same), -1).all(axis=1) & ~computed.failed
            if differs.any():
                yield int(differs.argmax()), name

    def _differs_from_itself(self, difference: Difference) -> bool:
        """Many times over if that takes under a second, since chance can repeat a result."""
        count = int(np.clip(1 / max(difference.seconds, 1e-9), _FEWEST_REPEATS, _MOST_REPEATS))
        one = difference.replica
        again = replace(one, point=one.point.repeat(count), replica=one.replica.repeat(count))
        results = [computed for _, computed in self._run(again)]
        return any(any(self._differences(difference.fresh, each)) for each in results)

    def _stored_replicas(self, room: Callable[[], float]) -> Iterator[tuple[Batch, Outputs]]:
        layout, rng = self._cube.layout, np.random.default_rng(0)
        regions, last_read = self._holding or list(layout.regions()), 0.0
        for low, high in pairwise(_RANKS):
            for region in (regions[k] for k in rng.permutation(len(regions))):
                if region[-1].start >= high:
                    continue
                done = self._cube.chunks.marked_done(region)
                rank = done.cumsum(axis=-1) - 1 + region[-1].start
                if not (chosen := done & (low <= rank) & (rank < high)).any():
                    continue
                if self._effort.replicas:  # charged beforehand, so that none is read in vain
                    self._reading += last_read
                    if room() < 1:
                        return
                began, block = time.thread_time(), self._cube.chunks.read(region)
                last_read = time.thread_time() - began
                if not (chosen := chosen & (block.status == Status.DONE)).any():  # it is damaged
                    continue
                within = tuple(rng.permutation(np.argwhere(chosen)).T)
                cells = tuple(at + cut.start for at, cut in zip(within, region, strict=True))
                batch = self._plan.batch(layout, cells)
                kept = np.array([self._plan.can_run(each) for each in batch.points])[batch.point]
                if kept.any():
                    stored = {name: values[within][kept] for name, values in block.outputs.items()}
                    yield batch[kept], stored
