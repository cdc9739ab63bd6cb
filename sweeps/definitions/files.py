"""Reads a definition from TOML, JSON, a preset or a dict, applies `--set`, and explains slips."""

import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from episweep.common.text import read_text
from episweep.errors import EpisweepError, advice, unknown, warn
from episweep.kernels.interface.parameters import spelled_out

Source = str | os.PathLike[str] | Mapping[str, Any]

LARGEST_FILE = 50_000_000
MOST_POINTS = 2_000_000

_DEEPEST = 10
_TOO_DEEP = f"has lists or tables within one another, beyond the limit of {_DEEPEST} levels."
_TOO_LARGE = "has a whole number beyond the limit of 300 digits."

_PRESETS = Path(__file__).parent / "presets"
_DECIMAL_COMMA = re.compile(r"-?\d,\d+")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"\[?({_NUMBER}) *(?::|\.\.) *({_NUMBER})(?: *: *({_NUMBER}))?\]?")
_BARE_POINT = re.compile(r"(?<![\w.])\.(?=\d)|(?<=\d)\.(?![\w.])")
# Strings and comments are matched too, so that what looks like a key inside them is left alone.
_TOKENS = re.compile(
    r'''""".*?"""|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|(\w+)(?=[^\S\n]*[=.])|[^\S\n]''', re.S
)


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PRESETS.glob("*.toml"))}


def read_source(source: Source) -> tuple[dict[str, Any], Path]:
    """The definition's keys, and the folder that its paths are relative to."""
    if isinstance(source, Mapping):
        return _within_limits(dict(source)), Path.cwd()
    if not isinstance(source, str | os.PathLike):
        raise EpisweepError(f"A definition is a path, a preset's name or a dict, not {source!r}.")
    path = Path(source).expanduser()
    folder = path.resolve().parent
    if not path.is_file() and str(path) in presets():
        path, folder = presets()[str(path)], Path.cwd()
    _refuse_other_things(path)
    text = read_text(path, LARGEST_FILE)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):  # as no TOML can
        return {"name": path.stem} | _as_written(_parse_json(text, path)), folder
    try:
        return {"name": path.stem} | _parse(text), folder
    except tomllib.TOMLDecodeError as error:
        hint = toml_hint(text, str(error))
        raise EpisweepError(f"{path} is not valid TOML: {error}. {hint}".strip()) from None


def _refuse_other_things(path: Path) -> None:
    if path.suffix == ".py":
        raise EpisweepError(f'{path} is code. Name it in a .toml file: model = "{path.name}"')
    if path.exists() and path.suffix in (".zarr", ".nc"):
        raise EpisweepError(f"{path} is a result. Give the .toml file or the preset that made it.")
    if path.is_file():
        return
    if Path(f"{path}.toml").is_file():
        raise EpisweepError(f"There is no file {path}. Did you mean {path}.toml?")
    if path.suffix or len(path.parts) > 1:
        raise EpisweepError(
            f"There is no file {path}. The command `episweep init` writes one to edit."
        )
    raise unknown("file or preset", str(path), presets())


def with_settings(
    keys: dict[str, Any], settings: Iterable[str], fields: Collection[str]
) -> dict[str, Any]:
    """Apply each KEY=VALUE. A key that is not one of the definition's fields is a parameter."""
    given: dict[str, str] = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not (key and equals and value):
            raise EpisweepError(f"--set {setting!r} must look like KEY=VALUE, such as T=0.3.")
        if given.setdefault(spelled_out(key), value) != value:
            warn(f"{key} is set twice, and {value} counts. Several values go in one [list].")
        if _DECIMAL_COMMA.fullmatch(value) and key not in fields:
            warn(f"{key}={value} is two values. For one number, write {value.replace(',', '.')}.")
        if len(path := key.split(".")) > _DEEPEST:
            raise EpisweepError(f"--set {_TOO_DEEP}")
        if len(path) > 1 and path[0] not in fields and path[0] not in keys.get("parameters", ()):
            if isinstance(changes := keys.get("changes"), Mapping) and path[0] in changes:
                raise EpisweepError(f"{path[0]} is a change, so write --set changes.{setting}")
            if path[0] == "space":
                raise EpisweepError(f"A space's keys are parameters: --set {path[-1]}={value}")
            raise unknown("key", path[0], fields)
        parsed = value.strip("\"'") if key == "name" else _setting_value(value)
        keys = _with(keys, path if path[0] in fields else ["parameters", *path], parsed)
    return keys


def _with(table: Any, path: list[str], value: Any) -> dict[str, Any]:
    table = dict(table) if isinstance(table, Mapping) else {}
    key = next((old for old in table if spelled_out(old) == spelled_out(path[0])), path[0])
    return table | {key: _with(table.get(key), path[1:], value) if path[1:] else value}


def _setting_value(text: str) -> Any:
    try:
        return _parse(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        # A shell strips quotes and people leave out brackets.
        if text.count("[") > _DEEPEST:
            raise EpisweepError(f"--set {_TOO_DEEP}") from None
        if text.startswith("{") or not ("," in text or text.startswith("[")):
            return text
        return [_setting_value(item.strip()) for item in text.strip("[]").split(",")]


def _parse(text: str) -> dict[str, Any]:
    """TOML, except that a key such as δ needs no quotes, and any kind of space is a space."""

    def mended(token: re.Match[str]) -> str:
        if token[0].isspace():
            return " "
        return token[0] if token[1] is None or token[1].isascii() else f'"{token[1]}"'

    try:
        return _within_limits(tomllib.loads(text if text.isascii() else _TOKENS.sub(mended, text)))
    except RecursionError:
        raise EpisweepError(f"The definition {_TOO_DEEP}") from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python refuses to read thousands of digits
        raise EpisweepError(f"The definition {_TOO_LARGE}") from None


def _parse_json(text: str, path: Path) -> dict[str, Any]:
    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [
            key for key, count in Counter(key for key, _ in pairs).items() if count > 1
        ]:
            raise EpisweepError(f"{path} gives {repeated[0]} twice in one table. Keep one.")
        return {key: value for key, value in pairs if value is not None}

    try:
        keys = json.loads(text, object_pairs_hook=table)
    except json.JSONDecodeError as error:
        raise EpisweepError(f"{path} is not valid JSON: {error}.") from None
    except RecursionError:
        raise EpisweepError(f"The definition {_TOO_DEEP}") from None
    except ValueError:
        raise EpisweepError(f"The definition {_TOO_LARGE}") from None
    if not isinstance(keys, dict):
        raise EpisweepError(
            f'{path} is no definition. That has keys, as in {{"model": "sir-ode"}}.'
        )
    return _within_limits(keys)


def _as_written(keys: dict[str, Any]) -> dict[str, Any]:
    """The record of a fit has defaults that its goal would refuse, and its data's options apart."""
    idle: dict[str, Any] = {} if "data" in keys else {"loss": "squared"}
    idle |= {"align": {"amplitude": 1.0, "shift": 0.0}} if "target" in keys else {}
    if "observe" in keys or "target" in keys:
        keys = {key: value for key, value in keys.items() if idle.get(key) != value}
    observed = keys["observe"].values() if isinstance(keys.get("observe"), dict) else ()
    for source in (keys.get("data"), *observed):
        if isinstance(source, dict) and isinstance(source.get("options"), dict):
            source |= source.pop("options")
    return keys


def _within_limits(value: Any, key: str = "The definition", depth: int = 0) -> Any:
    """Refuses what would overwhelm the code that checks it, or the message about it."""
    if depth > _DEEPEST:
        raise EpisweepError(f"{key} {_TOO_DEEP}")
    if isinstance(value, Mapping):
        for name, item in value.items():
            _within_limits(item, str(name) if depth < 2 else key, depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            if type(item) is not float:
                _within_limits(item, key, depth + 1)
    elif isinstance(value, int) and abs(value) > 1e300:
        raise EpisweepError(f"{key} {_TOO_LARGE}")
    elif isinstance(value, range | np.ndarray) and _is_vast(value):
        raise EpisweepError(f"{key} lists too many points; the limit is {MOST_POINTS:,}.")
    return value


def _is_vast(values: range | np.ndarray) -> bool:
    return bool(values[MOST_POINTS:]) if isinstance(values, range) else values.size > MOST_POINTS


def range_hint(name: str, text: str, in_file: bool = False) -> str:
    """What to write for a range in another language's form, such as 0.1:1:0.1. Else empty."""
    if not (found := _RANGE.fullmatch(text.strip())):
        return ""
    start, stop, last = (each and _with_zeros(each) for each in found.groups())
    if last and abs(float(stop)) < abs(float(last) - float(start)):  # MATLAB's start:step:stop
        stop, last = last, stop
    keys = {"start": start, "stop": stop} | ({"step": last} if last else {"num": "10"})
    table = ", ".join(f"{key} = {value}" for key, value in keys.items())
    as_dict = ", ".join(f'"{key}": {value}' for key, value in keys.items())
    written = f"{name} = {{ {table} }}"
    typed = advice(command=f"--set '{written}', or that line in a file", python=f"{{{as_dict}}}")
    return f"For a range of {name}, write {written if in_file else typed}"


def toml_hint(text: str, complaint: str) -> str:
    """What to write on the line that the parser complains of. Empty if the slip is unknown."""
    lines, place = text.split("\n"), re.search(r"at line (\d+)", complaint)
    line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if not (equals and value) or len(line) > 200 or "overwrite" in complaint:
        return ""
    if hint := range_hint(key, value, in_file=True):
        return hint
    if _BARE_POINT.search(value) and not re.search(r"[\"']", value):
        return f"A number needs a digit on both sides of its point: {key} = {_with_zeros(value)}"
    if value in ("True", "False", "TRUE", "FALSE"):
        return f"Write it in lower case: {key} = {value.lower()}"
    if re.fullmatch(rf"{_NUMBER}(, *{_NUMBER})+", value):
        return f"A list needs brackets, and a number a decimal point: {key} = [{value}]"
    if re.search(r"[\"'{=]", value) or not re.search(r"[^\W\d]", re.sub(_NUMBER, "", value)):
        return ""
    quoted = re.sub(r"[^\[\], ][^\[\],]*", lambda word: f'"{word[0].strip()}"', value)
    return f"Text needs quotes: {key} = {quoted}"


def _with_zeros(text: str) -> str:
    return _BARE_POINT.sub(lambda dot: ".0" if text[: dot.start()][-1:].isdigit() else "0.", text)
