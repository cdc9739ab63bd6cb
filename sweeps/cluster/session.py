"""Which Ray a run uses: the program's own, a cluster by address, or an embedded one."""

import ipaddress
import logging
import os
import socket
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext
from urllib.parse import urlsplit

from episweep.errors import EpisweepError, option

_LONGEST_WAIT = 15  # seconds for Ray to end, after which it is left to do so unwatched


class _Connection:
    """A Ray for all the runs of this process, started and ended by a thread of its own.

    Ray's processes die with the thread that started them, and a Ctrl-C in the middle of their start
    would leave them running.
    """

    current: "_Connection | None" = None
    lock = threading.RLock()

    def __init__(self, address: str | None, workers: int | None) -> None:
        self.address, self.users = address, 0
        self.started: Future[None] = Future()
        self.released, self.ended = threading.Event(), threading.Event()
        threading.Thread(target=self._live, args=[workers], daemon=True).start()

    def _live(self, workers: int | None) -> None:
        with ExitStack() as stack:
            stack.callback(self.ended.set)
            try:
                import ray

                from episweep.sweeps.cluster.internals import notices_on_stderr

                stack.enter_context(notices_on_stderr())
                stack.callback(ray.shutdown)
                _join(self.address) if self.address else _start(workers)
                self.started.set_result(None)
            except BaseException as error:
                self.started.set_exception(error)
            self.released.wait()


def is_embedded(address: str | None) -> bool:
    with _Connection.lock:
        return _address(address) is None and not _is_the_programs_own()


def is_shared() -> bool:
    """Whether a run in another thread is using the same Ray."""
    return bool((connection := _Connection.current) and connection.users > 1)


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[None]:
    """Connect for the length of the block. A Ray that the program started is left running."""
    if not (connection := _acquire(_address(address), workers)):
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


def _acquire(address: str | None, workers: int | None) -> _Connection | None:
    with _Connection.lock:
        connection = _Connection.current
        if connection and not connection.users:
            connection.released.set()
            connection.ended.wait()
            connection = _Connection.current = None
        if _is_the_programs_own():
            return None
        if connection is None:
            connection = _Connection.current = _Connection(address, workers)
        elif connection.address != address:
            raise EpisweepError(
                f"Another thread is using Ray at {connection.address or 'this machine'}, and a "
                "process has only one Ray. Give both the same address, or use two processes."
            )
        connection.users += 1
        return connection


def _is_the_programs_own() -> bool:
    if _Connection.current and not _Connection.current.ended.is_set():
        return False
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _start(workers: int | None) -> None:
    import joblib

    from episweep.sweeps.cluster.embedded import start_embedded

    cores = joblib.cpu_count()  # unlike Ray, it respects affinity and container limits
    start_embedded(min(workers or cores, cores))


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
