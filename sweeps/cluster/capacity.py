"""How many actors to ask Ray for, as nodes come and go, and when to stop waiting for any."""

import logging
import time
from typing import Any

import ray

from episweep.errors import RunFailed, option, size_text, warn
from episweep.sweeps.cluster.session import is_shared

log = logging.getLogger("episweep")

_LOOK_EVERY = 1.0  # seconds
_WORTH_A_NODE = 120  # seconds of remaining work for which an autoscaler is asked for more
_SAY_AFTER = 20  # seconds without an actor
_NEGLIGIBLE_MEMORY = 100e6


class Capacity:
    def __init__(self, workers: int | None, memory: float, patience: float, can_grow: bool) -> None:
        self._workers, self._memory, self._patience = workers, memory, patience
        self._can_grow = can_grow
        self._refused: dict[str, str] = {}
        self._cpus, self._looked = 0, -_LOOK_EVERY
        self._idle_since: float | None = None
        self._has_said = False
        if workers and workers > (cpus := self.cpus):
            later = ", and more if nodes join" if can_grow else ""
            warn(
                f"{workers} workers were asked for, but there are {cpus} CPUs: using {cpus}{later}."
            )

    @property
    def cpus(self) -> int:
        if time.monotonic() >= self._looked + _LOOK_EVERY:
            nodes = [n for n in ray.nodes() if n["Alive"] and n["NodeID"] not in self._refused]
            self._cpus = sum(int(node["Resources"].get("CPU", 0)) for node in nodes)
            self._looked = time.monotonic()
        return self._cpus

    @property
    def placement(self) -> dict[str, Any]:
        """Ray's options for a new actor."""
        options: dict[str, Any] = {"num_cpus": 1}
        if self._memory > _NEGLIGIBLE_MEMORY:
            options["memory"] = int(self._memory)
        if self._refused:
            options["label_selector"] = {"ray.io/node-id": f"!in({','.join(self._refused)})"}
        return options

    def actors_wanted(self, cpu_seconds_left: float) -> int:
        """Actors that cannot be placed are what asks an autoscaler for nodes; they end with the
        driver, unlike an explicit request. At most as many wait as there are CPUs."""
        cpus = self.cpus
        wants_more = self._workers or cpu_seconds_left >= _WORTH_A_NODE * cpus
        wanted = cpus + max(cpus, 1) if self._can_grow and wants_more else cpus
        return min(wanted, self._workers or wanted)

    def refuse(self, node: str, reason: str) -> None:
        if node in self._refused:
            return
        self._refused[node], self._looked = reason, -_LOOK_EVERY
        if not self.cpus:
            reasons = "".join(f"\n  {reason}" for reason in self._refused.values())
            raise RunFailed(f"No node can run this. Install the same code on all:{reasons}")
        warn(f"Not using the node {reason}.")

    def note_actors(self, any_ready: bool) -> None:
        """Raises once there has been none for too long."""
        now = time.monotonic()
        if any_ready or (is_shared() and not self._can_grow):  # then its turn will come
            self._idle_since, self._has_said = None, False
        elif self._idle_since is None:
            self._idle_since = now
        elif now > self._idle_since + self._patience:
            memory = f" and {size_text(self._memory)}" * (self._memory > _NEGLIGIBLE_MEMORY)
            raise RunFailed(
                f"Ray had no room for an actor (one CPU{memory}) for {self._patience:g} s. What "
                f"was finished is kept: add a node and run it again, or raise {option('patience')}."
            )
        elif now > self._idle_since + min(_SAY_AFTER, self._patience / 2) and not self._has_said:
            self._has_said = True
            log.warning(f"No actor is running. Waiting up to {self._patience:g} s for a free CPU.")


def largest_node_memory() -> float | None:
    """None while there is no node with a CPU, as in a cluster that scales from zero."""
    resources = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return max((each.get("memory", 0) for each in resources if each.get("CPU")), default=None)
