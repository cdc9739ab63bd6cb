"""Where the parts of an analysis are computed: here, unless a caller has named an executor."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Executor = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]
"""Gives the results of jobs, in their order. A job can be pickled, and reads what it needs."""

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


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
