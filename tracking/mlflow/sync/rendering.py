"""Renders a sweep's figures side by side, since the prompt waits for them and the cores are idle.

Only the tracking process forks for that, never a user's program. A child turns a finished figure
into pixels, which needs none of the threads and locks that it has lost.
"""

import os
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from episweep.analysis.plots.saving import rendered

MAY_FORK = threading.Event()


def start_rendering(figure: Any) -> Callable[[], bytes]:
    """Gives a function that waits for the PNG. If a child fails, that renders the figure itself."""
    here = partial(rendered, figure, "png")
    if not (MAY_FORK.is_set() and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1):
        return here
    reading, writing = os.pipe()
    try:
        child = os.fork()  # multiprocessing would wait for the lock of stdin, which a thread holds
    except OSError:
        os.close(reading)
        os.close(writing)
        return here
    if not child:
        _send(here, reading, writing)
    os.close(writing)

    def result() -> bytes:
        with os.fdopen(reading, "rb") as pipe:
            content = pipe.read()
        return content if os.waitpid(child, 0)[1] == 0 else here()

    return result


def _send(render: Callable[[], bytes], reading: int, writing: int) -> NoReturn:
    try:
        os.close(reading)  # or it would wait for ever if its parent died
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(render())
        os._exit(0)
    finally:
        os._exit(1)
