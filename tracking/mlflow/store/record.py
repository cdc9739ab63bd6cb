"""What one nested run holds, as plain values."""

import hashlib
import math
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, Literal, NamedTuple

Outcome = Literal["FINISHED", "FAILED", "KILLED"]

# Tags by which runs are found again.
PARENT = "episweep.identity"
FAMILY = "episweep.family"
KEY = "episweep.key"
REVISION = "episweep.revision"
CUBE = "episweep.cube"
FIT = "episweep.fit"
HOST = "episweep.host"
REASON = "episweep.reason"
CHANGES = "episweep.changes"
CAUTION = "episweep.note"
ORDER = "episweep.order"
DISTINCT = "episweep.distinct"  # false if another run shows the very same replicas
POINTS = "episweep.points"
COMPLETE = "episweep.complete_points"
METRICS = "episweep.metrics"  # tells the parent's own from those that a user adds
VIEW = "episweep.view"
NAME = "mlflow.runName"
USER = "mlflow.user"
NOTE = "mlflow.note.content"
NESTED_IN = "mlflow.parentRunId"

# MLflow's limits.
LONGEST_NAME = 250
LONGEST_VALUE = 6000


class History(NamedTuple):
    steps: list[int]
    """Rising."""
    values: list[float]


@dataclass(frozen=True)
class Record:
    """`key` says which run this is. The run is replaced when `revision` changes."""

    key: str
    revision: str
    name: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    histories: Mapping[str, History] = field(default_factory=dict)
    tags: Mapping[str, Any] = field(default_factory=dict)
    outcome: Outcome = "FINISHED"
    order: str = ""
    """The saved view lists runs by this."""
    seconds: float | None = None
    """How long it took to compute, if that is known."""

    def times(self, now: int) -> tuple[int, int | None]:
        """Its start and end in milliseconds. MLflow shows no duration for a run with no end."""
        return (now, None) if self.seconds is None else (now - math.ceil(1000 * self.seconds), now)

    @cached_property
    def finite_metrics(self) -> dict[str, float]:
        return as_metrics(self.metrics)

    @cached_property
    def finite_histories(self) -> dict[str, History]:
        """Under legal keys. A metric of the same name takes a history's place."""
        found = {}
        for name, history in self.histories.items():
            if not math.isfinite(sum(history.values)):
                is_finite = list(map(math.isfinite, history.values))
                history = History(
                    list(compress(history.steps, is_finite)),
                    list(compress(history.values, is_finite)),
                )
            if history.values and name not in self.metrics:
                found[legal_key(name)] = history
        return found


def now() -> int:
    """In milliseconds, as MLflow counts time."""
    return time.time_ns() // 1_000_000


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def text(value: Any) -> str:
    """A value as one would type it. 3 and 3.0 read the same, and no digit is lost."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


@lru_cache(maxsize=4096)
def legal_key(name: str) -> str:
    """The name if MLflow takes it as a key, or else a similar one that no other name gets."""
    similar = re.sub(r"[^\w.\- ]|^\.", "_", name)
    if similar == name and 0 < len(name) <= LONGEST_NAME:
        return name
    return f"{similar[: LONGEST_NAME - 7]}_{digest(name)[:6]}"


def as_text(values: Mapping[str, Any]) -> dict[str, str]:
    """Parameters or tags as MLflow takes them."""
    return {legal_key(name): text(value)[:LONGEST_VALUE] for name, value in values.items()}


def as_metrics(values: Mapping[str, float]) -> dict[str, float]:
    """Only the finite ones, since MLflow stores ∞ as 1.8e308."""
    return {legal_key(name): value for name, value in values.items() if math.isfinite(value)}
