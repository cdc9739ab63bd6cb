"""The embedded Ray as the driver sees it: a process of its own, `host_process`, that it calls.

So the program never imports or connects to Ray, and is free to start one of its own. Ray starts
beside the program's imports, and can be kept between its calls.
"""

import itertools
import math
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

from episweep.common.background import Background
from episweep.errors import EpisweepError, RunFailed, option
from episweep.sweeps.cluster.messages import Load, receive, send

HOST = 0  # the addressee that is no group
_PATIENCE = 3  # seconds for an idle Ray to answer, or to end
_ENDED = "The embedded Ray has ended during the run. What was finished is kept: run it again."


class Host(Background):
    """Any thread may call it. Threads of its own use the pipes, so Ctrl-C cuts no message short."""

    def __init__(self, workers: int | None) -> None:
        super().__init__("episweep.sweeps.cluster.host_process")
        self._workers = workers
        self._numbers = itertools.count(HOST + 1)
        self._outbox: SimpleQueue[tuple[Any, ...] | None] = SimpleQueue()
        self._waiting: dict[int, Future[Any]] = {}
        self._lock, self._has_ended = threading.Lock(), False
        for job in (self._speak, self._listen):
            threading.Thread(target=job, daemon=True).start()
        script = sys.argv[0] if hasattr(sys.modules["__main__"], "__file__") else None
        self._started = self.ask(HOST, "start", workers, script)

    def has_room_for(self, workers: int | None) -> bool:
        return (workers or math.inf) <= (self._workers or math.inf)

    def await_start(self) -> None:
        try:
            self._started.result()
        except EpisweepError as error:
            cure = f"Or start a Ray yourself and give its {option('address')}."
            raise type(error)(f"{error} {cure}") from None

    def group(self, load: Load) -> "HostedGroup":
        return HostedGroup(self, next(self._numbers), load)

    def ask(self, addressee: int, method: str, *arguments: Any) -> Future[Any]:
        answer = Future[Any]()
        with self._lock:
            if self._has_ended:
                answer.set_exception(RunFailed(_ENDED))
            else:
                self._waiting[number := next(self._numbers)] = answer
                self._outbox.put((number, addressee, method, arguments))
        return answer

    def is_healthy(self) -> bool:
        with suppress(EpisweepError, TimeoutError):
            if not self._started.done():
                return super().is_healthy()
            return super().is_healthy() and self.ask(HOST, "is_healthy").result(_PATIENCE)
        return False

    def end(self) -> None:
        if super().is_healthy():
            with suppress(EpisweepError, TimeoutError):  # its end is its only answer
                self.ask(HOST, "end").result(_PATIENCE)
        self._outbox.put(None)
        super().end()

    def _speak(self) -> None:
        with suppress(OSError, ValueError):
            while message := self._outbox.get():
                send(self.orders, *message)

    def _listen(self) -> None:
        while message := receive(self.answers):
            number, answer = message
            waiting = self._waiting.pop(number)
            is_error = isinstance(answer, Exception)
            waiting.set_exception(answer) if is_error else waiting.set_result(answer)
        with self._lock:
            self._has_ended = True
        for waiting in self._waiting.values():
            waiting.set_exception(RunFailed(_ENDED))


class HostedGroup:
    """Has the methods of the `ActorGroup` that the host holds for it."""

    def __init__(self, host: Host, number: int, load: Load) -> None:
        self._ask = partial(host.ask, number)
        self._ask("open", load)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *arguments: self._ask(method, *arguments).result()

    def call(self, number: int, method: str, *arguments: Any) -> None:
        """There is nothing to wait for: the next call reports any fault."""
        self._ask("call", number, method, *arguments)

    def close(self) -> None:
        with suppress(EpisweepError, TimeoutError):  # then the host will not be used again
            self._ask("close").result(_PATIENCE)
