"""Reads a definition from a TOML file, a preset or a dict, and applies `--set` to it."""

import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from episweep.common.text import read_text
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.interface.parameters import spelled_out

Source = str | os.PathLike[str] | Mapping[str, Any]

LARGEST_FILE = 50_000_000

_PRESETS = Path(__file__).parent / "presets"
_DECIMAL_COMMA = re.compile(r"-?\d,\d+")
# Strings and comments are matched too, so that what looks like a key inside them is left alone.
_TOKENS = re.compile(
    r'''""".*?"""|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|(\w+)(?=[^\S\n]*[=.])|[^\S\n]''', re.S
)


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PRESETS.glob("*.toml"))}


def read_source(source: Source) -> tuple[dict[str, Any], Path]:
    """The definition's keys, and the folder that its paths are relative to."""
    if isinstance(source, Mapping):
        return dict(source), Path.cwd()
    if not isinstance(source, str | os.PathLike):
        raise EpisweepError(f"A definition is a path, a preset's name or a dict, not {source!r}.")
    path = Path(source).expanduser()
    folder = path.resolve().parent
    if not path.is_file() and str(path) in presets():
        path, folder = presets()[str(path)], Path.cwd()
    _refuse_other_things(path)
    try:
        return {"name": path.stem} | _parse(read_text(path, LARGEST_FILE)), folder
    except tomllib.TOMLDecodeError as error:
        raise EpisweepError(f"{path} is not valid TOML: {error}.") from None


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
        raise EpisweepError(f"There is no file {path}. `episweep init` writes one to edit.")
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
        path = key.split(".")
        if len(path) > 1 and path[0] not in fields and path[0] not in keys.get("parameters", ()):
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
        if text.startswith("{") or not ("," in text or text.startswith("[")):
            return text
        return [_setting_value(item.strip()) for item in text.strip("[]").split(",")]


def _parse(text: str) -> dict[str, Any]:
    """TOML, except that a key such as δ needs no quotes, and any kind of space is a space."""

    def mended(token: re.Match[str]) -> str:
        if token[0].isspace():
            return " "
        return token[0] if token[1] is None or token[1].isascii() else f'"{token[1]}"'

    return tomllib.loads(text if text.isascii() else _TOKENS.sub(mended, text))
