"""Replicas of a declared model as they run. They can be paused, changed and resampled."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np
from numba import uint64

from episweep.errors import EpisweepError
from episweep.kernels.compartments import methods
from episweep.kernels.compartments.arithmetic import Arithmetic, compiled
from episweep.kernels.compartments.bias import Biases, biases_of, worst_of
from episweep.kernels.compartments.declaration import LINEAR, Declaration
from episweep.kernels.compartments.methods import COARSENESS, DUE, FLOW, PEAK, PEAK_TIME, WHEN
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.compartments.program import Context, Program
from episweep.kernels.interface.calling import ApplyChanges, Outputs
from episweep.kernels.interface.model import BY_GROUP
from episweep.kernels.interface.points import rows_of
from episweep.kernels.interface.replicas import steps_at
from episweep.kernels.interface.runs import NO_LIMITS, Limits, Particles, Removal, Which
from episweep.kernels.toolkit.compiling import kernel

_EVENT_LOOP = 3  # the instructions that each count of a flow adds to the loop of events, roughly
_LONGEST_ODE_STEP = 0.25  # where rates depend on time, so that no pulse of a day is missed
_VALUES_AT_ONCE = 2**18  # the size of a run's state, which decides how many replicas it takes

Destination = tuple[tuple[np.ndarray, ...], int, np.ndarray, np.ndarray]
"""Where a run records: the rows to keep and their arrays, the index there of its first replica,
the times, and the last complete step at each. Without steps, that is the time itself."""
_NO_ROWS, _UNRECORDED = np.zeros(0, np.int64), np.array([-1])
_NO_CURVES = _NO_ROWS, _NO_ROWS, np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0))
NOWHERE: Destination = _NO_CURVES, 0, np.zeros(0), np.zeros(0)


@lru_cache(maxsize=64)
def _compiled(d: Declaration) -> tuple[Program, Any, Arithmetic]:
    """The program, the module of its method, and its arithmetic in this process."""
    program = Program(d)
    counts = int(np.count_nonzero(program.changes[..., 1])) if program.engine == "events" else 0
    method = import_module(f"{methods.__name__}.{program.engine}")
    return program, method, compiled(program, _EVENT_LOOP * counts)


@lru_cache(maxsize=64)
def _place_of(d: Declaration, parameter: str) -> tuple[int, int, int]:
    """Its row, and the start and end of the groups that it is for."""
    name, fields = next(pair for pair in d.fields.items() if parameter in pair[1])
    first = fields.index(parameter)
    return _compiled(d)[0].row[name], first, first + 1 if fields[1:] else len(d.groups) or 1


class Recorder:
    """A declared model's recorder, into whose arrays the compiled methods write directly."""

    def __init__(
        self, model: DeclaredModel, times: np.ndarray, rows: int, curves: Sequence[str]
    ) -> None:
        self._model, self._times = model, times.astype(float)
        self._dt, self._clocks = 0.0, self._times
        self.biases: Biases = {}
        program, groups = _compiled(model.declaration)[0], len(model.groups)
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
            part, first = slice(start, start + self._at_once), row + start
            some, destination = streams[part], (self._record, first, self._times, self._clocks)
            run = Compartments(self._model.declaration, rows_of(p, part), some, destination)
            if apply_changes:
                apply_changes(run, some)
            else:
                run.unchanged(self._clocks[-1])
            self.biases = worst_of(self.biases, run.biases())
            rows = slice(first, first + len(some))
            for name in self._model.all_summaries:
                self._outputs[name][rows] = run.summary(name, population)

    def outputs(self) -> Outputs:
        return self._outputs


class Compartments(Particles):
    """All of its state is in three arrays, and a replica's depends on no other's."""

    def __init__(
        self, d: Declaration, p: Any, streams: np.ndarray, destination: Destination = NOWHERE
    ) -> None:
        self._declaration, self._destination, self._recorded = d, destination, 0
        self._spare: np.ndarray | None = None
        self._program, self._method, arithmetic = _compiled(d)
        program, constants = self._program, d.constants(p)
        self._count, lanes = len(streams), program.lanes
        blocks = -(-self._count // lanes)
        self._values = np.zeros((blocks, len(d.groups) or 1, program.rows.end, lanes))
        words = np.ones((blocks * lanes, 4), np.uint64)
        words[: self._count] = streams
        self._streams = words.reshape(blocks, lanes, 4).mT.reshape(blocks, -1).copy()
        self._progress = np.tile([0, -np.inf, 0, np.nan, 1, 0, 0], (self._count, 1))
        work = np.zeros(self._method.work_size(program.rows, self._values.shape[1]))
        tables = program.rows, program.changes, program.draws, program.kinds, program.contacts
        amounts = np.zeros((*self._values.shape[:2], program.amounts, 2, lanes))
        report = np.zeros(COARSENESS + len(program.flows))
        self._context = Context(arithmetic.private(), *tables, work, report, amounts)
        self._step = getattr(p, "dt", 0)
        if program.method == "ode":
            t_max = d.settings["t_max"]
            longest = float(np.clip(_LONGEST_ODE_STEP, t_max / 1e5, t_max / 1e3))
            self._step = longest if program.rows.is_timed else np.inf
        for name, value in (constants | program.declaration.counts(constants)).items():
            if np.ndim(value) == 2:  # the lanes left over repeat the last replica's
                value = np.pad(value, [(0, blocks * lanes - self._count), (0, 0)], "edge")
                self._values[:, :, program.row[name]] = value.reshape(blocks, lanes, -1).mT
            else:
                self._values[:, :, program.row[name]] = np.reshape(value, (-1, 1))

    def outputs(self) -> None:
        """Nothing, since they have been written to the destination."""

    def biases(self) -> Biases:
        context = self._context
        return biases_of(self._program, self._step, context.report[COARSENESS:], context.amounts)

    def level(self, curve: int, group: int | None = None) -> np.ndarray:
        return self.total(self._declaration.curves[curve], group)

    def resample(self, parents: np.ndarray) -> None:
        self._spare = self._values.copy() if self._spare is None else self._spare
        _inherit(self._values, parents, self._program.rows.sources, self._spare)
        self._values, self._spare = self._spare, self._values
        self._progress[:, DUE] = np.nan

    def change(self, p: Any, which: Which) -> None:
        blocks, lanes = np.divmod(np.arange(self._count)[which], self._values.shape[-1])
        for name, value in self._declaration.constants(p).items():
            self._values[blocks, :, self._program.row[name], lanes] = np.ravel(value)
        self._progress[which, DUE] = np.nan

    def multiply(self, parameter: str, factors: np.ndarray) -> None:
        _multiply(self._values, *_place_of(self._declaration, parameter), factors)
        self._progress[:, DUE] = np.nan

    def remove(self, removal: Removal) -> None:
        v, row, stages = self._values, self._program.row, self._program.stages
        blocks, lanes = np.divmod(np.arange(self._count), v.shape[-1])
        for source in (stage for name in removal.sources for stage in stages[name]):
            removed = removal.count(v[blocks, :, row[source], lanes])
            v[blocks, :, row[source], lanes] -= removed
            v[blocks, :, row[stages[removal.target][0]], lanes] += removed
            self._progress[removed.any(axis=1), DUE] = np.nan

    def advance(self, until: float, limits: Limits = NO_LIMITS) -> float:
        program, report = self._program, self._context.report
        (arrays, first, _, _), (times, places) = self._destination, self._times_up_to(until)
        state = self._values, self._streams, self._progress
        job = *state, times, self._step, (*arrays, places), first
        fault = self._method.advance(self._context, job)
        if fault != methods.OK:
            flow = program.flows[int(report[FLOW])]
            raise EpisweepError(self._explained(fault, flow, report[WHEN]))
        return until

    def _times_up_to(self, until: float) -> tuple[np.ndarray, np.ndarray]:
        """The times to record and the time of the pause, with their indices in the destination."""
        _, _, times, clocks = self._destination
        pause = until * self._step if self._declaration.is_stepped else until
        if self._recorded == len(clocks) or clocks[self._recorded] > until:
            return np.array([pause], float), _UNRECORDED
        places = np.arange(self._recorded, clocks.searchsorted(until, "right"))
        self._recorded += len(places)
        if clocks[places[-1]] == until:
            return times[places], places
        return np.append(times[places], pause), np.append(places, _UNRECORDED)

    def total(self, name: str, group: int | None = None) -> np.ndarray:
        """A curve's present value for each replica, in one group or summed over all."""
        row = self._values[:, :, self._program.row[name]]
        if group is None and row.shape[1] > 1:
            row = np.add.accumulate(row, axis=1)  # in fixed order
        return row[:, -1 if group is None else group].flatten()[: self._count]

    def summary(self, name: str, population: float) -> np.ndarray:
        """A standard summary of the run so far."""
        if name == "ended":
            nobody = 0.5 if self._program.method == "ode" else 0  # equations never quite reach 0
            return np.less_equal(sum(map(self.total, self._declaration.active)), nobody)
        if name == "peak_time":
            return self._progress[:, PEAK_TIME].round(12)
        return (self.total("C") if name == "final_size" else self._progress[:, PEAK]) / population

    def _explained(self, fault: int, flow: str, time: float) -> str:
        program, method = self._program, self._method
        if fault == methods.BAD_RATE:
            return self._explained_rate(flow, time)
        if fault == methods.TOO_LARGE:
            return (
                f"The flow {flow} has over 10^15 events in a step at t = {time:.6g}. "
                "Lower its rate, or t_max."
            )
        if program.method == "exact":
            return (
                f"At its pace at t = {time:.6g}, a replica has more events than the limit of "
                f'{methods.MOST_EVENTS:,}. Use method = "{LINEAR}", or lower the rates or the '
                "population."
            )
        return (
            f"The equations cannot be solved to {method.TOLERANCE:g} beyond t = {time:.6g}, "
            f"within {method.MOST_STEPS:,} steps. A count may grow without bound there, a rate may "
            "switch on and off without end, or some rates are vastly faster than others."
        )

    def _explained_rate(self, flow: str, time: float) -> str:
        d, program = self._program.declaration, self._program
        row = program.rows.rates + program.flows.index(flow)
        rates = self._values[:, :, row].mT.reshape(-1, len(d.groups) or 1)[: self._count]
        is_negative, is_undefined = rates < 0, ~np.isfinite(rates)
        cure = "Guard any division by 0, as in I / max(N, 1)"
        if not is_undefined.any():
            cure = (
                "A rate counts events, so use max(0, ...), or give the opposite direction a flow "
                "of its own"
            )
        groups = np.flatnonzero((is_negative | is_undefined).any(axis=0))
        where = f" in the group {d.groups[groups[0]]}" if d.groups and len(groups) else ""
        return (
            f"The rate of the flow {flow} is negative or not a finite number{where} at "
            f"t = {time:.6g}: {d.flows[flow].text}. {cure}."
        )


@kernel("void(f8[:, :, :, ::1], i8[::1], i8, f8[:, :, :, ::1])")
def _inherit(values: np.ndarray, parents: np.ndarray, rows: int, heirs: np.ndarray) -> None:
    lanes = values.shape[3]
    for heir in range(len(parents)):
        source, target = values[parents[heir] // lanes], heirs[heir // lanes]
        old, new = uint64(parents[heir] % lanes), uint64(heir % lanes)
        for group in range(len(source)):
            for row in range(rows):
                target[group, row, new] = source[group, row, old]


@kernel("void(f8[:, :, :, ::1], i8, i8, i8, f8[::1])")
def _multiply(values: np.ndarray, row: int, first: int, end: int, factors: np.ndarray) -> None:
    lanes = values.shape[3]
    for replica in range(len(factors)):
        for group in range(first, end):
            values[replica // lanes, group, row, replica % lanes] *= factors[replica]
