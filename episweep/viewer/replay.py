"""Runs one replica of a cube again from its stream, and chooses which replica and times to show."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from episweep.analysis.indexing.declarations import declaration_in
from episweep.analysis.indexing.groups import is_apart
from episweep.analysis.indexing.selection import (
    middle_point,
    provenance_in,
    schedule_in,
    swept_names,
)
from episweep.analysis.indexing.status import Status
from episweep.analysis.readers.graphs import load_graph
from episweep.common.memory import memory_free
from episweep.errors import EpisweepError, advice, size_text
from episweep.kernels.changes.model import scheduled
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.interface.calling import generator_for
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import graph_label
from episweep.kernels.interface.replicas import step_length, steps_at
from episweep.kernels.interface.runs import Frame, FrameSource
from episweep.kernels.random.streams import point_key, replica_streams
from episweep.kernels.registry import find_model, model_names
from episweep.sweeps.definitions.models import resolve_model
from episweep.sweeps.plugins.fingerprint import Version, running_here, version_of
from episweep.tracking.cubes.layout import Identity
from episweep.tracking.cubes.provenance import identity_in

if TYPE_CHECKING:
    import networkx as nx

_TINY = 1e-12
_MOST_SEARCHED = 2000  # replicas, for one that took off
_MOVING = {"position": ("agent", "xy"), "tail": ("agent", "age", "xy")}
_TAKEN = ("counts", "state", *_MOVING)


@dataclass(frozen=True)
class Replica:
    """All that is needed to run one replica again."""

    model: Model
    identity: Identity
    swept: Mapping[str, Any]
    index: int
    graphs: Mapping[str, Graph]

    @classmethod
    def of(cls, cube: xr.Dataset, graph: Any = None, model: Any = None) -> Self:
        """The one replica that a narrowed cube holds."""
        found, identity = model_of(cube, model), identity_in(cube.attrs)
        swept = {name: _only(cube, name) for name in swept_names(cube)}
        graphs = _graphs(found, identity.parameters | swept, graph)
        return cls(found, identity, swept, _only(cube, "replica"), graphs)

    @property
    def p(self) -> Any:
        return self.model.bind(self.identity.parameters | dict(self.swept), self.graphs)

    @property
    def step_length(self) -> float | None:
        """None in continuous time."""
        return step_length(self.model, self.p)

    @property
    def tick(self) -> float:
        """A short time: a step, or else the model's usual interval between records."""
        return self.step_length or self.model.record_every

    def clocks_at(self, times: ArrayLike) -> list[Any]:
        """What a `FrameSource` takes for these times: the steps, or else the times themselves."""
        times = np.asarray(times, float)
        return (steps_at(self.model, self.p, times) if self.step_length else times).tolist()

    def frame_source(self, until: float | None = None) -> FrameSource:
        """Start the replica afresh. With another `until` than t_max, it may draw differently."""
        model, identity = self.model, self.identity
        values = identity.parameters | dict(self.swept)
        key = point_key(model, values, int(identity.seed), identity.paired)
        [stream] = replica_streams(key, np.array([self.index]))
        t_max = identity.t_max if until is None else until
        if callable(own := model.frames):
            source = stream if model.batched else generator_for(stream)
            return own(self.p, source, self.clocks_at([t_max])[0])
        from episweep.kernels.changes.controller import Playback
        from episweep.kernels.changes.model import timeline_of

        playback = Playback(timeline_of(model, self.p, t_max), stream)
        if not isinstance(model.plain, DeclaredModel):
            return playback
        return lambda clock: _as_shown(playback(clock), model, self.p)


def replay(
    cube: xr.Dataset,
    times: ArrayLike | None = None,
    *,
    graph: "Graph | nx.Graph | str | os.PathLike[str] | None" = None,
    model: Model | Mapping[str, Any] | str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Run one replica again, to see its lattice, agents or graph at some times.

    Parameters
    ----------
    cube : xarray.Dataset
        From `run`, `simulate` or `open_cube`, narrowed to one point and one replica.
    times : list of float, optional
        From 0 to t_max. By default, the cube's.
    graph, model : optional
        Your own graph or plug-in, if the cube was made with one, since it holds neither.

    Returns
    -------
    xarray.Dataset
        At each time, the `state` of every site, node or agent, and the counts. Agents also have
        their `position`, and a graph its `edges`. For a declared model, `attrs["states"]` names the
        states in the order of their codes. It raises if a count differs from the cube's.

    Examples
    --------
    >>> cube = episweep.simulate("ising-contact", L=20, t_max=10, seed=1)
    >>> dict(episweep.replay(cube.isel(replica=0), [0, 5, 10])["state"].sizes)
    {'time': 3, 'y': 20, 'x': 20}
    """
    replica = Replica.of(cube, graph, model)
    times = _checked_times(recorded_times(cube) if times is None else times, replica.identity.t_max)
    arrays: dict[str, np.ndarray] = {}
    with running_here(replica.model):
        frame_at = replica.frame_source()
        for row, clock in enumerate(replica.clocks_at(times)):
            frame = frame_at(clock)
            taken = {k: np.asarray(v) for k, v in frame.items() if k in _TAKEN}
            arrays = arrays or _room_for(taken, len(times))
            if "tail" in taken:  # a change can make it shorter or longer
                length = max(arrays["tail"].shape[2], taken["tail"].shape[1])
                arrays["tail"] = _padded(arrays["tail"], length)
                taken["tail"] = _padded(taken["tail"], length)
            for name, values in taken.items():
                arrays[name][row] = values
    counts = dict(zip(replica.model.curves, arrays.pop("counts").T, strict=True))
    _check_against_cube(counts, times, cube)
    frames = _labelled(replica, times, counts, arrays, frame)
    return frames.assign_attrs(provenance_in(cube) | frames.attrs)


def active_changes(
    spans: Iterable[tuple[str, float, float]], earlier: float, now: float
) -> list[str]:
    """The changes that govern the step up to now, and the removals since an earlier time."""
    since, until = earlier - _TINY, now - _TINY
    return sorted({name for name, a, b in spans if a < until <= b or since <= a == b < until})


def recorded_times(cube: xr.Dataset) -> np.ndarray:
    """A cube without curves has only its start and its end."""
    return cube["time"].values if "time" in cube.coords else np.array([0, cube.attrs["t_max"]])


def infectious_codes(model: Model) -> list[int]:
    """Of the states whose reach and tail are shown."""
    names = ["I"] if "I" in model.states else model.active
    return [code for code, name in enumerate(model.states) if name in names]


def _as_shown(frame: Frame, model: Model, p: Any) -> Frame:
    """A declared model's frame, with the meanings that a built-in one's has."""
    if "graph" in frame and getattr(p, "kind", None) == "barabasi-albert":
        frame["m"] = round(p.degree / 2)
    if "tail" in frame:  # a rule keeps the tails of all whom it counts
        is_infectious = np.isin(frame["state"], infectious_codes(model))
        frame["tail"] = np.where(is_infectious[:, None, None], frame["tail"], np.nan)
    return frame


def require_frames(model: Model) -> None:
    if not model.frames:
        raise EpisweepError(
            f"The model {model.name} has no lattice, agents or graph to show. "
            f"{advice(command='`episweep plot`', python='episweep.plots.curves')} draws its curves."
        )
    if callable(model.frames) and model is not model.plain:
        raise EpisweepError(
            f"The frames function of {model.name} cannot follow changes. Declare frames=True, and "
            "yield each frame with the outputs."
        )


def model_of(cube: xr.Dataset, given: Any = None) -> Model:
    """The model that made a cube. It must have the same version, and frames."""
    if not isinstance(cube, xr.Dataset) or not {"axes", "kernel_version"} <= set(cube.attrs):
        raise EpisweepError(
            "Only a Dataset from run, simulate or open_cube, with its attrs, can be replayed."
        )
    identity = identity_in(cube.attrs)
    if given is None:
        given = dict(declaration_in(cube.attrs)) or None
    if given is None and identity.model not in model_names():
        raise EpisweepError(
            f"The cube was made by the model {identity.model!r}, which is not installed. "
            "Give it again: --model FILE.py, or model= in Python."
        )
    model = find_model(identity.model) if given is None else resolve_model(given, Path.cwd())
    model = scheduled(model.plain, schedule_in(cube.attrs))
    require_frames(model)
    version = version_of(model, Version(identity.kernel_version)).kernel
    if (model.name, version) != (identity.model, identity.kernel_version):
        raise EpisweepError(
            f"The cube was made by {identity.model} at kernel version {identity.kernel_version}, "
            f"and this is {model.name} at {version}, which would take another course. "
            "Use the version that made it, or run the sweep again."
        )
    return model


def _only(cube: xr.Dataset, name: str) -> Any:
    if name not in cube.coords or cube[name].size != 1:
        held = f"{cube[name].size} values of" if name in cube.coords else "lost its coordinate"
        along = cube[name].dims[0] if name in cube.coords else name
        raise EpisweepError(
            f"One replica of one point is replayed, but the cube has {held} {name}. "
            f"Narrow it, as in cube.isel({along}=0), and drop no coordinate."
        )
    return cube[name].values.item()


def _graphs(model: Model, values: Mapping[str, Any], given: Any) -> dict[str, Graph]:
    needed = {
        values[name]
        for name, parameter in model.parameters.items()
        if parameter.type is Graph and values[name] not in parameter.choices
    }
    if given is not None and not needed:
        raise EpisweepError("This point did not run on a graph of your own. Leave the graph out.")
    graphs = {}
    if given is not None:
        weighted = getattr(model.plain, "uses_weights", False)
        graph = load_graph(given, Path.cwd(), weighted=weighted)
        graphs[graph_label(graph)] = graph
    if missing := needed - graphs.keys():
        wrong = f"The one given is {min(graphs)}. " if graphs else ""
        raise EpisweepError(
            f"This point ran on your own graph, {min(missing)}, which a cube does not hold. "
            f"{wrong}Give the same graph again: --graph FILE, or graph= in Python."
        )
    return graphs


def _checked_times(given: ArrayLike, t_max: float) -> np.ndarray:
    times = np.ravel(given)
    if times.dtype.kind not in "iuf" or not (times.size and all((times >= 0) & (times <= t_max))):
        raise EpisweepError(
            f"times = {given!r:.60} is not allowed: give numbers from 0 to t_max = {t_max:g}."
        )
    return np.unique(times)


def _room_for(taken: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    needed = count * sum(values.nbytes for values in taken.values())
    if needed > (limit := memory_free()):
        raise EpisweepError(
            f"{count:,} frames need about {size_text(needed)} of memory, and "
            f"{size_text(limit)} is free. Ask for fewer."
        )
    return {name: np.empty((count, *each.shape), each.dtype) for name, each in taken.items()}


def _padded(tails: np.ndarray, length: int) -> np.ndarray:
    widths = [(0, 0)] * (tails.ndim - 2) + [(0, length - tails.shape[-2]), (0, 0)]
    return np.pad(tails, widths, constant_values=np.nan) if length > tails.shape[-2] else tails


def _labelled(
    replica: Replica,
    times: np.ndarray,
    counts: Mapping[str, np.ndarray],
    arrays: Mapping[str, np.ndarray],
    last: Frame,
) -> xr.Dataset:
    model, axes = replica.model, ("z", "y", "x")[1 - arrays["state"].ndim :]
    places = ("node",) if "graph" in last else ("agent",) if "position" in last else axes
    dims = {"state": places} | _MOVING
    variables: dict[str, Any] = {
        name: (("time", *dims[name]), values) for name, values in arrays.items()
    }
    graph = {"edges": (("edge", "end"), last["graph"].edges)} if "graph" in last else {}
    taken = {"changes", *variables, *graph}
    taken |= {dim for each, _ in (variables | graph).values() for dim in each}

    def own(name: str) -> str:
        """A user may have called a curve or a parameter `x` or `state`."""
        return f"{name}_" if name in taken else name

    for name, meaning in model.curves.items():
        variables[own(name)] = ("time", counts[name], {"long_name": meaning})
    attrs = {k: v for k, v in last.items() if k in ("side", "diameter", "reach", "lattice")}
    if isinstance(model.plain, DeclaredModel):
        attrs["states"] = json.dumps({own(name): each for name, each in model.states.items()})
        if "reach" in last:
            attrs["infectious"] = infectious_codes(model)
    time = ("time", times, {"long_name": "time", "unit": model.time_unit})
    coordinates = {own(name): value for name, value in replica.swept.items()}
    coordinates |= {"time": time, "replica": replica.index}
    if spans := last.get("changes"):
        attrs["spans"] = json.dumps(spans)
        earlier = [times[0] - replica.tick, *times[:-1]]
        acted = [
            ", ".join(active_changes(spans, *pair)) for pair in zip(earlier, times, strict=True)
        ]
        coordinates["changes"] = ("time", np.array(acted, object))
    return xr.Dataset(variables | graph, coordinates, {"model": model.name, **attrs})


def _check_against_cube(
    counts: Mapping[str, np.ndarray], times: np.ndarray, cube: xr.Dataset
) -> None:
    """Wherever the cube recorded a count, the frames must have the same."""
    for name in (name for name in counts if name in cube):
        _, ours, theirs = np.intersect1d(times, cube["time"], return_indices=True)
        stored = cube[name].values.ravel()[theirs]
        if (differs := (counts[name][ours] != stored) & ~np.isnan(stored)).any():
            raise EpisweepError(
                f"The replay is not the cube's replica: {name} differs at "
                f"t = {times[ours][differs][0]:g}. The cube's values or "
                "coordinates were changed, or the model's frames do not follow its function."
            )


def one_point(cube: xr.Dataset) -> xr.Dataset:
    """The point whose replica is to run again."""
    if is_apart(cube):
        raise EpisweepError("A replica runs again with all its groups. Leave out --select group.")
    return middle_point(cube)


def one_replica(point: xr.Dataset, index: int | None = None) -> tuple[xr.Dataset, str]:
    """The replica asked for, or else the first that took off, with words that say which."""
    held = point["replica"].values
    if index is not None and index not in held:
        span = f"{held.min()} to {held.max()}" if len(held) > 1 else f"only {held[0]}"
        raise EpisweepError(f"There is no replica {index}. The cube has {span}.")
    point = point if index is None else point.sel(replica=[index])
    finished = np.flatnonzero(point["status"].values == Status.DONE)[:_MOST_SEARCHED]
    if not len(finished):
        what = "No replica of this point has" if index is None else f"Replica {index} has not"
        raise EpisweepError(f"{what} finished. Run the sweep again to complete it.")
    point = point.isel(replica=finished)
    row, why = _first_to_take_off(point) if len(finished) > 1 and "C" in point else (0, "")
    return point.isel(replica=row).load(), f"replica {point['replica'].values[row]}{why}"


def _first_to_take_off(point: xr.Dataset) -> tuple[int, str]:
    first, last = point["C"].isel(time=[0, -1]).transpose("time", "replica").values
    everyone = first + point["S"].isel(time=0).values if "S" in point else np.inf
    grew = (last > first) & ((last >= 10 * first) | (2 * last >= everyone + first))
    if (took_off := grew & (2 * last >= last.max())).any():
        return int(took_off.argmax()), ", the first that took off"
    return int(last.argmax()), ", the largest outbreak, since none took off"


def frame_times(replica: xr.Dataset, count: int, step: float | None) -> np.ndarray:
    """Up to `count` times, evenly from the start until the counts no longer change."""
    times = recorded_times(replica)
    curves = np.array([each.values for each in replica.values() if each.dims == ("time",)])
    changes = np.flatnonzero(np.diff(curves.reshape(-1, len(times))).any(axis=0))
    last = changes[-1] + 1 if len(changes) else len(times) - 1
    if count == 1:
        return times[[int(replica["I"].values.argmax() if "I" in replica else last)]]
    # Prefer recorded times: they are round, and their counts can be checked against the cube.
    if count <= last + 1 and replica.attrs.get("record_every", 1):
        return times[np.linspace(0, last, count).round().astype(int)]
    if step is None:
        digits = 3 - math.floor(math.log10(times[last]))  # so that titles are short
        return np.linspace(0, times[last], count).round(digits).clip(max=times[last])
    steps = np.unique(np.linspace(0, times[last] / step, count).round())
    return np.unique(np.minimum(steps * step, times[last]))
