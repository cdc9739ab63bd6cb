"""The files that a submitted job needs, packed where it is submitted."""

import datetime
import json
import os
import re
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any, Self

from episweep.analysis.readers.graphs import file_and_columns
from episweep.errors import EpisweepError, size_text
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.interface.graph import Graph
from episweep.sweeps.definitions.files import read_source, with_settings
from episweep.sweeps.definitions.models import map_graphs, resolve_model, with_declared_graph
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import GOALS, Sweep, is_fit
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.likelihood import plan_likelihood
from episweep.sweeps.fits.run import problems_of
from episweep.sweeps.forecasts.from_fit import REFITS, changes_in, plan_from_fit
from episweep.sweeps.forecasts.run import STEPS, is_case_file
from episweep.sweeps.jobs.entrypoint import MANIFEST
from episweep.sweeps.plugins.fingerprint import is_users

_LARGEST = 100_000_000  # bytes; what Ray's job server accepts
_ON_HEAD = "head:"  # before the path of a file that lies there
_WRITTEN = "submitted.toml"  # the file that gets a bundle's keys


@dataclass(frozen=True)
class Bundle:
    command: str
    name: str
    keys: dict[str, Any]
    """The definition after --set, with every path relative to `folder`; or a forecast's changes."""
    folder: Path
    files: list[Path]
    options: dict[str, Any] = field(default_factory=dict)
    """The command's own. Paths among them are relative to the current folder."""
    fit: Path | str | None = None
    """For a forecast: one of the files, or else where the head finds it."""

    @classmethod
    def of(
        cls,
        source: str,
        settings: Sequence[str],
        included: Sequence[Path] = (),
        likelihood: dict[str, int] | None = None,
    ) -> Self:
        """A sweep, a fit, or given its options a likelihood. It is checked as a run would."""
        keys, folder = read_source(source)
        named = {*keys, *(re.split("[.=]", setting)[0].strip() for setting in settings)}
        kind = FitFile if likelihood or is_fit(named) else Sweep
        with _files_opened() as opened:
            definition = kind.load(source, settings)
        if not isinstance(definition, FitFile):
            command, name, model = "run", definition.name, plan_sweep(definition).sweep.model
        elif likelihood:
            command, name = "likelihood", f"{definition.name}-likelihood"
            goal = plan_likelihood(definition, **likelihood).problem.goal
            model = goal.with_parameters(definition).model
        else:
            command, name = "fit", definition.name
            model = problems_of(definition)[0].goal.with_parameters(definition).model
        keys = with_settings(keys, settings, kind.keys_for(definition.model))
        if isinstance(definition, Sweep) and definition.posterior:
            keys = {"model": model.name} | keys
        keys, files = _with_relative_paths(keys, model, folder)
        if definition.changes:  # their series are written out, and need no file
            keys["changes"] = definition.changes
        near = [folder, Path.cwd(), *(file.parent for file in files if file.suffix == ".py")]
        files |= _users_files(opened, near) - {Path(source).expanduser().absolute()}
        return cls(command, name, keys, folder, _with_included(files, included), likelihood or {})

    @classmethod
    def of_forecast(
        cls,
        fit: str,
        included: Sequence[Path],
        steps: int,
        backtest: bool,
        refits: int,
        changes: Path | None,
        model: str | None,
    ) -> Self:
        """A fit that lies on the head or on S3 is not sent, and only the head can check it."""
        keys, here, files = changes_in(changes), Path.cwd(), set()
        options = {"steps": STEPS.parse("steps", steps), "model": model}
        options |= {"backtest": True, "refits": REFITS.parse("refits", refits)} if backtest else {}
        options |= {"changes": _WRITTEN} if keys else {}
        place: Path | str = fit.removeprefix(_ON_HEAD)
        with _files_opened() as opened:
            if fit.startswith((_ON_HEAD, "s3://")):
                if model:
                    resolve_model(model, here)
            elif (place := _absolute(Path(fit).expanduser())).is_file():
                if is_case_file(place):
                    raise EpisweepError(
                        f"{fit} is not a fit. Cases need no cluster: use episweep forecast."
                    )
                plan_from_fit(place, steps, refits if backtest else False, model, **keys)
                files.add(place)
            else:
                raise EpisweepError(
                    f"There is no file {fit} here. If it lies on the head, write {_ON_HEAD}{fit}."
                )
        if plugin := re.fullmatch(r"(.*\.(?:py|toml))(:.*)?", model or ""):
            files.add(path := Path(plugin[1]).expanduser().resolve())
            options["model"] = Path(os.path.relpath(path)).as_posix() + (plugin[2] or "")
        files |= _users_files(opened, [here, *(file.parent for file in files)])
        kind = "backtest" if backtest else "forecast"
        name = f"{Path(place).name.removesuffix('.fit.nc')}-{kind}"
        return cls("forecast", name, keys, here, _with_included(files, included), options, place)

    def pack(self, archive: Path, options: Mapping[str, Any]) -> None:
        """Files keep their places relative to one another, and to the current folder."""
        root = os.path.commonpath([self.folder, Path.cwd(), *self.files])

        def place(path: Path) -> str:
            return Path("files", path.relative_to(root)).as_posix()

        manifest = {
            "command": self.command,
            "definition": f"{place(self.folder)}/{_WRITTEN}",
            "cwd": place(Path.cwd()),
            "options": {k: v for k, v in {**options, **self.options}.items() if v},
        }
        if isinstance(self.fit, Path):
            manifest["definition"] = place(self.fit)
        elif self.fit:
            manifest["stored"] = self.fit
        text = "".join(f"{_toml(key)} = {_toml(value)}\n" for key, value in self.keys.items())
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as pack:
            pack.writestr(MANIFEST, json.dumps(manifest))
            pack.writestr(f"{place(self.folder)}/{_WRITTEN}", text)
            for file in self.files:
                pack.write(file, place(file))
        if (size := archive.stat().st_size) > _LARGEST:
            raise EpisweepError(
                f"This job's files take {size_text(size)} compressed, and a job may have "
                f"{size_text(_LARGEST)}. Copy them to the head, and run the command there."
            )


def _with_included(files: set[Path], included: Sequence[Path]) -> list[Path]:
    if absent := [path for path in included if not path.is_file()]:
        raise EpisweepError(f"--include {absent[0]}: there is no such file.")
    return sorted(files | set(map(_absolute, included)))


def _with_relative_paths(
    keys: dict[str, Any], model: Any, folder: Path
) -> tuple[dict[str, Any], set[Path]]:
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

    def with_bundled_paths(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: with_bundled_paths(each, name) for name, each in value.items()}
        return bundled(value) if key == "path" else value

    if isinstance(model.plain, DeclaredModel):  # in full, with its contacts
        keys = keys | {"model": {"name": model.name} | model.plain.declaration.written}
    elif plugin := re.fullmatch(r"(.*\.py)(:.*)?", keys["model"]):
        keys = keys | {"model": bundled(plugin[1]) + (plugin[2] or "")}
    if any(parameter.type is Graph for parameter in model.parameters.values()):
        keys = with_declared_graph(model, keys, folder)
        keys = keys | map_graphs(keys, model, bundled_graph)
    if "posterior" in keys:
        keys = keys | {"posterior": bundled(keys["posterior"])}
    keys |= {goal: with_bundled_paths(keys[goal]) for goal in GOALS if goal in keys}
    return keys, files


@contextmanager
def _files_opened() -> Iterator[list[str]]:
    """A plug-in's helpers and data are whatever it opens as it is loaded."""
    opened: list[str] = []
    is_listening = True

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if is_listening and event == "open" and not isinstance(arguments[0], int):
            opened.append(os.fsdecode(arguments[0]))

    sys.addaudithook(note)  # a hook cannot be removed, only switched off
    try:
        yield opened
    finally:
        is_listening = False


def _users_files(opened: list[str], near: list[Path]) -> set[Path]:
    """Those below the `near` folders, but no libraries, and no hidden files: they may hold keys."""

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
