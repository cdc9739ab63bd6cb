"""Finds the model that a definition names or declares, and its parameters' groups and graphs."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from episweep.errors import EpisweepError, unknown
from episweep.kernels.compartments.declaration import parse_declaration, parse_groups, suffix_of
from episweep.kernels.compartments.model import DeclaredModel, declared
from episweep.kernels.compartments.sites.declaration import parse_spatial_declaration
from episweep.kernels.compartments.sites.model import SpatialModel, declared_in_space
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.spaces.kinds import OwnGraph
from episweep.sweeps.definitions.files import read_source
from episweep.sweeps.plugins.loading import load_model

_OF_A_RANGE = {"start", "stop", "step", "num", "log", "low", "high"}


def resolve_model(given: Any, folder: Path) -> Model:
    """`given` is a declaration (a table or a .toml file), a built-in model or a plug-in."""
    if isinstance(given, str | Path) and str(given).lower().endswith(".toml"):
        if not (path := folder / Path(given).expanduser()).is_file():
            raise EpisweepError(f"model = {str(given)!r}, but there is no file {path}.")
        given, folder = read_source(path)
        if "model" in given:  # a sweep or a fit
            if not isinstance(given := given["model"], Mapping):
                raise EpisweepError(f"{path} declares no model. It runs {given!r}.")
            given = {"name": path.stem, **given}
    if not isinstance(given, Mapping):
        return load_model(given, folder)
    if "space" in given:
        return declared_in_space(parse_spatial_declaration(_with_graph_found(given, folder)))
    return declared(parse_declaration(_with_labels_followed(given, folder)))


def _with_graph_found(given: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """A declaration whose own graph is an absolute path or a Graph, and so means one everywhere."""
    if not (isinstance(space := given["space"], Mapping) and space.get("kind") == "file"):
        return given

    def found(value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return str((folder / Path(value).expanduser()).absolute())
        if isinstance(value, list | tuple):
            raise EpisweepError(
                "space takes one graph. To sweep several, list them as graph under the sweep's "
                "[parameters]."
            )
        from episweep.analysis.readers.graphs import load_graph

        return value if value is None else load_graph(value, folder, weighted=True)

    names = {*OwnGraph.PARAMETERS, *OwnGraph.OTHER_KEYS}
    return {**given, "space": {k: found(v) if k in names else v for k, v in space.items()}}


def with_declared_graph(model: Model, keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A definition's keys, with the graph of its model's space wherever they give none."""
    plain, parameters = model.plain, keys.get("parameters", {})
    if not (isinstance(plain, SpatialModel) and isinstance(plain.declaration.space, OwnGraph)):
        return keys
    points = keys["points"] if isinstance(keys.get("points"), list) else []
    if not all(isinstance(table, Mapping) for table in (parameters, *points)):
        return keys  # which parsing refuses
    if "graph" in parameters or (points and all("graph" in point for point in points)):
        return keys
    if (graph := plain.declaration.space.graph) is None:
        raise EpisweepError(
            f'The space of {model.name} has no graph. Name one, as in space = {{ kind = "file", '
            'graph = "contacts.csv" }, or give graph as a parameter.'
        )
    if isinstance(graph, str) and Path(graph).is_relative_to(folder):  # as the cube records it
        graph = Path(graph).relative_to(folder).as_posix()
    return keys | {"parameters": {**parameters, "graph": graph}}


def _with_labels_followed(given: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """A declaration whose contacts and values by group are in the order of its groups."""
    if not (groups := parse_groups(given.get("groups", ()))):
        return given
    given = dict(given)
    contacts: Any = given.get("contacts")
    is_file = isinstance(contacts, str | Path)
    if is_file or (hasattr(contacts, "loc") and contacts.ndim == 2):
        from episweep.analysis.readers.matrices import labelled_matrix, read_matrix

        given["contacts"] = (
            read_matrix(folder / Path(contacts).expanduser(), groups)
            if is_file
            else labelled_matrix(contacts, groups)
        )

    def by_group(name: str, value: Any) -> Any:
        if isinstance(value, Mapping) and "default" in value:
            return {**value, "default": by_group(name, value["default"])}
        return _by_label(name, value, groups) if _has_labels(value) else value

    for key in ("parameters", "initial"):
        if isinstance(table := given.get(key), Mapping):
            given[key] = {name: by_group(name, value) for name, value in table.items()}
    return given


def _has_labels(value: Any) -> bool:
    """Whether this is a pandas Series or an xarray DataArray whose places have names."""
    if not hasattr(value, "loc") or value.ndim != 1:
        return False
    return type(_as_series(value).index).__name__ != "RangeIndex"


def _as_series(value: Any) -> Any:
    return value if hasattr(value, "index") else value.to_pandas()


def _by_label(name: str, value: Any, groups: Sequence[str]) -> Any:
    from episweep.analysis.readers.matrices import Groups

    series = _as_series(value)
    try:
        places = Groups(groups).places_in(list(map(str, series.index)), "values")
    except ValueError as fault:
        raise EpisweepError(f"{name} does not suit the groups: {fault}.") from None
    return value if places is None else dict(zip(groups, series.iloc[places].tolist(), strict=True))


def with_groups_spelled_out(model: Model, keys: dict[str, Any]) -> dict[str, Any]:
    """The keys with their model, and with N_young and N_old for N = { young = …, old = … }."""
    if not isinstance(model, DeclaredModel) or not model.groups:
        return keys | {"model": model}

    def spelled_out(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        entries: dict[str, Any] = {}
        others: dict[str, Any] = {}
        for name, value in table.items():
            if _has_labels(value) and set(model.groups) & set(map(str, _as_series(value).index)):
                value = _by_label(name, value, model.groups)
            is_range = isinstance(value, Mapping) and set(value) <= _OF_A_RANGE
            if not isinstance(value, Mapping) or (is_range and not set(value) <= set(model.groups)):
                others[name] = value
                continue
            if strange := [group for group in value if group not in model.groups]:
                raise unknown(f"group of {name}", strange[0], model.groups)
            entries |= {f"{name}_{suffix_of(group)}": each for group, each in value.items()}
        return entries | others  # --set N_old=… overrides the table

    tables = [parameters := spelled_out(keys.get("parameters", {}))]
    keys = keys | {"parameters": parameters}
    if isinstance(keys.get("points"), list):
        keys["points"] = list(map(spelled_out, keys["points"]))
        tables += keys["points"]
    names = {name for table in tables if isinstance(table, Mapping) for name in table}
    return keys | {"model": model.for_parameters(names)}


def map_graphs(keys: Mapping[str, Any], model: Model, change: Callable[..., Any]) -> dict[str, Any]:
    """A definition's `parameters` and `points`, with `change(graph, choices)` for each graph."""

    def changed(value: Any, declared: Parameter) -> Any:
        if declared.type is not Graph or (isinstance(value, str) and value in declared.choices):
            return value
        if isinstance(value, list | tuple):
            return [changed(item, declared) for item in value]
        return change(value, declared.choices)

    def table(values: Mapping[str, Any]) -> dict[str, Any]:
        return {k: changed(v, model.parameters[model.parameter_name(k)]) for k, v in values.items()}

    points = {"points": list(map(table, keys["points"]))} if keys.get("points") else {}
    return {"parameters": table(keys.get("parameters", {})), **points}
