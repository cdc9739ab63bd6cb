"""Lets MLflow follow a fit while it runs."""

import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import xarray as xr
from optuna.trial import FrozenTrial

from episweep.errors import warn
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.verdicts.validation import provenance_of, trial_table
from episweep.sweeps.running.options import Options
from episweep.tracking.fits.fit_file import write_fit
from episweep.tracking.mlflow.sync.live import LiveSync

_SHORTEST_PAUSE, _SHARE = 1, 0.02  # seconds, and the share of the search's time that this may take


class TrialTracker:
    """Until there is a result, the process that logs reads the trials from a temporary file."""

    def __init__(self, options: Options, path: str, until: ExitStack) -> None:
        self._sync: LiveSync | None = None
        self._due = 0.0
        if options.tracking:
            scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._file = str(Path(until.enter_context(scratch), "trials.nc"))
            self._sync = until.enter_context(options.live_sync(path, self._file))

    def show(self, problem: Problem, trials: list[FrozenTrial], is_last: bool) -> None:
        if not self._sync or ((began := time.monotonic()) < self._due and not is_last):
            return
        tables = {
            "/": xr.Dataset(attrs=provenance_of(problem)),
            "trials": trial_table(problem, trials),
        }
        with suppress(OSError):
            write_fit(xr.DataTree.from_dict(tables), self._file)
        self._sync.notify()
        self._due = began + max(_SHORTEST_PAUSE, (time.monotonic() - began) / _SHARE)

    def finish(self) -> None:
        """The result is stored."""
        if self._sync:
            self._sync.finish()

    def report(self) -> str | None:
        """Once MLflow has it all: warns of any fault, and gives the link."""
        if self._sync and self._sync.problem:
            warn(self._sync.problem)
        return self._sync.link if self._sync else None
