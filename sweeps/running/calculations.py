"""Stores and logs a result that is one file, and not a cube."""

import json
import os
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import xarray as xr

from episweep.common.interrupts import sigterm_unwinds
from episweep.errors import EpisweepError, warn
from episweep.sweeps.running.options import Options
from episweep.tracking import storage
from episweep.tracking.fits.checkpoint import Checkpoint, checkpoint_for
from episweep.tracking.fits.results import NoResult, read_result, write_result
from episweep.tracking.mlflow.sync.live import LiveSync

_SHORTEST_PAUSE, _SHARE = 1, 0.02  # seconds between updates, and their share of the time

Result = TypeVar("Result")


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    result: Result
    path: str
    link: str | None


class Tracker:
    """Has another process log the result of this name, if the options ask for tracking.

    Until the result is stored, that process follows a fit's trials through a scratch file.
    """

    def __init__(self, options: Options, name: str, until: ExitStack) -> None:
        self.path, self._due = f"{storage.normalised(options.out)}/{name}", 0.0
        self._sync: LiveSync | None = None
        if options.tracking:
            scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._trials = str(Path(until.enter_context(scratch), "trials.nc"))
            self._sync = until.enter_context(options.live_sync(self.path, self._trials))

    def show(self, trials: Callable[[], xr.DataTree], is_last: bool) -> None:
        if self._sync and ((began := time.monotonic()) >= self._due or is_last):
            with suppress(OSError):
                write_result(trials(), self._trials)
            self._sync.notify()
            self._due = began + max(_SHORTEST_PAUSE, (time.monotonic() - began) / _SHARE)

    def finish(self) -> None:
        """Say that the result is stored."""
        if self._sync:
            self._sync.finish()

    def outcome(self, result: Result) -> Outcome[Result]:
        """Once `until` has closed. It warns of any fault of MLflow's."""
        if self._sync and self._sync.problem:
            warn(self._sync.problem)
        return Outcome(result, self.path, self._sync.link if self._sync else None)


@dataclass(frozen=True)
class Calculation(ABC):
    """One that is checked and ready to run. Its result's attribute `notes` lists any warnings."""

    kind: str
    """As in the name of its file: likelihood, forecast or backtest."""

    @property
    @abstractmethod
    def stem(self) -> str:
        """Of its file's name, which no other calculation has."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """A digest of all that decides the result."""

    @abstractmethod
    def computed(self, options: Options, checkpoint: Checkpoint) -> xr.Dataset: ...

    def result(self, out: str | os.PathLike[str] | None, **keywords: Any) -> xr.Dataset:
        """For the public functions, which store nothing without `out`. See `Options`."""
        if out is not None:
            return self.run(Options(out=out, **keywords)).result
        if given := [key for key in ("tracking_uri", "experiment") if keywords[key] is not None]:
            raise EpisweepError(f"{given[0]}= needs out=, since only a stored result is logged.")
        keywords["tracking"] = False
        return _with_warnings(self.computed(Options(**keywords), Checkpoint()))

    def run(self, options: Options) -> Outcome[xr.Dataset]:
        """Compute and store the result unless it is stored already, and log it."""
        with sigterm_unwinds(), ExitStack() as tracking:
            tracker = Tracker(options, f"{self.stem}.{self.kind}.nc", tracking)
            result = _with_warnings(self._stored(tracker.path, options))
        return tracker.outcome(result)

    def _stored(self, path: str, options: Options) -> xr.Dataset:
        with suppress(NoResult):
            # What made the model fail may have passed, so such a result is computed again.
            if "failed" not in (stored := read_result(path).to_dataset()).attrs:
                return stored
        with (
            storage.storage_errors(path),
            storage.locked(path.removesuffix(".nc")),  # a lock covers the files named after it
            checkpoint_for(path, self.identity) as checkpoint,
        ):
            write_result(self.computed(options, checkpoint), path)
        return read_result(path).to_dataset()


def _with_warnings(result: xr.Dataset) -> xr.Dataset:
    for note in json.loads(result.attrs["notes"]):
        warn(note)
    return result
