"""The actors of one run, as Ray knows them. All that a pool asks of Ray goes through here."""

import itertools
import threading
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import ray

from episweep.errors import RunFailed
from episweep.sweeps.cluster.messages import ONE_CPU, Load, Lost
from episweep.sweeps.cluster.worker import actor_class


@dataclass
class _Actor:
    handle: Any
    is_plain: bool
    """Whether it holds no more than a CPU, on any node."""
    calls: deque[tuple[str, Any]] = field(default_factory=deque)
    """Unanswered calls, oldest first: the method, and Ray's reference to its answer."""


class Spares:
    """The actors that the last run left, on a Ray that nobody else uses."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._handles: list[Any] = []
        self._users_code = ""
        self._runs = 0

    def begin_run(self, users_code: str) -> list[Any]:
        """An actor that has run a user's code runs nothing else, since traces of that may stay."""
        with self._lock:
            handles, self._handles = self._handles, []
            self._runs += 1
            if self._users_code in ("", users_code):
                return handles
            _kill(handles)
            return []

    def end_run(self, handles: list[Any], users_code: str) -> None:
        with self._lock:
            self._runs -= 1
            if self._runs:  # which may be waiting for these CPUs
                _kill(handles)
            else:
                self._handles, self._users_code = handles, users_code


class ActorGroup:
    """They go by numbers, so that another process can make the calls."""

    def __init__(self, load: Load, spares: Spares | None = None) -> None:
        _require_ray()
        self._model, self._code, self._users_code = ray.put(load.model), load.code, load.users_code
        self._actors: dict[int, _Actor] = {}
        self._numbers = itertools.count()
        self._spares = spares
        self._ready_made = spares.begin_run(load.users_code) if spares else []

    @cached_property
    def _class(self) -> Any:
        """Not made if all actors are spares."""
        return ray.remote(actor_class())

    def nodes(self) -> dict[str, dict[str, float]]:
        """The resources of each living node."""
        _require_ray()
        return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}

    def start(self, placement: dict[str, Any]) -> int:
        """The first answer of the new actor is that of loading the model."""
        _require_ray()
        if not (is_plain := placement == ONE_CPU):
            _kill(self._ready_made)
        handle = (
            self._ready_made.pop()
            if self._ready_made
            else self._class.options(**placement).remote()
        )
        self._actors[number := next(self._numbers)] = _Actor(handle, is_plain)
        self.call(number, "load", self._model, self._code)
        return number

    def call(self, number: int, method: str, *arguments: Any) -> None:
        _require_ray()
        actor = self._actors[number]
        actor.calls.append((method, getattr(actor.handle, method).remote(*arguments)))

    def answers(self, seconds: float) -> list[tuple[int, Any]]:
        """To each actor's oldest call, where that is ready, or `Lost`. It waits for the first."""
        _require_ray()
        oldest = {actor.calls[0][1]: n for n, actor in self._actors.items() if actor.calls}
        any_ready = ray.wait(list(oldest), timeout=seconds)[0]
        _require_ray()
        ready = any_ready and ray.wait(list(oldest), num_returns=len(oldest), timeout=0)[0]
        return [(oldest[call], self._answer_of(self._actors[oldest[call]])) for call in ready]

    def kill(self, number: int) -> None:
        _kill([self._actors.pop(number).handle])

    def close(self) -> None:
        free = self._ready_made
        for number, actor in list(self._actors.items()):
            is_free = all(method == "load" for method, _ in actor.calls)
            if self._spares and actor.is_plain and is_free:
                free.append(actor.handle)
            else:
                self.kill(number)
        if self._spares:
            self._spares.end_run(free, self._users_code)

    @staticmethod
    def _answer_of(actor: _Actor) -> Any:
        try:
            return ray.get(actor.calls.popleft()[1])
        except ray.exceptions.RuntimeEnvSetupError as error:
            raise RunFailed(f"Ray cannot start an actor: {error}") from None
        except ray.exceptions.RayError as error:
            _require_ray()
            return Lost(type(error).__name__)


def _kill(handles: list[Any]) -> None:
    while handles and ray.is_initialized():
        ray.kill(handles.pop())


def _require_ray() -> None:
    """Without a Ray, its next call would start one that is not confined to loopback."""
    if not ray.is_initialized():
        raise RunFailed("Ray was shut down during the run. What was finished is kept.")
