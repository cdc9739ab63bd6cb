"""Compiles kernels: on first use, once for all processes, and never from a stale cache.

numba's own `cache=True` overlooks helpers in other files, is not safe between processes, and
fails on a read-only install. `fastmath` is never set, so every processor gives the same bits.
"""

import ast
import contextlib
import functools
import gc
import hashlib
import inspect
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

import filelock
import numba
import numba.extending
import platformdirs

from episweep.common.locks import has_flock
from episweep.common.overrides import is_tested, replaced

Unsigned = Any  # a uint64; mixed with a signed integer, numba may make it a float
intrinsic: Any = numba.extending.intrinsic  # untyped, since its first argument is never passed

# Without numba's runtime there are no reference counts in hot loops, and less to compile.
# The price is that compiled code cannot allocate: callers hand in every array.
_IS_TESTED = is_tested(numba)  # if not, only its documented options are used, and no cache
_LEAN = {"no_cfunc_wrapper": True, "_nrt": False} if _IS_TESTED else {}
_jit: Any = functools.partial(numba.njit, **dict[str, Any](error_model="numpy", **_LEAN))
_PATIENCE = 120  # seconds to wait for another process's compilation before doing without it
_DEFINITION = re.compile(r"^(@|def |class )", re.MULTILINE)
_GENERATING = threading.Lock()
_generated: dict[str, Any] = {}
_INTERNAL = {"no_cpython_wrapper": True} if _IS_TESTED else {}

helper = _jit(forceinline=True, **_INTERNAL)
"""Declares a function that only compiled code calls. It is inlined there."""
helper_used_once = _jit(inline="always", **_INTERNAL)
"""Declares a helper with one caller. It is compiled only as a part of that, which is sooner."""
helper_not_inlined = _jit(**_INTERNAL)
"""Declares a helper that is not inlined, so that its loop has all the registers."""


def kernel(signature: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Declare an entry point with its one numba signature. It runs without the GIL."""

    def declare(function: Callable[..., Any]) -> Callable[..., Any]:
        # Hashed now, so that an edit between import and first call cannot mislabel the code.
        key = _cache_key(function, signature)
        compiled = functools.cache(lambda: _compile(function, signature, key))
        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return declare


def address_of(source: str, signature: str, modules: Mapping[str, ModuleType]) -> int:
    """Compiles the one function in a generated source as a C function, and returns its address.

    It may use the helpers of these modules. It is cached by its content, and stays loaded.
    """
    sources = sorted(item for module in modules.values() for item in _sources(module).items())
    key = _key("generated", source, signature, sources)
    with _GENERATING:
        if key not in _generated:
            # A module of its own, or the machine code of two such functions could share a name.
            module = ModuleType(f"episweep_{key.replace('-', '_')}")
            vars(sys.modules.setdefault(module.__name__, module)).update(modules)
            exec(source, vars(module := sys.modules[module.__name__]))
            [function] = (each for each in vars(module).values() if inspect.isfunction(each))
            _generated[key] = _compile_for_c(function, signature, key)
    return _generated[key].address


def _compile(function: Callable[..., Any], signature: Any, key: str | None) -> Any:
    dispatcher = _jit(nogil=True)(function)
    with _caching(dispatcher, function, key), _collector_paused():
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _compile_for_c(function: Callable[..., Any], signature: str, key: str) -> Any:
    if not _IS_TESTED:
        return numba.cfunc(signature, error_model="numpy")(function)
    from numba.core import ccallback, sigutils

    options = {"error_model": "numpy", "_nrt": False}
    compiled = ccallback.CFunc(function, sigutils.normalize_signature(signature), {}, options)
    with _caching(compiled, function, key):
        compiled.compile()
    return compiled


@contextlib.contextmanager
def _caching(compiler: Any, function: Callable[..., Any], key: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        if key is not None and _IS_TESTED:
            with contextlib.suppress(OSError, NotImplementedError):  # no cache to be had
                folder = _cache_root() / key / _processor()
                folder.mkdir(parents=True, exist_ok=True)
                if has_flock(folder):  # without a lock, a race only costs time
                    held.enter_context(filelock.FileLock(folder / "lock", timeout=_PATIENCE))
                compiler._cache = _cache_in(folder, function)
        yield


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Searching numba's many objects for garbage would take a tenth of a compilation."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def _cache_root() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "episweep") if chosen else platformdirs.user_cache_path("episweep")


def _processor() -> str:
    """Each kind has a folder of its own. In a shared one numba numbers their files as they come,
    so that two kinds that compile at once can each be led to the other's."""
    from numba.core.registry import cpu_target

    return _key("cpu", cpu_target.target_context.codegen().magic_tuple())


def _cache_in(folder: Path, function: Callable[..., Any]) -> Any:
    """numba's cache, moved to a folder and made forgiving."""
    from numba.core import caching

    class Locator(caching._CacheLocator):
        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return folder.parent.name

        def get_disambiguator(self) -> str:
            return "kernel"

    class Storage(caching.CompileResultCacheImpl):
        def __init__(self, _: Any) -> None:
            self._locator, self._filename_base = Locator(), "kernel"
            self._lineno = function.__code__.co_firstlineno

    class Cache(caching.FunctionCache):
        _impl_class = Storage

        def load_overload(self, *arguments: Any) -> Any:
            try:
                # numba's own would first import all that it can compile, which takes a second.
                found = self._load_overload(*arguments)
            except Exception:  # a damaged pickle can raise anything
                with contextlib.suppress(OSError):
                    self.flush()
                found = None
            if found is None:
                _import_without_blas()
            return found

        def save_overload(self, *arguments: Any) -> None:
            with contextlib.suppress(Exception):  # a full disk, or a damaged cache that remains
                super().save_overload(*arguments)

    return Cache(function)


def _import_without_blas() -> None:
    """Before it compiles, numba would import scipy.linalg only to learn that it is installed.

    It always is. Code that needs it still imports it.
    """
    with replaced(import_module("numba.np.linalg"), "ensure_blas", lambda: None):
        import_module("numba.np.arraymath")


def _cache_key(function: Callable[..., Any], signature: Any) -> str | None:
    """A name for all that the machine code depends on, or None if some source is unreadable."""
    try:
        sources = _sources(sys.modules[function.__module__])
    except (KeyError, OSError, TypeError):
        return None
    return _key(function.__name__, function.__qualname__, str(signature), sorted(sources.items()))


def _key(name: str, *content: Any) -> str:
    identity = (sys.implementation.cache_tag, numba.__version__, *content)
    return f"{name}-{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}"


def _sources(root: ModuleType) -> dict[str, str]:
    """The source of a module, and of all that it imports from its package or from the kernels."""
    followed = (root.__name__.partition(".")[0] + ".", "episweep.kernels.")
    sources: dict[str, str] = {}
    pending = [root]
    while pending:
        module = pending.pop()
        if module.__name__ not in sources:
            source = Path(inspect.getfile(module)).read_text(encoding="utf-8")
            sources[module.__name__] = source
            names = _imports(source, module.__package__ or "")
            pending += [
                sys.modules[name]
                for name in names
                if name.startswith(followed) and getattr(sys.modules.get(name), "__file__", None)
            ]
    return sources


@functools.cache  # kernels share most of their modules
def _imports(source: str, package: str) -> list[str]:
    """Every name in the top-level imports that could be a module.

    Compiled code cannot use an import inside a function. Following those would also make the key
    depend on which of them have run, so that a kernel would be compiled more than once.
    """
    names = []
    top = (s for s in _head(source).body if not isinstance(s, ast.FunctionDef | ast.ClassDef))
    for node in (node for statement in top for node in ast.walk(statement)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
    return names


def _head(source: str) -> ast.Module:
    """A source up to the first definition after all its imports. The rest is slow to parse."""
    after_imports = source.rfind("import") + 1
    if definition := _DEFINITION.search(source, after_imports):
        with contextlib.suppress(SyntaxError):  # the cut fell in a string, or after a decorator
            return ast.parse(source[: definition.start()])
    return ast.parse(source)
