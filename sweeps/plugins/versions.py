"""Which code a model runs, and that it is really that code which runs in this process."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from episweep.errors import EpisweepError
from episweep.kernels.interface.model import Model
from episweep.sweeps.plugins.fingerprint import UsersCode, fingerprint


class Version(NamedTuple):
    kernel: str
    """The declared version, with a hash of any code of the user's."""
    code_hash: str = ""
    """One hash of that code's instructions, and one of all that it can reach."""

    def accepts(self, stored: "Version") -> bool:
        """The first release stored no `code_hash`."""
        return stored in (self, Version(self.kernel))

    def differs_in_data_alone(self, other: "Version") -> bool:
        """As after a constant is edited, but also after a memo is filled."""
        own, others = ((v.kernel.split("+")[0], v.code_hash.split("-")[0]) for v in (self, other))
        return own == others and self != other


_before_running: dict[Version, Version] = {}
_cached_for: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def version_of(model: Model, stored: Version | None = None) -> Version:
    """The `stored` one, if that is this model's. Filling its memos does not change it."""
    code = fingerprint(model)
    for function in code.own_caching:
        _drop_what_is_stale(function, code.package)
    now = _version(model, code)
    first = _before_running.get(now, now)
    if not stored or first.accepts(stored) or now.accepts(stored):
        return stored or first
    as_released = _version(model, fingerprint(model, as_first_released=True))
    return stored if stored == Version(as_released.kernel) else first


@contextmanager
def running_here(model: Model) -> Iterator[None]:
    """What the model does to its own data within the block is no edit."""
    before = _version(model, fingerprint(model))
    try:
        yield
    finally:
        if before.code_hash and (after := _version(model, fingerprint(model))) != before:
            _before_running[after] = _before_running.get(before, before)


def _version(model: Model, code: UsersCode) -> Version:
    if not code.digest:
        return Version(str(model.version))
    return Version(f"{model.version}+{code.digest}", code.code_hash)


def _drop_what_is_stale(function: Any, package: str) -> None:
    """numba freezes the constants and helpers that it compiles in, and a memo its results."""
    now = UsersCode(package).digest_of(function)
    is_stale = _cached_for.get(function) != now
    if hasattr(type(function), "recompile"):
        # Its cache on disk overlooks an edit to a helper in another file.
        if is_stale and (function.signatures or function.stats.cache_path):
            function.recompile()
    elif hasattr(function, "cache_clear"):
        if is_stale:
            function.cache_clear()
    elif is_stale and function in _cached_for and getattr(function, "types", True):
        raise EpisweepError(
            f"Something that {function.__name__} uses has changed, and numba cannot compile such "
            "a function anew. Define it again."
        )
    _cached_for[function] = now
