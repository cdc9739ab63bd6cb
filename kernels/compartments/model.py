"""A declaration as a model like any other. Making one does not import numba."""

import hashlib
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.declaration import Declaration, suffix_of
from episweep.kernels.compartments.expressions import evaluate, parts
from episweep.kernels.compartments.program import Program
from episweep.kernels.interface.calling import ApplyChanges, Outputs
from episweep.kernels.interface.model import ACTIONS, BY_GROUP, EVENTS, SIRC, Model, RecordingModel
from episweep.kernels.interface.parameters import LARGEST_INTEGER, Parameter
from episweep.kernels.interface.points import rows_of
from episweep.kernels.interface.replicas import steps_at
from episweep.kernels.interface.runs import Particles
from episweep.kernels.random.streams import key_of

VERSION = 1  # of the methods. Raise it whenever the same stream would give other numbers
_VALUES_AT_ONCE = 2**18  # the size of a run's state, which decides how many replicas it takes


@dataclass(frozen=True, kw_only=True, eq=False)
class DeclaredModel(RecordingModel):
    declaration: Declaration
    arrayed: Sequence[str] = ()
    start_particles: Callable[[Any, Any], Particles] | None = None

    def for_parameters(self, given: Collection[str]) -> "DeclaredModel":
        """This model with each parameter shared or split by group, as the `given` names have it."""
        d, parameters = self.declaration, {}
        for name, parameter in d.parameters.items():
            values = np.broadcast_to(parameter.default, len(d.groups) or 1).tolist()
            if entries := [each for each in entries_of(name, d.groups) if each in given]:
                if name in given:
                    raise EpisweepError(f"Both {name} and {entries[0]} are given. Keep one.")
                parameter = replace(parameter, default=tuple(values))
            parameters[name] = replace(parameter, default=values[0]) if name in given else parameter
        if parameters == d.parameters:
            return self
        return replace(declared(replace(d, parameters=parameters)), version=self.version)


def entries_of(name: str, groups: Sequence[str]) -> dict[str, str]:
    """The names of a parameter's values, each with its group."""
    return {f"{name}_{suffix_of(group)}": group for group in groups}


def declared(d: Declaration) -> DeclaredModel:
    settings, engine = d.settings, _Engine(d)
    is_stepped, is_ode = settings["method"] == "binomial", settings["method"] == "ode"
    curves = {name: (SIRC | {"E": "exposed"}).get(name, name) for name in d.curves}
    curves |= {n: EVENTS + f.text.partition(":")[0].strip() for n, f in d.flows.items()}
    if d.groups:
        curves |= {name + BY_GROUP: meaning for name, meaning in curves.items()}
    record_every = max(1, settings["dt"]) if is_stepped else 1
    return DeclaredModel(
        declaration=d,
        function=engine,
        name=settings["name"],
        description=settings["description"] or f"Declared, with the method {settings['method']}.",
        parameters=_parameters(d) | ({"dt": _step(settings)} if is_stepped else {}),
        curves=curves,
        groups=d.groups,
        t_max=settings["t_max"],
        time_unit=settings["time_unit"],
        step="dt" if is_stepped else None,
        record_every=record_every if settings["t_max"] >= 10 else settings["t_max"] / 100,
        population=engine.population if d.population is not None else None,
        active=d.active,
        check=engine.check,
        deterministic=is_ode,
        start_particles=None if is_ode else engine.start,
        changeable=(*_in_rates(d, engine.fields), *ACTIONS),
        arrayed=engine.only_in_rates,
        batched=True,
        version=_version(d),
    )


def _version(d: Declaration) -> str:
    """A hash of all that decides the results. Cubes store it, so what is hashed cannot change."""
    method, contacts = d.settings["method"], None
    dt = d.settings["dt"] if method == "binomial" else 0.0
    t_max = d.settings["t_max"] if method == "ode" else 0.0
    if d.contacts is not None:
        contacts = hashlib.sha256(d.contacts.astype("<f8").data).hexdigest()
    defaults = {name: p.default for name, p in d.parameters.items()}
    flows = [[name, flow.sources, flow.targets, flow.rate] for name, flow in d.flows.items()]
    formulas = flows, list(d.initial.items()), d.outputs, d.population
    key = key_of(method, dt, d.groups, contacts, defaults, *formulas, d.active, t_max)
    return f"{VERSION}-{key:032x}"[:14]


def _in_rates(d: Declaration, fields: dict[str, list[str]]) -> list[str]:
    """The parameters that can change: those of the rates, but not the size of the population."""
    used = {part for flow in d.flows.values() for part in parts(flow.rate)}
    used -= {"N", *parts(d.population or 0.0)}
    return [field for name in d.parameters if name in used for field in fields[name]]


def _step(settings: dict[str, Any]) -> Parameter:
    return Parameter(float, settings["dt"], "length of a step", unit=settings["time_unit"], above=0)


def _parameters(d: Declaration) -> dict[str, Parameter]:
    found = {}
    for name, p in d.parameters.items():
        if not isinstance(p.default, tuple):
            found[name] = p
            continue
        entries = entries_of(name, d.groups).items()
        for (entry, group), value in zip(entries, p.default, strict=True):
            if entry in d.parameters:
                raise EpisweepError(
                    f"The parameter {entry} clashes with {name} of the group {group}."
                )
            found[entry] = replace(p, default=value, meaning=f"{p.meaning or name}: {group}")
    return found


class _Engine:
    """A declared model's `function`, which makes a recorder. It compiles on first use."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration, self._groups = declaration, len(declaration.groups) or 1
        self.fields = {
            name: list(entries_of(name, declaration.groups))
            if isinstance(p.default, tuple)
            else [name]
            for name, p in declaration.parameters.items()
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """Leaves out the address of the machine code, which is valid only in this process."""
        return _Engine, (self.declaration,)

    def __call__(
        self, model: Model, times: np.ndarray, rows: int, curves: Sequence[str]
    ) -> "_Recorder":
        return _Recorder(self, model, times, rows, curves)

    @cached_property
    def compiled(self) -> Any:
        from episweep.kernels.compartments.run import Compiled

        return Compiled(Program(self.declaration))

    @cached_property
    def only_in_rates(self) -> list[str]:
        """The parameters that neither an initial count nor the population depends on."""
        trees = [tree for each in self.declaration.initial.values() for tree in each]
        trees += [] if self.declaration.population is None else [self.declaration.population]
        used = {part for tree in trees for part in parts(tree) if isinstance(part, str)}
        return [f for name, fields in self.fields.items() if name not in used for f in fields]

    def start(self, p: Any, streams: np.ndarray, destination: Any = None) -> Any:
        from episweep.kernels.compartments.run import NOWHERE, Compartments

        initial, destination = self._initial(self._constants(p)), destination or NOWHERE
        return Compartments(self.compiled, self._constants, p, initial, streams, destination)

    def population(self, p: Any) -> float:
        assert self.declaration.population is not None
        with np.errstate(all="ignore"):
            each = evaluate(self.declaration.population, self._constants(p))
        return sum(np.broadcast_to(each, self._groups).tolist())

    def check(self, p: Any) -> None:
        for name, counts in self._initial(self._constants(p), warns=True).items():
            if not (is_allowed := (counts >= 0) & (counts <= LARGEST_INTEGER)).all():
                k = is_allowed.argmin()
                where = f" in the group {self.declaration.groups[k]}" if counts.size > 1 else ""
                raise ValueError(
                    f"The initial count of {name} is {counts[k]:g}{where}. It must lie between 0 "
                    "and 2^53."
                )
        if self.declaration.population is not None and not 0 < self.population(p) < np.inf:
            raise ValueError(f"The population is {self.population(p):g}, but must be above 0.")

    def _constants(self, p: Any) -> dict[str, np.ndarray]:
        """Each parameter's value, or its values by group. A row for each replica if they differ."""
        found = {n: [getattr(p, f) for f in fields] for n, fields in self.fields.items()}
        return {
            name: np.stack(np.broadcast_arrays(*each), 1)
            if np.ndarray in map(type, each)
            else np.array(each)
            for name, each in found.items()
        }

    def _initial(self, values: dict[str, np.ndarray], warns: bool = False) -> dict[str, np.ndarray]:
        found, is_ode = {}, self.declaration.settings["method"] == "ode"
        with np.errstate(all="ignore"):
            for name, trees in self.declaration.initial.items():
                each = [np.ravel(evaluate(tree, values)) for tree in trees]
                counts = each[0]
                if len(each) > 1:  # each group takes its own value of its own formula
                    counts = np.array([v[k % len(v)] for k, v in enumerate(each)])
                found[name] = counts if is_ode else counts.round()
                if warns and ((found[name] == 0) & (counts > 1e-9)).any():
                    warnings.warn(
                        f"The initial count of {name} is rounded to nobody.", stacklevel=1
                    )
        return found


class _Recorder:
    """A recorder into whose arrays the compiled methods write directly."""

    def __init__(
        self, engine: _Engine, model: Model, times: np.ndarray, rows: int, curves: Sequence[str]
    ) -> None:
        self._engine, self._model, self._times = engine, model, times.astype(float)
        self._dt, self._clocks = 0.0, self._times
        program, groups = engine.compiled.program, len(model.groups)
        separate = [name for name in curves if name.endswith(BY_GROUP)]
        summed = [name for name in curves if name not in separate]
        totals = np.empty((len(summed), rows, len(times)))
        by_group = np.empty((len(separate), rows, len(times), groups))
        kept = (
            [program.row[n.removesuffix(BY_GROUP)] for n in each] for each in (summed, separate)
        )
        self._record = (*(np.array(each, np.int64) for each in kept), totals, by_group)
        arrays = dict(zip([*summed, *separate], [*totals, *by_group], strict=True))
        self._outputs = {name: arrays[name] for name in curves}
        self._outputs |= {name: np.empty(rows) for name in model.all_summaries}
        fitting = _VALUES_AT_ONCE // (program.rows.end * (groups or 1) * program.lanes)
        self._at_once = max(fitting, 1) * program.lanes

    def run(
        self, p: Any, streams: np.ndarray, row: int, apply_changes: ApplyChanges | None = None
    ) -> None:
        from episweep.kernels.compartments.run import Destination

        population = self._model.population(p) if self._model.population else 1
        if (dt := getattr(p, "dt", 0)) and dt != self._dt:
            self._dt, steps = dt, self._times[:-1] / dt
            self._clocks = steps_at(self._model, p, self._times)
            if abs(steps - steps.round()).max(initial=0) > 1e-6:
                warnings.warn(
                    f"dt = {dt:g} does not divide the recorded times. Each gets the counts of the "
                    "last step before it.",
                    stacklevel=1,
                )
        for start in range(0, len(streams), self._at_once):
            some = streams[start : start + self._at_once]
            destination = Destination(self._record, row + start, self._times, self._clocks)
            own = rows_of(p, slice(start, start + self._at_once))
            run = self._engine.start(own, some, destination)
            if apply_changes:
                apply_changes(run, some)
            else:
                run.unchanged(self._clocks[-1])
            for name in self._model.all_summaries:
                rows = slice(row + start, row + start + len(some))
                self._outputs[name][rows] = self._summary(name, run, population)

    def _summary(self, name: str, run: Any, population: float) -> np.ndarray:
        if name == "ended":
            nobody = 0.5 if self._model.deterministic else 0  # equations never quite reach zero
            return np.less_equal(sum(map(run.total, self._model.active)), nobody)
        if name == "peak_time":
            return run.peak[1].round(12)
        return (run.total("C") if name == "final_size" else run.peak[0]) / population

    def outputs(self) -> Outputs:
        return self._outputs
