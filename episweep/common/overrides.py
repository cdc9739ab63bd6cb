"""Changes that last for a block, and which releases of a library they were tested with."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# The oldest and newest releases whose private parts may be used. Others use only the public API.
TESTED = {"ray": ((2, 56), (2, 61)), "numba": ((0, 66), (0, 68))}


def release_of(library: Any) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", library.__version__)[:2]))


def is_tested(library: Any) -> bool:
    oldest, newest = TESTED[library.__name__]
    return oldest <= release_of(library) <= newest


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Raises AttributeError if there is nothing of that name to replace."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
