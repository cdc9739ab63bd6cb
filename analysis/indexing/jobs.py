"""Where the parts of an analysis are computed: here, unless a caller has lent other processes."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

T = TypeVar("T")

Executor = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]
"""Gives the results of jobs, in their order. A job can be pickled, and reads what it needs."""

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)
_turn: "ContextVar[threading.Lock | None]" = ContextVar("turn", default=None)


@contextmanager
def executed_by(executor: Executor | None) -> Iterator[None]:
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


def results_of(jobs: Iterable[Callable[[], T]]) -> Iterator[T]:
    executor = _executor.get()
    return executor(jobs) if executor else (job() for job in jobs)


def interleaved(analyses: Sequence[Callable[[], T]]) -> list[T]:
    """Their results. Only one runs at a time, but another goes on while it is `giving_way`."""
    if not _executor.get():
        return [analysis() for analysis in analyses]
    turn = threading.Lock()

    def in_turn(analysis: Callable[[], T]) -> T:
        _turn.set(turn)
        with turn:
            return analysis()

    with ThreadPoolExecutor(max(len(analyses), 1)) as threads:
        started = [threads.submit(copy_context().run, in_turn, each) for each in analyses]
        return [each.result() for each in started]


@contextmanager
def giving_way() -> Iterator[None]:
    """For an executor, while it does nothing but wait for another process."""
    if turn := _turn.get():
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()
