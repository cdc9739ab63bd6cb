"""Distributed parameter sweeps and experiment tracking for stochastic epidemic models.

The public names are those in `__init__.pyi`, which type checkers read too. Each is imported on
first use, so that the command starts quickly. Any other module below this one is private.
"""

import ast
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

_STUB = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
_MODULES = {a.name: s.module for s in _STUB if isinstance(s, ast.ImportFrom) for a in s.names}

__all__ = sorted(_MODULES)

# Where Git cannot make links, as on Windows, it writes text files. The folders lie one level up.
if (Path(__file__).parent / "kernels").is_file():
    __path__.append(str(Path(__file__).parents[1]))


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("episweep")
    if name == "plots":
        return import_module("episweep.plots")
    if name not in _MODULES:
        raise AttributeError(f"module 'episweep' has no attribute {name!r}")
    if _MODULES[name] not in sys.modules:  # an import that Ctrl-C cuts short breaks the next one
        with import_module("episweep.common.interrupts").deferred_interrupts():
            import_module(_MODULES[name])
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
