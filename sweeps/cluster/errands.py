"""Jobs that read a stored cube, waiting for an actor on a node that can see it."""

import logging
from collections import defaultdict, deque
from collections.abc import Collection
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakSet

from episweep.tracking.cubes.remote import Answer
from episweep.tracking.storage.permits import Sentinel

log = logging.getLogger("episweep")


@dataclass(frozen=True, eq=False)
class Errand:
    sentinel: Sentinel
    job: bytes
    answer: Answer = field(default_factory=Future)

    def settle(self, answer: bytes | None) -> None:
        with suppress(InvalidStateError):  # it is no longer wanted
            self.answer.set_result(answer)


class Errands:
    def __init__(self) -> None:
        self._waiting: deque[Errand] = deque()
        self._taken: WeakSet[Errand] = WeakSet()
        self._blind: defaultdict[Sentinel, set[str]] = defaultdict(set)
        self.is_closed = self._has_said = False

    def __len__(self) -> int:
        return len(self._waiting)

    def submit(self, sentinel: Sentinel, job: bytes) -> Answer:
        """Any thread may call this."""
        self._waiting.append(errand := Errand(sentinel, job))
        if self.is_closed:
            errand.settle(None)
        return errand.answer

    def take(self, node: str, nodes: Collection[str]) -> Errand | None:
        """The next, if this node may see its cube. Those that none of the nodes sees are ended."""
        while self._waiting:
            blind = self._blind[(errand := self._waiting[0]).sentinel]
            if not (errand.answer.cancelled() or blind.issuperset(nodes)):
                if node in blind:
                    return None
                self._taken.add(errand)
                return self._waiting.popleft()
            if not (errand.answer.cancelled() or self._has_said):
                self._has_said = True
                log.info("No actor can see the cube as it stands, so it is read on this machine.")
            self._waiting.popleft().settle(None)
        return None

    def hand_back(self, errand: Errand, blind_node: str = "") -> None:
        self._blind[errand.sentinel].add(blind_node)
        self._waiting.appendleft(errand)

    def close(self) -> None:
        self.is_closed = True
        while self._waiting:
            self._waiting.popleft().settle(None)
        for errand in self._taken:
            errand.settle(None)
