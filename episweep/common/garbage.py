"""Python's cycle collector, in the processes that are episweep's own. A user's is left alone."""

import atexit
import gc
import sys
from functools import cache


def collect_garbage_rarely() -> None:
    """Searching the libraries' many objects takes a seventh of start-up, and a second at exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def spare_libraries() -> None:
    """Hide what has been imported from the collector. While an actor waits for a node, as some do
    in a long sweep on a cluster, Ray has all the others search their objects every ten seconds."""
    _freeze_once_for(len(sys.modules))


@cache
def _freeze_once_for(modules: int) -> None:
    """Not at every call, since garbage that is frozen is never freed."""
    gc.freeze()
