"""Which Ray a run uses: the program's own, a cluster by address, or an embedded one."""

import ipaddress
import logging
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any
from urllib.parse import urlsplit

from episweep.common.background import Kept
from episweep.errors import EpisweepError, option
from episweep.sweeps.cluster.host import Host
from episweep.sweeps.cluster.messages import Load

_LONGEST_WAIT = 15  # seconds for Ray to disconnect, after which it is left to do so unwatched

GroupMaker = Callable[[Load], Any]
"""Gives an `ActorGroup`, or what stands for one."""


class _Embedded:
    """The one embedded Ray of this process, which is kept while no run uses it."""

    _host: Host | None

    def __init__(self) -> None:
        self.kept = Kept[Host]()
        self._forget()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    @contextmanager
    def used(self, workers: int | None) -> Iterator[Host]:
        """It may still be starting."""
        with self._lock:
            host = self._host = self._host or self._kept_or_new(workers)
            self.users += 1
        try:
            yield host
        finally:
            with self._lock:
                self.users -= 1
                if not self.users:
                    self._host = None
                    self.kept.put(host)

    def _kept_or_new(self, workers: int | None) -> Host:
        if idle := self.kept.take():
            if idle.has_room_for(workers):
                return idle
            idle.end()
        return Host(workers)

    def _forget(self) -> None:
        self._lock, self._host, self.users = threading.Lock(), None, 0


_EMBEDDED = _Embedded()


class _Connection:
    """To a cluster, for all the runs of this process. It is not kept, since others may be waiting
    for the CPUs. A thread of its own makes it, which neither Ctrl-C nor Ray's handlers reach."""

    current: "_Connection | None" = None
    lock = threading.RLock()

    def __init__(self, address: str) -> None:
        self.address, self.users = address, 0
        self.started: Future[None] = Future()
        self.released, self.ended = threading.Event(), threading.Event()
        threading.Thread(target=self._live, daemon=True).start()

    def _live(self) -> None:
        with ExitStack() as stack:
            stack.callback(self.ended.set)
            try:
                import ray

                from episweep.sweeps.cluster.internals import notices_on_stderr

                stack.enter_context(notices_on_stderr())
                stack.callback(ray.shutdown)
                _join(self.address)
                self.started.set_result(None)
            except BaseException as error:
                self.started.set_exception(error)
            self.released.wait()


def is_embedded(address: str | None) -> bool:
    with _Connection.lock:
        return _address(address) is None and not _is_the_programs_own()


def is_shared() -> bool:
    """Whether a run in another thread is using the embedded Ray."""
    return _EMBEDDED.users > 1


def start_early(address: str | None, workers: int | None) -> None:
    """Have the embedded Ray start for a run that is to come, and return at once."""
    if is_embedded(address):
        with suppress(OSError), _EMBEDDED.used(workers):  # the run will report it
            pass


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[GroupMaker]:
    """Use Ray for the length of the block. One that the program started is left running."""
    if is_embedded(address):
        with _EMBEDDED.used(workers) as host:
            host.await_start()
            yield host.group
        return
    _EMBEDDED.kept.release()
    with _connected(_address(address)):
        from episweep.sweeps.cluster.group import ActorGroup

        yield ActorGroup


@contextmanager
def _connected(address: str | None) -> Iterator[None]:
    if not (address and (connection := _acquire(address))):
        yield
        return
    try:
        connection.started.result()
        yield
    finally:
        with _Connection.lock:
            connection.users -= 1
            if not connection.users:
                connection.released.set()
                connection.ended.wait(_LONGEST_WAIT)


def _acquire(address: str) -> _Connection | None:
    with _Connection.lock:
        connection = _Connection.current
        if connection and not connection.users:
            connection.released.set()
            connection.ended.wait()
            connection = _Connection.current = None
        if _is_the_programs_own():
            return None
        if connection is None:
            connection = _Connection.current = _Connection(address)
        elif connection.address != address:
            raise EpisweepError(
                f"Another thread is using Ray at {connection.address}, and a process can join "
                "only one Ray. Give both the same address, or use two processes."
            )
        connection.users += 1
        return connection


def _is_the_programs_own() -> bool:
    if _Connection.current and not _Connection.current.ended.is_set():
        return False
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _address(given: str | None) -> str | None:
    address = given or os.environ.get("RAY_ADDRESS") or None
    return None if address == "local" else address


def _join(address: str) -> None:
    import ray

    from episweep.sweeps.cluster.embedded import loopback_only, no_uv_upload
    from episweep.sweeps.cluster.internals import token_for

    is_here = address != "auto" and _reach(address)
    try:
        with no_uv_upload(), loopback_only() if is_here else nullcontext(), token_for(address):
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise EpisweepError(f"Cannot join Ray at {address}: {error}") from None


def _reach(address: str) -> bool:
    """Fail at once where Ray would retry for minutes. True if the address is on loopback."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not (parts.hostname and parts.port):
            raise ValueError("it must look like HOST:PORT")
        with socket.create_connection((parts.hostname, parts.port), timeout=10) as connection:
            return ipaddress.ip_address(connection.getpeername()[0]).is_loopback
    except (OSError, ValueError) as error:
        raise EpisweepError(
            f"Cannot reach Ray at {address}: {error}. Check {option('address')} or RAY_ADDRESS, "
            "or give neither to run on this machine."
        ) from None
