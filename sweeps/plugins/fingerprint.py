"""A model's version: a hash of all the user's code that it can reach and that decides its results.

The hash is of bytecode and values, not of files: it is of what really runs, also in a notebook,
and comments, or the rest of a script, can change without making a cube unextendable.

Stored cubes hold a hash of what `describe` makes of each kind of value, so that can never change.
The objects that it does not look into are searched afterwards, for a second hash.
"""

import dis
import gc
import hashlib
import os
import pickle
import random
import re
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.interface.model import Model, RecordingModel

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, os.PathLike)
_CACHING = ("recompile", "cache_clear", "ufunc", "native_name")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_DEEPEST, _MOST_PARTS = 3, 1000  # of the search within a library's object
_NOT_BEHAVIOUR = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "_abc_impl"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__", "__slotnames__"),
    *("__dataclass_fields__", "__dataclass_params__"),
}


@dataclass
class UsersCode:
    """The user's code that a model reaches. Libraries count by name, except the model's own."""

    package: str
    as_first_released: bool = False
    """Whether to hash the state of random generators, which differs between processes."""
    modules: set[str] = field(default_factory=set)
    caching: list[Any] = field(default_factory=list)
    """Functions that keep machine code or results, each after those that it calls."""
    digest: str | None = None
    """None if no code of the user's is involved."""
    code_hash: str = ""
    has_generator: bool = False
    """Whether the code refers to a random generator that outlives a replica."""
    _seen: dict[int, tuple[int, Any]] = field(default_factory=dict)
    _is_reachable: bool = True
    """Whether the code being described is sure to be reachable, so that it must be sendable."""
    _partly_read: dict[int, ModuleType] = field(default_factory=dict)
    _opaque: deque[Any] = field(default_factory=deque)
    _instructions: list[CodeType] = field(default_factory=list)

    @property
    def own_caching(self) -> list[Any]:
        return [each for each in self.caching if _module_of(each) in self.modules]

    def digest_of(self, value: Any) -> str:
        return _digest(self.describe(value), self.look_further())

    def look_further(self) -> list[Any]:
        """Describes the user's code and values within the objects that `describe` passed over."""
        self._is_reachable, found = False, []
        # A module that is passed on is read by names that stand in another function.
        names = {name for code in self._instructions for name in _names_in(code)}
        for module in list(self._partly_read.values()):
            found.append(self.describe([v for k, v in sorted(vars(module).items()) if k in names]))
        while self._opaque:
            found.append(self.describe(list(self._within(self._opaque.popleft()))))
        return found

    def _within(self, value: Any, depth: int = 0) -> Iterator[Any]:
        """The user's code within a library's object, whose other parts may be mere caches."""
        if depth == 0 and isinstance(value, FunctionType | SimpleNamespace):
            yield {name: part for name, part in vars(value).items() if not name.startswith("_")}
        elif depth == 0 and isinstance(value, MappingProxyType):
            yield dict(value)
        for part in _parts(value):
            if isinstance(part, (*_PLAIN, ModuleType)):
                continue
            kind = part if isinstance(part, type) else type(part)
            functions = (f for f in (part, *vars(kind).values()) if isinstance(f, FunctionType))
            if any(self._is_hashed(f.__module__, f.__globals__) for f in islice(functions, 1)):
                yield part
            elif depth < _DEEPEST and not isinstance(part, type):
                yield from self._within(part, depth + 1)

    def describe(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """Nested lists of plain values. Of a module, only the attributes in `names` count."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, list | tuple):
            return [self.describe(item, names) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if isinstance(value, ModuleType):
            return self._module(value, names)
        return self._object(value) if self._first_sight(value) else self._seen[id(value)][0]

    def _first_sight(self, value: Any) -> bool:
        is_new = id(value) not in self._seen
        self._seen.setdefault(id(value), (len(self._seen), value))  # held, so its id is not reused
        return is_new

    def _object(self, value: Any) -> Any:
        if isinstance(value, dict):
            if type(value) is not dict:
                self._opaque.append(value)
            return self.describe(list(value.items()))
        if isinstance(value, CodeType):
            return self._code(value)
        if isinstance(value, partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, property):
            return self.describe([value.fget, value.fset])
        if isinstance(value, FunctionType) and self._is_hashed(value.__module__, value.__globals__):
            return self._function(value)
        if isinstance(value, type) and self._is_hashed(value.__module__):
            members = {k: v for k, v in vars(value).items() if k not in _NOT_BEHAVIOUR}
            return self.describe([value.__bases__, members])
        if inner := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            described = self.describe([inner, getattr(value, "targetoptions", None)])
            layers = (getattr(value, "__wrapped__", None), value)
            self.caching += [each for each in layers if any(hasattr(each, s) for s in _CACHING)]
            if isinstance(value, FunctionType):
                self._opaque.append(value)
            return described
        if isinstance(value, FunctionType):
            self._opaque.append(value)
        if isinstance(value, FunctionType | type):
            return value.__qualname__
        if self._is_hashed(type(value).__module__):
            return self.describe([type(value), value.__getstate__()])
        self.has_generator |= isinstance(getattr(value, "__self__", value), _GENERATORS)
        self._opaque.append(value)
        return _hash_of_data(value, self.as_first_released)

    def _function(self, function: FunctionType) -> Any:
        names = tuple(_operands(function.__code__, "LOAD_ATTR", "LOAD_METHOD"))
        read = _operands(function.__code__, "LOAD_GLOBAL", "LOAD_NAME")
        used = {name: function.__globals__[name] for name in read if name in function.__globals__}
        if self._is_reachable:
            _refuse_late_imports(function)
        if vars(function):
            self._opaque.append(function)
        self._instructions.append(function.__code__)
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [
            self._code(function.__code__),
            self.describe([sorted(used.items()), enclosed, defaults], names),
        ]

    def _code(self, code: CodeType) -> Any:
        # By value and not by position in the constants, which a docstring would shift.
        steps = [(step.opname, step.argval) for step in dis.get_instructions(code)]
        return self.describe([code.co_varnames, code.co_argcount, steps])

    def _module(self, module: ModuleType, names: tuple[str, ...]) -> Any:
        if not self._is_hashed(module.__name__, vars(module)):
            return module.__name__
        used = [name for name in dict.fromkeys(names) if name in vars(module)]
        if not used:  # it is reached some other way, as by getattr, so all of it counts
            members = {k: v for k, v in vars(module).items() if not k.startswith("__")}
            return self.describe(members) if self._first_sight(module) else None
        self._partly_read[id(module)] = module
        # Each name is followed once, so modules that import each other end.
        return [
            self.describe(vars(module)[name], tuple(n for n in names if n != name)) for name in used
        ]

    def _is_hashed(self, module: str | None, namespace: dict[str, Any] | None = None) -> bool:
        module = module or "__main__"
        if namespace is None:
            namespace = vars(sys.modules[module]) if module in sys.modules else {}
        if module in sys.builtin_module_names:
            return False
        own = module.partition(".")[0] == self.package != "episweep"
        if counts := own or is_users(module, namespace.get("__file__")):
            self.modules.add(module)
        return counts


def fingerprint(model: Model, as_first_released: bool = False) -> UsersCode:
    if isinstance(model := model.plain, RecordingModel):  # its version is a hash of its declaration
        return UsersCode("")
    inner = model.function.func if isinstance(model.function, partial) else model.function
    package = (getattr(inner, "__module__", None) or "").partition(".")[0]
    code = UsersCode(package, as_first_released)
    behaviour = code.describe([model.function, model.population])
    if code.modules:
        declared = [model.defaults, model.step, model.active, model.dtype, model.batched]
        if model.groups:
            declared.append(tuple(model.groups))
        code.digest = _digest(behaviour, declared, list(model.curves), list(model.summaries))
        everything = _digest(code.digest, code.look_further())
        instructions = {repr(UsersCode("").describe(each)) for each in code._instructions}
        code.code_hash = f"{_digest(sorted(instructions))}-{everything}"
    return code


def _module_of(wrapper: Any) -> str:
    return getattr(getattr(wrapper, "__wrapped__", wrapper), "__module__", None) or "__main__"


def _digest(*described: Any) -> str:
    return hashlib.blake2b(repr(list(described)).encode(), digest_size=6).hexdigest()


def _parts(value: Any) -> list[Any]:
    """What an object refers to, in the same order in every process."""
    if isinstance(value, FunctionType):
        return [*(value.__closure__ or ()), value.__defaults__, vars(value)]
    if isinstance(value, set | frozenset):
        return []
    if isinstance(value, np.ndarray) and value.dtype == object:
        return list(value.flat[:_MOST_PARTS])
    return gc.get_referents(value)[:_MOST_PARTS]


def is_users(module: str, file: str | None) -> bool:
    """Whether a module is the user's own, and not one that is installed."""
    if module.partition(".")[0] == "episweep":
        return False
    return not file or not any(Path(file).resolve().is_relative_to(root) for root in _libraries())


@cache
def _libraries() -> set[Path]:
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    roots += [entry for entry in sys.path if entry.endswith(("site-packages", "dist-packages"))]
    return {Path(root).resolve() for root in roots}


def _hash_of_data(value: Any, with_generators: bool) -> str:
    from joblib.hashing import NumpyHasher

    class Hasher(NumpyHasher):
        """Pickles our classes under their modules of the first release, as cubes have them."""

        def save(self, item: Any) -> None:
            if isinstance(item, _GENERATORS) and not with_generators:
                item = None
            module = str(item.__module__) if isinstance(item, type | FunctionType) else ""
            first = re.sub(r"^(episweep\.kernels)\.(interface|models)", r"\1", module)
            if first == module or id(item) in self.memo:
                return super().save(item)
            self.write(pickle.GLOBAL + f"{first}\n{item.__qualname__}\n".encode())
            return self.memoize(item)

    try:
        return Hasher().hash(value)
    except Exception:  # a lock or an open file, say, which holds no value to compare
        return type(value).__qualname__


def _operands(code: CodeType, *operations: str) -> Iterator[str]:
    """What these operations act on, in the code and in the functions within it."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _operands(step.argval, *operations)
        elif step.opname in operations:
            yield step.argval


def _names_in(code: CodeType) -> Iterator[str]:
    """The names of attributes, and all strings, since getattr may take those for names."""
    operands = _operands(code, "LOAD_ATTR", "LOAD_METHOD", "LOAD_CONST")
    return (name for name in operands if isinstance(name, str) and not name.startswith("__"))


def _refuse_late_imports(function: FunctionType) -> None:
    """A module of the user's that is imported only at run time can be neither sent nor hashed."""
    for name in _operands(function.__code__, "IMPORT_NAME"):
        top = name.partition(".")[0]
        spec = find_spec(top) if top and top not in sys.stdlib_module_names else None
        if spec and is_users(top, spec.origin):
            raise EpisweepError(
                f"{function.__qualname__} imports {name} when it runs. "
                "Move that import to the top of its file, so that the code can reach the actors."
            )


class Version(NamedTuple):
    kernel: str
    """The declared version, with a hash of any code of the user's."""
    code_hash: str = ""
    """One hash of that code's instructions, and one of all that it can reach."""

    def accepts(self, stored: "Version") -> bool:
        """The first release stored no `code_hash`."""
        return stored in (self, Version(self.kernel))

    def differs_in_data_alone(self, other: "Version") -> bool:
        """Whether only values differ, as after a constant is edited or a cache is filled."""
        own, others = ((v.kernel.split("+")[0], v.code_hash.split("-")[0]) for v in (self, other))
        return own == others and self != other


_before_running: dict[Version, Version] = {}
_cached_for: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def version_of(model: Model, stored: Version | None = None) -> Version:
    """The model's version, in the `stored` form if that matches. Its caches do not count."""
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
    """What the model does to its own data within the block does not change its version."""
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
    """After an edit, drop numba's machine code and cached results, which keep the old values."""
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
