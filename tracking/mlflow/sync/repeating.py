"""The commands that repeat a sweep, a fit or one point, and the files that they run."""

import json
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.parameters import spelled_out
from episweep.kernels.interface.points import DRAW, REPEAT
from episweep.kernels.registry import BUILT_IN, model_names
from episweep.tracking.mlflow.store.record import text
from episweep.tracking.mlflow.sync.markdown import escaped

DEFINITION, ONE_POINT = "definition.json", "point.json"

_OF_ANY_POINT = ("model", "name", "seed", "changes", "scenarios", "paired", "window", "major")
_OF_RECORDING = ("t_max", "record_every", "record_at", "record")
# `--set` takes these for the sweep's own keys, even if a plug-in has such a parameter.
_KEYS = ("name", "parameters", "zip", "points", "design", "window", "sensitivity", "precision")
_GRAPH = re.compile(r"graph-[0-9a-f]{16}")
_WORD = re.compile(r"(?!(true|false|inf|nan)$)[A-Za-z][\w-]*")


class Repeating:
    """From the attributes of a cube or a fit. The texts are Markdown."""

    def __init__(self, attrs: Mapping[Any, Any], swept: Sequence[str] = ()) -> None:
        self._definition = definition = json.loads(attrs["definition"])
        self._attrs, self._swept = attrs, swept
        self._origin = f"The model is {escaped(attrs['model'])}, and the seed {attrs['seed']}."
        model = definition.get("model")
        is_plugin = isinstance(model, str) and model not in BUILT_IN and model not in model_names()
        self._settings = ["model=FILE.py"] if is_plugin else []
        self._needs = [" FILE.py is the plug-in's file."] if is_plugin else []

    def of_whole(self, command: str) -> str:
        return self._in_words(
            f"To repeat it, download {DEFINITION} from Artifacts",
            ["episweep", command, DEFINITION, *_options(self._settings)],
            [*self._needs, *_beside(self._definition)],
        )

    @property
    def one_point(self) -> dict[str, Any]:
        """The definition without its axes and its search."""
        kept = {k: v for k, v in self._definition.items() if k in _OF_ANY_POINT + _OF_RECORDING}
        given = self._definition.get("parameters", {})
        fixed = {n: v for n, v in given.items() if not {n, spelled_out(n)} & {*self._swept}}
        return kept | {"t_max": self._attrs["t_max"], "parameters": fixed}

    def of_point(self, key: str, values: Mapping[str, Any], replicas: int) -> str:
        """Empty for a scenario that only an earlier definition of the cube had."""
        scenario = values.get(SCENARIO) if "changes" in self._attrs else None
        if scenario and scenario not in self._definition.get("scenarios", ()):
            return ""
        own = dict(values)
        if "posterior" in self._attrs:
            del own[DRAW]
        is_counted = "posterior" in self._attrs or "points" in self._definition
        repeat = own.pop(REPEAT, 0) if is_counted else 0
        needs = [*self._needs, *self._files]
        for name in [name for name in own if _is_graph(own[name])]:
            needs.append(f" GRAPH is the file that gave {own[name]}.")
            own[name] = "GRAPH"
        settings = [*self._settings, f"name=point-{key[:8]}", f"replicas={replicas}"]
        if repeat:  # a point that is listed again has other streams
            point = ", ".join(f"{_quoted(name)} = {_toml(value)}" for name, value in own.items())
            settings.append(f"points=[{', '.join([f'{{{point}}}'] * (repeat + 1))}]")
            needs.append(" The last of its points is this one.")
        else:
            settings += [_setting(name, value) for name, value in own.items()]
        return self._in_words(
            f"To repeat this point, download {ONE_POINT} from the parent run's Artifacts",
            ["episweep", "run", ONE_POINT, *_options(settings)],
            needs,
        )

    @cached_property
    def _files(self) -> list[str]:
        return _beside(self.one_point)

    def _in_words(self, lead: str, command: list[str], needs: list[str]) -> str:
        """Not as a block of code, whose lines MLflow does not wrap."""
        return f"{self._origin} {lead} and run this.{''.join(needs)}\n\n`{shlex.join(command)}`"


def _beside(definition: Mapping[str, Any]) -> list[str]:
    """Sentences on what a definition names and does not hold."""
    named, said = list(dict.fromkeys(_named_in(definition))), []
    if files := [escaped(name) for name in named if "." in name and "://" not in name]:
        said.append(f" It reads {', '.join(files)}, so save it beside the original definition.")
    if given := [escaped(name) for name in named if "." not in name]:
        said.append(f" It was given {', '.join(given)} in Python: write a file's name there.")
    return said


def _named_in(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _named_in(each, name)
    elif isinstance(value, list):
        for each in value:
            yield from _named_in(each, key)
    elif isinstance(value, str):
        is_graph = _is_graph(value) or (key == "graph" and "." in value)
        yield from [value] if is_graph or key in ("path", "posterior") else []


def _is_graph(value: Any) -> bool:
    return isinstance(value, str) and bool(_GRAPH.fullmatch(value))


def _options(settings: list[str]) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


def _setting(name: str, value: Any) -> str:
    typed = value if isinstance(value, str) and _WORD.fullmatch(value) else _toml(value)
    return f"parameters.{name}={typed}" if name in _KEYS else f"{name}={typed}"


def _toml(value: Any) -> str:
    return _quoted(value) if isinstance(value, str) else text(value)


def _quoted(words: str) -> str:
    """With escapes for whatever would end its span of code, or be shown as something else."""

    def written(sign: str) -> str:
        if sign.isprintable() and sign not in "\"'`<>&\\¨":
            return sign
        return f"\\u{ord(sign):04x}" if ord(sign) <= 0xFFFF else f"\\U{ord(sign):08x}"

    return '"' + "".join(map(written, words)).replace("  ", " \\u0020") + '"'
