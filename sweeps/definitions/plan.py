"""A sweep with everything decided and checked, before any work is done."""

import math
import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, caught_warnings, size_text, warn
from episweep.kernels.changes.model import record_of, schedule_of
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import LatticeModel, Model, extra_shape
from episweep.kernels.interface.parameters import point_label, snap
from episweep.kernels.interface.points import Points
from episweep.kernels.interface.replicas import check_point, memory_needed
from episweep.sweeps.cluster.batches import Batch, Computed, compute
from episweep.sweeps.definitions import recording
from episweep.sweeps.definitions.axes import expand, like_stored
from episweep.sweeps.definitions.rounding import as_stored
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.plugins.fingerprint import Version, version_of
from episweep.tracking.cubes import provenance
from episweep.tracking.cubes.layout import Axis, Identity, Layout

MOST_REPLICAS = 100_000_000
LARGEST_CUBE = 10**13


@dataclass(frozen=True)
class Plan:
    sweep: Sweep
    layout: Layout
    memory: float
    """The bytes that the largest replica needs."""
    graphs: dict[str, Graph]
    """The user's graphs, by the labels that stand for them among the values."""

    @property
    def model(self) -> Model:
        return self.sweep.model

    @property
    def attributes(self) -> dict[str, Any]:
        definition = self.sweep.as_record(self.layout.identity.seed)
        return provenance.attributes(
            self.layout, self.sweep.name, definition, self.model.deterministic
        )

    def batch(self, layout: Layout, cells: tuple[np.ndarray, ...]) -> Batch:
        """The replicas at these (*axes, replica) indices of a layout that holds this plan's."""
        flat = np.ravel_multi_index(cells, layout.shape) // layout.replicas
        distinct, point = np.unique(flat, return_inverse=True)
        identity = self.layout.identity
        points = Points(identity.parameters, layout.columns_at(distinct), len(distinct))
        times = np.array(layout.times)
        return Batch(points, point, cells[-1], times, identity.seed, identity.paired, layout.curves)

    def originals(self, layout: Layout) -> np.ndarray | None:
        """For each point, the first that differs only in changes that its scenario does not use.

        None if no two are alike.
        """
        schedule, fixed = schedule_of(self.model), self.layout.identity.parameters
        if not (schedule and any(schedule.unused.values())):
            return None
        firsts: dict[Any, int] = {}
        found = np.empty(layout.points, int)
        for place, swept in enumerate(layout.every_point()):
            unused = schedule.unused.get(swept.get(SCENARIO) or fixed[SCENARIO], set())
            decisive = tuple(value for name, value in swept.items() if name not in unused)
            found[place] = firsts.setdefault((swept.get(SCENARIO), decisive), place)
        return found if len(firsts) < len(found) else None

    def can_name(self, values: Mapping[str, Any]) -> bool:
        """An earlier sweep's point may need a graph or a scenario that this one lacks."""
        return all(
            values[name] in (*parameter.choices, *self.graphs)
            for name, parameter in self.model.parameters.items()
            if parameter.type is Graph or parameter.choices
        )

    def can_run(self, values: Mapping[str, Any]) -> bool:
        """Or it may need more memory than the actors have asked for."""
        if not self.can_name(values):
            return False
        p, t_max = self.model.bind(values, self.graphs), self.layout.identity.t_max
        return memory_needed(self.model, p, t_max) <= max(self.memory, 100e6)

    def compute(self, batch: Batch, seconds: float = math.inf, catch: bool = True) -> Computed:
        """In this process."""
        return compute(self.model, self.graphs, batch, seconds, catch)

    def sample(self, count: int) -> Batch:
        """A few replicas from all over the sweep."""
        size = math.prod(self.layout.shape)
        drawn = np.random.default_rng(0).choice(size, min(count, size), replace=False)
        return self.batch(self.layout, np.unravel_index(drawn, self.layout.shape))


def plan_sweep(sweep: Sweep, stored: Layout | None = None) -> Plan:
    """Given the cube that the sweep is to extend, it takes the seed from there if it has none."""
    if stored:
        sweep = sweep.with_stored_name(stored.identity.model, stored.identity.kernel_version)
    model, stored_seed = sweep.model, stored.identity.seed if stored else None
    seed = next(s for s in (sweep.seed, stored_seed, secrets.randbits(48)) if s is not None)
    loaded, graphs = sweep.with_graphs()
    fixed, axes = expand(loaded, seed)
    if stored:
        fixed, axes = like_stored(fixed, axes, stored)
    t_max, record_every, times = _time_axis(sweep, fixed, axes, stored)
    version = version_of(model, version_in(stored) if stored else None)
    curves = recording.recorded_curves(model, sweep.record)
    if model.deterministic and sweep.replicas > 1:
        warn(f"{model.name} is deterministic, so it runs one replica, not {sweep.replicas}.")
    if sweep.window and not {"I", "C"} & set(curves):
        warn("window has no effect, since neither I nor C is recorded. Record one, or drop it.")
    if (sweep.record_every or sweep.record_at) and not curves:
        key = "record_every" if sweep.record_every else "record_at"
        warn(f"{key} has no effect, since no curve is recorded. Name one in record.")
    if sweep.major and "final_size" not in model.all_summaries:
        warn(f"major has no effect, since {model.name} has no final_size. Drop it.")
    identity = Identity(
        model.name, version.kernel, seed, sweep.paired, t_max, record_every, fixed, record_of(model)
    )
    if sweep.posterior:
        identity = replace(identity, posterior=sweep.posterior.record)
    layout = Layout(
        identity=identity,
        axes=axes,
        replicas=1 if model.deterministic else sweep.replicas,
        times=times,
        curves=curves,
        summaries=tuple(model.all_summaries),
        dtype=model.dtype,
        labels=recording.labels_of(model),
        real_curves=tuple(name for name in curves if name not in model.curves),
        code_hash=version.code_hash,
        groups=tuple(model.groups) if any(extra_shape(model, name) for name in curves) else (),
    )
    if sweep.search:
        layout = sweep.search.first_layout(loaded, layout, graphs)
    _refuse_too_large(replace(layout, replicas=sweep.max_replicas or layout.replicas))
    refuse_bad_window(sweep.window, layout.times)
    return Plan(sweep, layout, _check_every_point(model, layout, graphs), graphs)


def plan_for_layout(plan: Plan, layout: Layout) -> Plan:
    """With other points, which are checked too."""
    _refuse_too_large(layout)
    with caught_warnings():  # the sweep's own points have given their warnings
        memory = _check_every_point(plan.model, layout, plan.graphs)
    return replace(plan, layout=layout, memory=memory)


def version_in(layout: Layout) -> Version:
    return Version(layout.identity.kernel_version, layout.code_hash)


def _time_axis(
    sweep: Sweep, fixed: dict[str, Any], axes: tuple[Axis, ...], stored: Layout | None
) -> tuple[float, float, recording.Times]:
    """t_max, record_every (0 if the times are uneven) and the recorded times."""
    model, at = sweep.model, sweep.record_at
    t_max = snap(float(sweep.t_max or (isinstance(at, list) and max(at)) or model.t_max))
    every = snap(float(sweep.record_every or model.record_every))
    if stored:
        [t_max] = as_stored([t_max], [stored.identity.t_max])
        [every] = as_stored([every], [stored.identity.record_every])
    if at is None:
        return t_max, every, recording.even_times(model, t_max, every)
    step = model.step or model.record_every
    if isinstance(step, str):  # a parameter; where it is swept, no point has a longer step
        swept = (axis.column(step).max().item() for axis in axes if step in axis.names)
        step = next(swept, None) or fixed[step]
    return t_max, 0.0, recording.uneven_times(model, t_max, at, float(step))


def _refuse_too_large(layout: Layout) -> None:
    if layout.replicas > MOST_REPLICAS:
        raise EpisweepError(f"replicas = {layout.replicas:,} is past the limit, {MOST_REPLICAS:,}.")
    if layout.nbytes > LARGEST_CUBE:
        raise EpisweepError(
            f"The cube would hold {size_text(layout.nbytes)}; the limit is "
            f"{size_text(LARGEST_CUBE)}. Use fewer points or replicas, or raise record_every."
        )


def refuse_bad_window(window: tuple[float, float] | None, times: tuple[float, ...]) -> None:
    if window is None:
        return
    start, end = window
    if end > times[-1] or sum(start <= time <= end for time in times) < 3:
        raise EpisweepError(
            f"window = [{start:g}, {end:g}] is not allowed: it must rise, hold at least three "
            f"recorded times and end by t_max = {times[-1]:g}."
        )


def _check_every_point(model: Model, layout: Layout, graphs: dict[str, Graph]) -> float:
    """Refuse an impossible point by name, pass on warnings, and return the most memory needed."""
    if model.arrayed and (needed := _check_as_arrays(model, layout, graphs)) is not None:
        return needed
    memory, notes = 0.0, []
    with caught_warnings() as caught:
        for swept in layout.every_point():
            p = model.bind(layout.identity.parameters | swept, graphs)
            try:
                memory = max(memory, check_point(model, p, layout.identity.t_max))
                if isinstance(model.plain, LatticeModel) and "radius" in layout.curves:
                    model.plain.check_radius(p)
            except (ValueError, EpisweepError) as error:
                raise EpisweepError(_at(swept, error)) from None
            if caught:
                notes.append(_at(swept, caught[0].message))
                caught.clear()
    if notes:
        warn(notes[0] + (f" Likewise at {len(notes) - 1:,} more." if notes[1:] else ""))
    return memory


def _check_as_arrays(model: Model, layout: Layout, graphs: dict[str, Graph]) -> float | None:
    """None if there is anything to say, which takes a point's name."""
    places, t_max = np.arange(layout.points), layout.identity.t_max
    points = Points(layout.identity.parameters, layout.columns_at(places), layout.points)
    with caught_warnings() as caught, suppress(ValueError, EpisweepError):
        stretches = points.stretches(places, model.arrayed)
        memory = max(
            check_point(model, points.bound(model, graphs, places[s]), t_max) for s in stretches
        )
        return None if caught else memory
    return None


def _at(swept: dict[str, Any], problem: object) -> str:
    return f"At {point_label(swept)}: {problem}" if swept else str(problem)
