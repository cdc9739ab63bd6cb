"""A model with the graphs it needs, in the form in which it travels to an actor."""

import functools
import hashlib
import io
import pickle
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from episweep.errors import EpisweepError, warn
from episweep.kernels.changes.model import schedule_of, scheduled
from episweep.kernels.changes.schedule import Schedule
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.registry import find_model, is_installed
from episweep.sweeps.plugins.fingerprint import fingerprint, is_users

_CACHED = type(functools.cache(abs))
_PICKLING = threading.Lock()  # cloudpickle has one list of modules for all threads


@dataclass(frozen=True)
class SerialisedModel:
    content: str | bytes
    """The name of an installed model, or else the model itself with all of the user's code."""
    graphs: Mapping[str, Graph]
    schedule: Schedule | None
    users_code: str
    """A digest of the model if a user wrote its code, and otherwise empty."""

    @classmethod
    def of(cls, model: Model, graphs: Mapping[str, Graph]) -> Self:
        model, schedule = model.plain, schedule_of(model)
        with _PICKLING:
            content = model.name if is_installed(model) else _pickled(model)
        users_code = ""
        if code_hash := fingerprint(model).code_hash:
            whole = content.encode() if isinstance(content, str) else content
            users_code = f"{code_hash} {hashlib.sha256(whole).hexdigest()}"
        return cls(content, graphs, schedule, users_code)

    def open(self) -> Model:
        content = self.content
        model = find_model(content) if isinstance(content, str) else pickle.loads(content)
        return scheduled(model, self.schedule)


def _pickled(model: Model) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            """A function under functools.cache would go by its name, which no actor knows."""
            if type(value) is _CACHED and any(value is each for each in code.own_caching):
                return _cached, (value.__wrapped__, value.cache_parameters())
            if type(value) is functools.cached_property:  # it holds a lock
                return _cached_property, (value.func, value.attrname)
            return super().reducer_override(value)

    code = fingerprint(model)
    code.digest_of([model.check, model.memory])
    if code.has_generator:
        warn(
            f"The model {model.name} uses a random generator of its own, or of np.random or "
            "random. Each actor gets a copy, so replicas can repeat one another. Draw only from "
            "its argument rng."
        )
    by_name = code.modules - {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    modules = [sys.modules[name] for name in by_name if name in sys.modules]
    local = [each for each in modules if is_users(each.__name__, getattr(each, "__file__", None))]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        Pickler(pickled := io.BytesIO()).dump(model)
        return pickled.getvalue()
    except Exception as error:
        raise EpisweepError(
            f"The model {model.name!r} cannot be sent to an actor: {error}"
        ) from error
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _cached_property(function: Callable[..., Any], name: str) -> Any:
    made: Any = functools.cached_property(function)
    made.attrname = name
    return made
