"""Finds the model that a definition names: a registered one, or one in a Python file."""

import importlib
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.model import Model
from episweep.kernels.registry import find_model
from episweep.sweeps.plugins.fingerprint import fingerprint, is_users

_IMPORTING = threading.RLock()  # two plug-ins may each have a helper of the same name


def load_model(given: Any, folder: Path) -> Model:
    """`given` is a model, a model's name, `FILE.py` or `FILE.py:NAME`."""
    if isinstance(given, Model):
        return given
    if not isinstance(given, str | Path):
        raise EpisweepError(
            f"model = {given!r} is not a name, a .py or .toml file, a declaration, or a function "
            "under @episweep.model."
        )
    file, suffix, name = str(given).rpartition(".py")
    if not suffix or name[:1] not in ("", ":"):
        return find_model(str(given))
    path = (folder / Path(file + suffix).expanduser()).resolve()
    if not path.is_file():
        raise EpisweepError(f"model = {str(given)!r}, but there is no file {path}.")
    with _IMPORTING, _fresh_imports(path.parent):
        model = _chosen(_execute(path), name[1:], path)
        fingerprint(model)  # refuses what could not reach an actor, while its folder is in reach
    return model


def _execute(path: Path) -> dict[str, Any]:
    module = ModuleType(f"{path.stem} (plug-in)".replace(".", "_"))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"{path}, line {lines[-1]}" if lines else path
        kind = "" if isinstance(error, EpisweepError) else f"{type(error).__name__}: "
        raise EpisweepError(f"Cannot load {where}: {kind}{error}") from error
    finally:
        del sys.modules[module.__name__]
    return vars(module)


def _chosen(namespace: dict[str, Any], name: str, path: Path) -> Model:
    variables = {key: value for key, value in namespace.items() if isinstance(value, Model)}
    models = {model.name: model for model in variables.values()}
    if not models:
        raise EpisweepError(f"{path} declares no model. Put @episweep.model(...) on a function.")
    if name:
        if name not in models | variables:
            raise unknown(f"model in {path.name}", name, models)
        return (variables | models)[name]
    if len(models) > 1:
        raise EpisweepError(
            f"{path} declares {', '.join(models)}. Choose one, as in {path.name}:{min(models)}."
        )
    return next(iter(models.values()))


@contextmanager
def _fresh_imports(folder: Path) -> Iterator[None]:
    """Let a plug-in import the files beside it as they are now, and leave no trace of them."""

    def take_out() -> dict[str, ModuleType]:
        tops = {entry.name.partition(".")[0] for entry in folder.iterdir()}
        return {
            name: sys.modules.pop(name)
            for name, module in list(sys.modules.items())
            if name.partition(".")[0] in tops and _lies_in(folder, module)
        }

    earlier, writes_bytecode = take_out(), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # cached bytecode misses an edit within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        take_out()
        sys.dont_write_bytecode = writes_bytecode
        sys.path.remove(str(folder))
        sys.modules.update(earlier)


def _lies_in(folder: Path, module: ModuleType) -> bool:
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    return module.__name__ != "__main__" and any(
        place and Path(place).resolve().is_relative_to(folder) and is_users(module.__name__, place)
        for place in places
    )
