"""The error that every user's mistake becomes, and the wording that such errors share."""

import difflib
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TypeVar

_T = TypeVar("_T")
_CATCHING = threading.RLock()
_IS_COMMAND = threading.Event()


class EpisweepError(Exception):
    """A mistake or fault that the user can mend. The message names the cause and the cure.

    Examples
    --------
    >>> try:
    ...     episweep.waves([0, 5, 0], share=2)
    ... except episweep.EpisweepError as error:
    ...     print(error)
    share is 2; it must be a number that is between 0 and 1, such as 0.15.
    """


class RunFailed(EpisweepError):
    """The input was sound, but the computation did not complete."""


class EpisweepWarning(UserWarning):
    """Something that the user should know about a computation that goes ahead.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     found = episweep.waves([1, 2, 4, 8, 16, 20, 22, 23])
    >>> print(caught[0].category.__name__, caught[0].message)
    EpisweepWarning These counts look cumulative, and a running total has no waves. ...
    """


def warn(message: str) -> None:
    warnings.warn(message, EpisweepWarning, stacklevel=2)


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings, one thread at a time: two that overlap could hide all later warnings."""
    with _CATCHING, warnings.catch_warnings(record=True, action="always") as caught:
        yield caught


def for_each(labels: Iterable[str], make: Callable[[str], _T]) -> dict[str, _T]:
    """Messages begin with their label. One that fails is left out with a warning, unless all do."""
    found, notes, errors = {}, [], []
    for label in labels:
        try:
            with caught_warnings() as caught:
                found[label] = make(label)
            notes += [f"{label}: {each.message}" for each in caught]
        except EpisweepError as error:
            errors.append(f"{label}: {error}")
            notes.append(f"{label} is left out. {error}")
    if errors and not found:
        raise EpisweepError(errors[0])
    for note in notes:
        warn(note)
    return found


@contextmanager
def advising_on_commands() -> Iterator[None]:
    """Within this block, messages give advice for the command line, and not for Python."""
    _IS_COMMAND.set()
    try:
        yield
    finally:
        _IS_COMMAND.clear()


def advice(*, command: str, python: str) -> str:
    return command if _IS_COMMAND.is_set() else python


def option(keyword: str) -> str:
    """`--study-uri` on the command line, and `study_uri=` in Python."""
    return advice(command=f"--{keyword.replace('_', '-')}", python=f"{keyword}=")


def has_no_effect(keyword: str, why: str) -> None:
    """A command refuses such an option. A function warns, so that programs which pass it go on."""
    message = f"{option(keyword)} has no effect, since {why}. Leave it out."
    if _IS_COMMAND.is_set():
        raise EpisweepError(message)
    warn(message)


def another_name() -> str:
    return "another name " + advice(command="(--set name=...)", python='(the key "name")')


def unknown(kind: str, name: object, known: Iterable[str]) -> EpisweepError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = list(known)
    nearest = _nearest(str(name), names)
    guess = f" Did you mean {nearest!r}?" if nearest else ""
    return EpisweepError(f"Unknown {kind} {name!r}.{guess} Choose from: {', '.join(names)}.")


def _nearest(name: str, names: list[str]) -> str | None:
    folded = {known.casefold(): known for known in names}
    name = name.casefold()
    close = difflib.get_close_matches(name, folded, n=1)
    # Similarity cannot see that "temp" stands for "T".
    close = close or [known for known in folded if name.startswith(known) or known.startswith(name)]
    return folded[close[0]] if close else None


def size_text(count: float) -> str:
    """A number of bytes as people write it."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def require(module: str, extra: str, purpose: str) -> None:
    """Refuse `purpose`, such as "A cube on S3", unless a top-level module is installed."""
    if find_spec(module) is None:
        raise EpisweepError(
            f"{purpose} needs {module}, which is not installed. "
            f'In your clone of episweep, run: pip install ".[{extra}]"'
        )
