"""Loads the graphs that a definition names, each once."""

from collections.abc import Mapping
from typing import Any, TypeVar

from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.parameters import graph_label
from episweep.sweeps.definitions.sweep import Definition

Kind = TypeVar("Kind", bound=Definition)


def with_graphs(definition: Kind) -> tuple[Kind, dict[str, Graph]]:
    """The definition with graphs in place of their files, and those graphs by their labels."""
    model = definition.model
    loaded: dict[Any, Graph] = {}

    def graph(value: Any, words: tuple[str, ...]) -> Any:
        from episweep.analysis.readers.graphs.loading import load_graph

        if isinstance(value, list | tuple):
            return [graph(item, words) for item in value]
        if isinstance(value, str) and value in words:
            return value
        key = value if isinstance(value, str) else id(value)
        if key not in loaded:
            loaded[key] = load_graph(value, definition.folder)
        return loaded[key]

    def table(values: Mapping[str, Any]) -> dict[str, Any]:
        declared = {key: model.parameters[model.parameter_name(key)] for key in values}
        return {
            key: graph(value, declared[key].choices) if declared[key].type is Graph else value
            for key, value in values.items()
        }

    update: dict[str, Any] = {"parameters": table(definition.parameters)}
    if points := getattr(definition, "points", None):
        update["points"] = [table(point) for point in points]
    return definition.model_copy(update=update), {graph_label(g): g for g in loaded.values()}
