"""Brings a run up to date where it stands, so that it keeps what a user has added."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.record import History, Record, as_text, legal_key

# Raise this when runs gain a metric, a history or a tag. The next sync then amends the older ones.
EDITION = 2

_REMARK = r"episweep\.(note|(\w+_)?reason)"


@dataclass(frozen=True)
class Amendment:
    run: str
    tags: Mapping[str, str] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    """New ones, and new values."""
    histories: Mapping[str, History] = field(default_factory=dict)
    """Ones that the run does not have yet."""
    dropped_tags: Collection[str] = ()
    dropped_metrics: Collection[str] = ()


def with_edition(revision: str) -> str:
    return f"{revision} v{EDITION}"


def without_edition(revision: str) -> str:
    return re.sub(r" v\d+$", "", revision)


def amendment_to(
    record: Record, run: str, tags: Mapping[str, str], metrics: Mapping[str, float]
) -> Amendment:
    """What makes a run with these tags and metrics hold the record, which is of the same data."""
    due = as_text(record.tags)
    stale = [key for key in tags if key not in due and re.fullmatch(_REMARK, key)]
    due = {
        key: value for key, value in due.items() if key.startswith("episweep.") or key == tag.NOTE
    }
    if tag.NOTE in due:
        due[tag.NOTE] = _extended(tags.get(tag.NOTE, ""), due[tag.NOTE])
    changed, dropped = metrics_to_change(record.metrics, metrics)
    histories = {key: each for key, each in record.finite_histories.items() if key not in metrics}
    return Amendment(run, due, changed, histories, stale, dropped)


def metrics_to_change(
    due: Mapping[str, float], held: Mapping[str, float]
) -> tuple[dict[str, float], list[str]]:
    """Those that need another value, and those that are held although they are not finite now."""
    finite = tag.as_metrics(due)
    changed = {key: value for key, value in finite.items() if held.get(key) != value}
    return changed, [key for key in map(legal_key, due) if key in held and key not in finite]


def _extended(note: str, addition: str) -> str:
    """A user may have written any of the note, so all of it stays."""
    lacking = [paragraph for paragraph in addition.split("\n\n") if paragraph not in note]
    return "\n\n".join(filter(None, [note, *lacking]))[: max(tag.LONGEST_VALUE, len(note))]
