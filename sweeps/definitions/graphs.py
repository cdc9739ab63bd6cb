"""Loads the graphs that a definition names, each once."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import Parameter, graph_label
from episweep.sweeps.definitions.sweep import Definition

Kind = TypeVar("Kind", bound=Definition)


def with_graphs(definition: Kind) -> tuple[Kind, dict[str, Graph]]:
    """The definition with graphs in place of their files, and those graphs by their labels."""
    loaded: dict[Any, Graph] = {}

    def graph(value: Any, _: tuple[str, ...]) -> Graph:
        from episweep.analysis.readers.graphs import load_graph

        key = value if isinstance(value, str) else id(value)
        if key not in loaded:
            loaded[key] = load_graph(value, definition.folder)
        return loaded[key]

    update = map_graphs(dict(definition), definition.model, graph)
    return definition.model_copy(update=update), {graph_label(g): g for g in loaded.values()}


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
