"""The files that a submitted job needs, packed where it is submitted."""

import datetime
import json
import os
import re
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any, Self

from episweep.errors import EpisweepError, size_text
from episweep.sweeps.jobs.entrypoint import MANIFEST

_LARGEST = 100_000_000  # bytes; what Ray's job server accepts


@dataclass(frozen=True)
class Bundle:
    command: str
    name: str
    keys: dict[str, Any]
    """The definition after --set, with every path relative to `folder`."""
    folder: Path
    files: list[Path]

    @classmethod
    def of(cls, source: str, settings: Sequence[str], included: Sequence[Path] = ()) -> Self:
        """Checks the definition as a run would, so that a mistake is told at once."""
        from episweep.sweeps.definitions.files import read_source, with_settings
        from episweep.sweeps.definitions.plan import plan_sweep
        from episweep.sweeps.definitions.sweep import Sweep, is_fit
        from episweep.sweeps.fits.definition import FitFile
        from episweep.sweeps.fits.run import problems_of

        keys, folder = read_source(source)
        named = {*keys, *(re.split("[.=]", setting)[0].strip() for setting in settings)}
        kind = FitFile if is_fit(named) else Sweep
        with _files_opened() as opened:
            definition = kind.load(source, settings)
        if isinstance(definition, FitFile):
            parsed: Any = problems_of(definition)[0].goal.with_parameters(definition)
        else:
            parsed = plan_sweep(definition).sweep
        keys = with_settings(keys, settings, kind.keys_for(definition.model))
        keys, files = _with_relative_paths(keys, parsed.model, folder)
        if definition.changes:  # with their series written out
            keys["changes"] = definition.changes
        near = [folder, Path.cwd(), *(file.parent for file in files if file.suffix == ".py")]
        files |= _users_files(opened, near) - {Path(source).expanduser().absolute()}
        for path in included:
            if not path.is_file():
                raise EpisweepError(f"--include {path}: there is no such file.")
            files.add(_absolute(path))
        return cls(
            "fit" if kind is FitFile else "run", definition.name, keys, folder, sorted(files)
        )

    def pack(self, archive: Path, options: Mapping[str, Any]) -> None:
        """Files keep their places relative to one another, and to the current folder."""
        root = os.path.commonpath([self.folder, Path.cwd(), *self.files])

        def place(path: Path) -> str:
            return Path("files", path.relative_to(root)).as_posix()

        manifest = {
            "command": self.command,
            "definition": f"{place(self.folder)}/submitted.toml",
            "cwd": place(Path.cwd()),
            "options": options,
        }
        text = "".join(f"{_toml(key)} = {_toml(value)}\n" for key, value in self.keys.items())
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as pack:
            pack.writestr(MANIFEST, json.dumps(manifest))
            pack.writestr(str(manifest["definition"]), text)
            for file in self.files:
                pack.write(file, place(file))
        if (size := archive.stat().st_size) > _LARGEST:
            raise EpisweepError(
                f"This job's files take {size_text(size)} compressed, and a job may have "
                f"{size_text(_LARGEST)}. Copy them to the head, and use `episweep run` there."
            )


def _with_relative_paths(
    keys: dict[str, Any], model: Any, folder: Path
) -> tuple[dict[str, Any], set[Path]]:
    from episweep.analysis.readers.graphs import file_and_columns
    from episweep.kernels.compartments.model import DeclaredModel
    from episweep.sweeps.definitions.graphs import map_graphs

    files = set()

    def bundled(given: Any, words: Sequence[str] = ()) -> Any:
        if "://" in given:
            return given
        files.add(path := (folder / Path(given).expanduser()).resolve())
        relative = Path(os.path.relpath(path, folder)).as_posix()
        return f"./{relative}" if relative in words else relative

    def bundled_graph(given: str, words: Sequence[str]) -> str:
        file, columns = file_and_columns(given, folder)
        return ":".join([bundled(file, words), *columns])

    if isinstance(model.plain, DeclaredModel):  # in full, with its contacts
        keys = keys | {"model": {"name": model.name} | model.plain.declaration.written}
    else:
        keys = keys | map_graphs(keys, model, bundled_graph)
        if plugin := re.fullmatch(r"(.*\.py)(:.*)?", keys["model"]):
            keys["model"] = bundled(plugin[1]) + (plugin[2] or "")
    if "path" in keys.get("data", ()):
        keys["data"] = keys["data"] | {"path": bundled(keys["data"]["path"])}
    if "observe" in keys:
        keys["observe"] = {
            name: table | ({"path": bundled(table["path"])} if "path" in table else {})
            for name, table in keys["observe"].items()
        }
    return keys, files


@contextmanager
def _files_opened() -> Iterator[list[str]]:
    """A plug-in's helpers and data are whatever it opens as it is loaded."""
    opened: list[str] = []
    is_listening = True

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if is_listening and event == "open" and not isinstance(arguments[0], int):
            opened.append(os.fsdecode(arguments[0]))

    sys.addaudithook(note)  # which cannot be removed
    try:
        yield opened
    finally:
        is_listening = False


def _users_files(opened: list[str], near: list[Path]) -> set[Path]:
    """Not libraries, nor the hidden files in which they keep settings and keys."""
    from episweep.sweeps.plugins.fingerprint import is_users

    def is_near(path: Path) -> bool:
        below = [path.relative_to(folder).parts for folder in near if path.is_relative_to(folder)]
        return any(all(not p.startswith((".", "__pycache__")) for p in parts) for parts in below)

    ours = {m.__file__ for name, m in list(sys.modules.items()) if name.startswith("episweep.")}
    cached = re.compile(r"__pycache__.[^/\\]+\.pyc$")
    sources = {source_from_cache(file) if cached.search(file) else file for file in opened} - ours
    paths = map(_absolute, sources)
    return {path for path in paths if is_near(path) and path.is_file() and is_users("", str(path))}


def _absolute(path: str | Path) -> Path:
    """Without following links, since the plug-in will look for the link's name."""
    return Path(os.path.normpath(Path(path).absolute()))


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_toml(k)} = {_toml(v)}' for k, v in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        return '"' + re.sub(r'[^ -~]|["\\]', lambda c: f"\\U{ord(c[0]):08x}", value) + '"'
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return repr(value).lower()
