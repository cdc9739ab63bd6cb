"""The memory that this process may have, and the tuning of Python's garbage collector."""

import atexit
import gc
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from episweep.errors import EpisweepError


def memory_limit() -> float:
    """In bytes. A batch job, a container or ulimit may allow less than the machine has."""
    import psutil

    limits = _room_under_ulimit(), _limit_of_cgroup(), _allocation()
    return min(psutil.virtual_memory().total, *limits)


def memory_free() -> float:
    import psutil

    return min(psutil.virtual_memory().available, memory_limit())


@contextmanager
def explaining_no_memory(cure: str) -> Iterator[None]:
    """Turn a MemoryError, which no estimate foresaw, into a message with the cure."""
    try:
        yield
    except MemoryError as error:
        cause = f" ({error})" if str(error) else ""
        raise EpisweepError(f"This process has run out of memory{cause}. {cure}") from None


def _room_under_ulimit() -> float:
    import psutil

    if not psutil.LINUX:
        return math.inf
    process, room = psutil.Process(), math.inf
    for used, resource in {"vms": psutil.RLIMIT_AS, "data": psutil.RLIMIT_DATA}.items():
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            room = min(room, limit - getattr(process.memory_info(), used))
    return max(room, 0)


def _allocation() -> float:
    """What Slurm has allocated, which it may enforce without a cgroup. 0 is the whole node."""

    def given(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    mebibytes = given("MEM_PER_NODE") or given("MEM_PER_CPU") * given("CPUS_ON_NODE")
    return mebibytes * 2**20 or math.inf


@cache
def _limit_of_cgroup(root: Path = Path("/sys/fs/cgroup")) -> float:
    """The lowest limit of this process's cgroup and those above it, in cgroup 2 or 1."""
    limit = math.inf
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            file = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            within = Path(group.lstrip("/"))
            for folder in (within, *within.parents) if file else ():
                with suppress(OSError, ValueError):  # there is none, or it says "max"
                    limit = min(limit, int((root / controllers / folder / str(file)).read_text()))
    return limit


def collect_garbage_rarely() -> None:
    """For episweep's own processes, never a user's. Otherwise, searching the libraries' objects
    takes a seventh of start-up, and a second at exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def freeze_imported_objects() -> None:
    """Hide what has been imported from the collector. While an actor waits for a node, as some do
    in a long sweep on a cluster, Ray has all the others search their objects every ten seconds."""
    _freeze_once_for(len(sys.modules))


@cache
def _freeze_once_for(modules: int) -> None:
    """Freeze only after new imports, since garbage that is frozen is never freed."""
    gc.freeze()
