"""Changes and scenarios without their numbers, which are parameters like any other."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

from episweep.kernels.compartments.declaration import suffix_of
from episweep.kernels.interface.model import ACTIONS

SCENARIO = "scenario"
KINDS = ("factor", "value", *ACTIONS)
CONDITIONS = ("when", "until")


@dataclass(frozen=True)
class Change:
    name: str
    kind: str
    keys: tuple[str, ...]
    """Those of its table that are parameters: its numbers, and its conditions."""
    parameter: str = ""
    groups: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    target: str = ""
    times: tuple[float, ...] = ()
    series: tuple[float, ...] = ()
    """In place of one factor or value, these follow each other at `times` after `origin`."""

    @cached_property
    def parameters(self) -> dict[str, str]:
        """The parameter for each key, such as lockdown_start."""
        return {key: parameter_for(self.name, key) for key in self.keys}

    @property
    def is_removal(self) -> bool:
        return self.kind in ACTIONS

    @property
    def is_triggered(self) -> bool:
        return any(key in self.keys for key in CONDITIONS)


def parameter_for(change: str, key: str) -> str:
    return f"{suffix_of(change)}_{key}"


@dataclass(frozen=True)
class Schedule:
    changes: Mapping[str, Change]
    scenarios: Mapping[str, tuple[str, ...]]
    """Each with its changes. If there are none, all changes apply."""
    shares_streams: bool = True
    """False for Sobol indices, which need independent noise at every point."""

    def used_at(self, values: Mapping[str, Any]) -> list[Change]:
        """By name, so that the order of a file decides nothing."""
        names = self.scenarios[values[SCENARIO]] if self.scenarios else self.changes
        return [self.changes[name] for name in sorted(names)]

    @cached_property
    def parameters(self) -> list[str]:
        numbers = [name for change in self.changes.values() for name in change.parameters.values()]
        return [SCENARIO] * bool(self.scenarios) + numbers

    @cached_property
    def unused(self) -> dict[str, set[str]]:
        """For each scenario, the parameters that make no difference to it."""
        return {
            scenario: {
                parameter
                for change in self.changes.values()
                if change.name not in used and self.shares_streams
                for parameter in change.parameters.values()
            }
            for scenario, used in self.scenarios.items()
        }

    def as_record(self) -> dict[str, Any]:
        """As JSON holds it."""
        changes = {
            name: {f.name: getattr(each, f.name) for f in fields(each)[1:] if getattr(each, f.name)}
            for name, each in self.changes.items()
        }
        record = {"changes": changes, "scenarios": self.scenarios}
        return json.loads(json.dumps(record | {"shares_streams": self.shares_streams}))

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Self:
        def frozen(table: Mapping[str, Any]) -> dict[str, Any]:
            return {key: tuple(v) if isinstance(v, list) else v for key, v in table.items()}

        changes = {name: Change(name, **frozen(each)) for name, each in record["changes"].items()}
        return cls(changes, frozen(record["scenarios"]), record["shares_streams"])
