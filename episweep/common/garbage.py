"""Python's cycle collector, in the processes that are episweep's own. A user's is left alone."""

import atexit
import gc


def collect_garbage_rarely() -> None:
    """Searching the libraries' many objects takes a seventh of start-up, and a second at exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
