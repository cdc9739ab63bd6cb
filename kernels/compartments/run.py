"""Replicas of a declared model as they run. They can be paused, copied, changed and continued."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from importlib import import_module
from typing import Self

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments import functions, spans
from episweep.kernels.compartments.generating import source_of
from episweep.kernels.compartments.methods.groups import (
    COARSENESS,
    DUE,
    FLOW,
    MOST_EVENTS,
    PEAK,
    PEAK_TIME,
    WHEN,
    Record,
)
from episweep.kernels.compartments.program import BAD_RATE, SOUND, TOO_LARGE, Program
from episweep.kernels.toolkit.compiling import address_of

COARSE = 0.25  # a hazard in one step, at which people stay an eighth too long
_LONGEST_ODE_STEP = 0.25  # where rates depend on time, so that no pulse of a day is missed
_NO_ROWS = np.zeros(0, np.int64)
_NO_RECORD = (_NO_ROWS, _NO_ROWS, np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)))


class Compiled:
    """What all runs of a declaration share."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.method = import_module(f"{__package__}.methods.{program.engine}")
        modules = {"functions": functions, "spans": spans}
        self.arithmetic = address_of(source_of(program), "void(CPointer(f8), i8, i8)", modules)


class Run:
    """All of its state is in three arrays, and a replica's depends on no other's."""

    def __init__(
        self, compiled: Compiled, values: Mapping[str, np.ndarray], dt: float, streams: np.ndarray
    ) -> None:
        """`values` are the parameters and the initial counts, each for all groups or by group."""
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
        self._step = dt if program.method != "ode" else longest if program.rows.is_timed else np.inf
        self.change(values)

    def copy(self) -> Self:
        twin = copy(self)
        twin._values, twin._streams = self._values.copy(), self._streams.copy()
        twin._progress = self._progress.copy()
        return twin

    def change(self, values: Mapping[str, np.ndarray]) -> None:
        """Set parameters or counts from now on. A wait that was drawn in advance is forgotten."""
        for name, value in values.items():
            self._values[:, :, self._compiled.program.row[name]] = np.reshape(value, (-1, 1))
        self._progress[:, DUE] = np.nan

    def advance(
        self, times: Sequence[float] | np.ndarray, record: Record = _NO_RECORD, first: int = 0
    ) -> None:
        """Go on to the last of these times, and record at each."""
        program, method = self._compiled.program, self._compiled.method
        remarks = np.zeros(COARSENESS + len(program.flows))
        fault = method.advance(
            self._compiled.arithmetic,
            program.rows,
            program.changes,
            program.draws,
            program.contacts,
            self._values,
            self._streams,
            self._progress,
            np.array(times, float),
            self._step,
            record,
            first,
            np.zeros(method.room(program.rows, self._values.shape[1])),
            remarks,
        )
        if fault != SOUND:
            raise EpisweepError(
                self._explained(fault, program.flows[int(remarks[FLOW])], remarks[WHEN])
            )
        if remarks[COARSENESS:].max() > COARSE:
            warnings.warn(
                f"dt = {self._step:g} is too coarse for the flow "
                f"{program.flows[remarks[COARSENESS:].argmax()]}: over {COARSE:.0%} of its "
                "compartment's mean stay passes in one step, so people stay too long. Lower dt, or "
                'use method = "exact".',
                stacklevel=1,
            )

    def total(self, name: str) -> np.ndarray:
        """Of a curve over the groups, for each replica as it stands."""
        row = self._values[:, :, self._compiled.program.row[name]]
        return np.add.accumulate(row, axis=1)[:, -1].ravel()[: self._count]  # in one order

    @property
    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """Of I so far, and its time."""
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
