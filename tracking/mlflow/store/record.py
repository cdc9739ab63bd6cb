"""What one nested run holds, as plain values."""

import hashlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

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
METRICS = "episweep.metrics"  # tells the parent's own from those that a user adds
VIEW = "episweep.view"
NOTE = "mlflow.note.content"
NESTED_IN = "mlflow.parentRunId"

# MLflow's limits.
LONGEST_NAME = 250
LONGEST_VALUE = 6000


@dataclass(frozen=True)
class Record:
    """`key` says which run this is. The run is replaced when `revision` changes."""

    key: str
    revision: str
    name: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    histories: Mapping[str, Sequence[tuple[int, float]]] = field(default_factory=dict)
    tags: Mapping[str, Any] = field(default_factory=dict)
    outcome: Outcome = "FINISHED"
    order: str = ""
    """The saved view lists runs by this."""
    seconds: float | None = None
    """How long it took to compute, if that is known."""

    def times(self, now: int) -> tuple[int, int | None]:
        """Its start and end in milliseconds. MLflow shows no duration for a run with no end."""
        return (now, None) if self.seconds is None else (now - math.ceil(1000 * self.seconds), now)

    def series(self) -> Iterator[tuple[str, list[tuple[int, float]]]]:
        """Each metric as (step, value) pairs. Only finite values: MLflow stores ∞ as 1.8e308."""
        single = {name: [(0, value)] for name, value in self.metrics.items()}
        for name, pairs in {**self.histories, **single}.items():
            if finite := [pair for pair in pairs if math.isfinite(pair[1])]:
                yield legal_key(name), finite


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def text(value: Any) -> str:
    """A value as one would type it. 3 and 3.0 read the same, and no digit is lost."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def legal_key(name: str) -> str:
    """The name if MLflow takes it as a key, or else a similar one that no other name gets."""
    similar = re.sub(r"[^\w.\- ]|^\.", "_", name)
    if similar == name and 0 < len(name) <= LONGEST_NAME:
        return name
    return f"{similar[: LONGEST_NAME - 7]}_{digest(name)[:6]}"


def as_text(values: Mapping[str, Any]) -> dict[str, str]:
    """Parameters or tags as MLflow takes them."""
    return {legal_key(name): text(value)[:LONGEST_VALUE] for name, value in values.items()}
