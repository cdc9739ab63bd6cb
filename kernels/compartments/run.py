"""Replicas of a declared model as they run. They can be paused, changed and resampled."""

import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from episweep.errors import EpisweepError
from episweep.kernels.compartments import functions
from episweep.kernels.compartments.methods import (
    COARSENESS,
    DUE,
    FLOW,
    MOST_EVENTS,
    PEAK,
    PEAK_TIME,
    WHEN,
)
from episweep.kernels.compartments.program import BAD_RATE, OK, TOO_LARGE, Program, source_of
from episweep.kernels.interface.runs import NO_LIMITS, Limits, Particles, Removal, Which
from episweep.kernels.toolkit.compiling import address_of, kernel

COARSE = 0.25  # the hazard in one step at which people stay an eighth too long
_LONGEST_ODE_STEP = 0.25  # where rates depend on time, so that no pulse of a day is missed


class Destination(NamedTuple):
    """Where a run records."""

    arrays: tuple[np.ndarray, ...]
    """The rows to keep as totals and by group, and their arrays."""
    first: int
    """The index of the run's first replica in those arrays."""
    times: np.ndarray
    clocks: np.ndarray
    """For each of `times`, the last complete step. Without steps, the time itself."""


_NO_ROWS, _UNRECORDED = np.zeros(0, np.int64), np.array([-1])
NOWHERE = Destination(
    (_NO_ROWS, _NO_ROWS, np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0))), 0, np.zeros(0), np.zeros(0)
)


class Compiled:
    """What all runs of a declaration share."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.method = import_module(f"{__package__}.methods.{program.engine}")
        modules = {"functions": functions}
        self.arithmetic = address_of(source_of(program), "void(CPointer(f8), i8, i8)", modules)


class Compartments(Particles):
    """All of its state is in three arrays, and a replica's depends on no other's."""

    def __init__(
        self,
        compiled: Compiled,
        constants: Callable[[Any], Mapping[str, np.ndarray]],
        p: Any,
        initial: Mapping[str, np.ndarray],
        streams: np.ndarray,
        destination: Destination,
    ) -> None:
        """The `constants` of `p` and the initial counts are each for all groups, or by group."""
        self._constants, self._destination, self._recorded = constants, destination, 0
        self._spare: np.ndarray | None = None
        self._compiled, program = compiled, compiled.program
        self._count, lanes = len(streams), program.lanes
        blocks, groups = -(-self._count // lanes), len(program.declaration.groups) or 1
        self._values = np.zeros((blocks, groups, program.rows.end, lanes))
        words = np.ones((blocks * lanes, 4), np.uint64)
        words[: self._count] = streams
        self._streams = (
            words.reshape(blocks, lanes, 4).transpose(0, 2, 1).reshape(blocks, -1).copy()
        )
        self._progress = np.tile([0, -np.inf, 0, np.nan, 1, 0], (self._count, 1))
        t_max = program.declaration.settings["t_max"]
        longest = float(np.clip(_LONGEST_ODE_STEP, t_max / 1e5, t_max / 1e3))
        self._step = getattr(p, "dt", 0)
        if program.method == "ode":
            self._step = longest if program.rows.is_timed else np.inf
        for name, value in {**constants(p), **initial}.items():
            if np.ndim(value) == 2:  # the lanes left over repeat the last replica's
                value = np.pad(value, [(0, blocks * lanes - self._count), (0, 0)], "edge")
                self._values[:, :, program.row[name]] = value.reshape(blocks, lanes, -1).mT
            else:
                self._values[:, :, program.row[name]] = np.reshape(value, (-1, 1))

    def outputs(self) -> None:
        """Nothing, since they have been written to the destination."""

    def level(self, curve: int) -> np.ndarray:
        return self.total(self._compiled.program.declaration.curves[curve])

    def levels(self, curve: int, group: int | None) -> np.ndarray:
        if group is None:
            return self.level(curve)
        program = self._compiled.program
        row = program.row[program.declaration.curves[curve]]
        return self._values[:, group, row].flatten()[: self._count]

    def resample(self, parents: np.ndarray) -> None:
        self._spare = self._values.copy() if self._spare is None else self._spare
        _inherit(self._values, parents, self._compiled.program.rows.sources, self._spare)
        self._values, self._spare = self._spare, self._values
        self._progress[:, DUE] = np.nan

    def change(self, p: Any, which: Which) -> None:
        blocks, lanes = np.divmod(np.arange(self._count)[which], self._values.shape[-1])
        for name, value in self._constants(p).items():
            self._values[blocks, :, self._compiled.program.row[name], lanes] = np.ravel(value)
        self._progress[which, DUE] = np.nan

    def remove(self, removal: Removal) -> None:
        v, row = self._values, self._compiled.program.row
        blocks, lanes = np.divmod(np.arange(self._count), v.shape[-1])
        for source in removal.sources:
            removed = removal.count(v[blocks, :, row[source], lanes])
            v[blocks, :, row[source], lanes] -= removed
            v[blocks, :, row[removal.target], lanes] += removed
            self._progress[removed.any(axis=1), DUE] = np.nan

    def advance(self, until: float, limits: Limits = NO_LIMITS) -> float:
        program, method = self._compiled.program, self._compiled.method
        (arrays, first, _, _), (times, places) = self._destination, self._times_up_to(until)
        report = np.zeros(COARSENESS + len(program.flows))
        fault = method.advance(
            self._compiled.arithmetic,
            program.rows,
            program.changes,
            program.draws,
            program.contacts,
            self._values,
            self._streams,
            self._progress,
            times,
            self._step,
            (*arrays, places),
            first,
            np.zeros(method.work_size(program.rows, self._values.shape[1])),
            report,
        )
        if fault != OK:
            raise EpisweepError(
                self._explained(fault, program.flows[int(report[FLOW])], report[WHEN])
            )
        if max(report[COARSENESS:].tolist()) > COARSE:
            warnings.warn(
                f"dt = {self._step:g} is too coarse for the flow "
                f"{program.flows[report[COARSENESS:].argmax()]}: over {COARSE:.0%} of its "
                "compartment's mean stay passes in one step, so people stay too long. Lower dt, or "
                'use method = "exact".',
                stacklevel=1,
            )
        return until

    def _times_up_to(self, until: float) -> tuple[np.ndarray, np.ndarray]:
        """The times to record and the time of the pause, with their indices in the destination."""
        _, _, times, clocks = self._destination
        pause = until * self._step if self._compiled.program.method == "binomial" else until
        if self._recorded == len(clocks) or clocks[self._recorded] > until:
            return np.array([pause], float), _UNRECORDED
        places = np.arange(self._recorded, clocks.searchsorted(until, "right"))
        self._recorded += len(places)
        if clocks[places[-1]] == until:
            return times[places], places
        return np.append(times[places], pause), np.append(places, _UNRECORDED)

    def total(self, name: str) -> np.ndarray:
        """A curve's present sum over the groups, for each replica."""
        row = self._values[:, :, self._compiled.program.row[name]]
        total = np.add.accumulate(row, axis=1) if row.shape[1] > 1 else row  # in fixed order
        return total[:, -1].flatten()[: self._count]

    @property
    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The highest I so far, and its time."""
        return self._progress[:, PEAK], self._progress[:, PEAK_TIME]

    def _explained(self, fault: int, flow: str, time: float) -> str:
        program, method = self._compiled.program, self._compiled.method
        if fault == BAD_RATE:
            return (
                f"The rate of the flow {flow} is negative or not a finite number at "
                f"t = {time:.6g}: {program.declaration.flows[flow].text}. A rate counts events, so "
                "use max(0, ...), or give the opposite direction a flow of its own."
            )
        if fault == TOO_LARGE:
            return (
                f"The flow {flow} has over 10^15 events in a step at t = {time:.6g}. Lower t_max."
            )
        if program.method == "exact":
            return (
                f"A replica has had {MOST_EVENTS:,} events by t = {time:.6g}, which is the "
                'limit. Use method = "binomial", or a smaller population.'
            )
        return (
            f"The equations cannot be solved to {method.TOLERANCE:g} beyond t = {time:.6g}, "
            f"within {method.MOST_STEPS:,} steps. A count may grow without bound there, a rate may "
            "switch on and off without end, or some rates are vastly faster than others."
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
