"""What passes between a pool and its group of actors, which may be in another process."""

import pickle
from dataclasses import dataclass
from typing import IO, Any

ONE_CPU = {"num_cpus": 1}


@dataclass(frozen=True)
class Load:
    """What each actor of a run begins with."""

    model: bytes
    code: str
    """The episweep that its node must have."""
    users_code: str
    """A digest of the model if a user wrote its code, and otherwise empty."""


@dataclass(frozen=True)
class Lost:
    """In place of the answer of an actor that has died."""

    cause: str


def send(pipe: IO[bytes], *message: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def receive(pipe: IO[bytes]) -> tuple[Any, ...] | None:
    """None once the other side has gone."""
    try:
        return pickle.load(pipe)
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        return None
