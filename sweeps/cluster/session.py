"""Which Ray a run uses: the program's own, a cluster by address, or an embedded one."""

import ipaddress
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from urllib.parse import urlsplit

from episweep.errors import EpisweepError


def is_embedded(address: str | None) -> bool:
    return not _already_started() and _address(address) is None


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[None]:
    """Connect for the length of the block. A Ray that the program started is left running."""
    if _already_started():
        yield
        return
    import joblib
    import ray

    from episweep.sweeps.cluster.embedded import notices_on_stderr, start_embedded

    with notices_on_stderr():
        try:
            with _keeping_sigterm_handler():
                if address := _address(address):
                    _join(address)
                else:
                    # Unlike Ray, joblib respects affinity and container limits.
                    cores = joblib.cpu_count()
                    start_embedded(min(workers or cores, cores))
            yield
        finally:
            ray.shutdown()


def _already_started() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _address(given: str | None) -> str | None:
    address = given or os.environ.get("RAY_ADDRESS") or None
    return None if address == "local" else address


def _join(address: str) -> None:
    import ray

    from episweep.sweeps.cluster.embedded import loopback_only, no_uv_upload

    is_here = address != "auto" and _reach(address)
    try:
        with no_uv_upload(), loopback_only() if is_here else nullcontext():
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
            f"Cannot reach Ray at {address}: {error}. Check --address or RAY_ADDRESS, "
            "or give neither to run on this machine."
        ) from None


@contextmanager
def _keeping_sigterm_handler() -> Iterator[None]:
    """ray.init installs a handler of its own."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGTERM, handler)
