"""Holds back Ctrl-C and SIGTERM until a moment when nothing is half written."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], bool]]:
    """Yields a test for a waiting signal, and raises it on leaving. A second one acts at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        if received:
            raise _exception_for(number)
        received.append(number)

    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, note) for number in _SIGNALS if is_main}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if received:
        raise _exception_for(received[0])


@contextmanager
def sigterm_unwinds() -> Iterator[None]:
    """Lets SIGTERM run the clean-up that Ctrl-C would, unless the program handles it itself."""

    def leave(number: int, _frame: object) -> None:
        raise _exception_for(number)

    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if is_ours:
        signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _exception_for(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
