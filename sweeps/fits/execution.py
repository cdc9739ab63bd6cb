"""Stores and logs a result, and runs those without trials: likelihoods, forecasts, backtests."""

import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from episweep.common.interrupts import sigterm_unwinds
from episweep.errors import EpisweepError, warn
from episweep.kernels.compartments.bias import Biases, in_words, worst_of
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.batches import Batch, Computed
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.plugins.fingerprint import running_here, version_of
from episweep.sweeps.running.options import Options
from episweep.tracking import storage
from episweep.tracking.cubes.layout import digest
from episweep.tracking.cubes.provenance import package_versions
from episweep.tracking.fits.checkpoint import Checkpoint, checkpoint_for
from episweep.tracking.fits.results import FORMAT_VERSION, NoResult, read_result, write_result
from episweep.tracking.mlflow.sync.live import LiveSync

_METHODS = 2  # raise it to have stored results estimated again, after a correction
_WORTH_ACTORS = 1_000_000  # particles; fewer take less time than Ray does to start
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
class Calculation:
    """One that is checked and ready to run. Its result's attribute `notes` lists any warnings."""

    kind: str
    """As in the name of its file: likelihood, forecast or backtest."""
    problem: Problem
    compute: Callable[[Problem], xr.Dataset]
    particles: float
    """In all, as a measure of the work."""
    settings: dict[str, Any]
    """Those of the call, as MLflow is to show them."""
    inputs: Any
    """Whatever else decides the result, as JSON can hold it."""
    attrs: dict[str, Any]

    def result(self, out: str | os.PathLike[str] | None, **keywords: Any) -> xr.Dataset:
        """For the public functions, which store nothing without `out`. See `Options`."""
        if out is not None:
            return self.run(Options(out=out, **keywords)).result
        if given := [key for key in ("tracking_uri", "experiment") if keywords[key] is not None]:
            raise EpisweepError(f"{given[0]}= needs out=, since only a stored result is logged.")
        keywords["tracking"] = False
        return _with_warnings(self._computed(Options(**keywords), Checkpoint()))

    def run(self, options: Options) -> Outcome[xr.Dataset]:
        """Compute and store the result unless it is stored already, and log it."""
        # Without a seed, the same call finds the result of the seed that it drew first.
        stem = f"{self.problem.name}-{self._digest(self.problem.definition.seed)[:12]}"
        with sigterm_unwinds(), ExitStack() as tracking:
            tracker = Tracker(options, f"{stem}.{self.kind}.nc", tracking)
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
            checkpoint_for(path, self._digest(self.problem.shared.seed)) as checkpoint,
        ):
            write_result(self._computed(options, checkpoint), path)
        return read_result(path).to_dataset()

    def _computed(self, options: Options, checkpoint: Checkpoint) -> xr.Dataset:
        attrs = provenance_of(self.problem)
        del attrs["effort"]
        attrs |= {"kind": self.kind, "settings": json.dumps(self.settings), "notes": "[]"}
        attrs["identity"] = self._digest(self.problem.shared.seed)
        problem, is_quick = self.problem, self.particles < _WORTH_ACTORS
        actors = Actors(problem.model, problem.graphs, problem.memory, options.limits, is_quick)
        biases: Biases = {}

        def run(batch: Batch) -> Iterator[tuple[np.ndarray, Computed]]:
            nonlocal biases
            for rows, computed in actors.run(batch):
                biases = worst_of(biases, computed.biases)
                yield rows, computed

        with sigterm_unwinds(), running_here(problem.model), actors:
            found = self.compute(replace(problem, runner=run, checkpoint=checkpoint))
        attrs |= self.attrs | found.attrs
        if biases and self.kind != "backtest":  # whose refits also try values that they reject
            attrs["notes"] = json.dumps([*json.loads(attrs["notes"]), in_words(biases)])
        return found.assign_attrs(attrs)

    def _digest(self, seed: int | None) -> str:
        problem = self.problem
        data, code = problem.goal.provenance, version_of(problem.model).code_hash
        identity = problem.identity | {"seed": seed}
        return digest(self.kind, problem.name, identity, data, code, self.settings, self.inputs)


def provenance_of(problem: Problem) -> dict[str, Any]:
    definition, shared = problem.definition, problem.shared.as_dict()
    shared |= {"changes": json.dumps(shared["changes"])} if "changes" in shared else {}
    shared |= problem.goal.provenance
    effort = definition.trials, dict(definition.uncertainty), problem.goal.effort
    return shared | {
        "format_version": FORMAT_VERSION,
        "name": problem.name,
        "paired": 1,
        "parameters": json.dumps(shared["parameters"]),
        "definition": json.dumps(definition.as_record(shared["seed"])),
        "versions": json.dumps(package_versions()),
        "identity": digest("fit", problem.name, problem.identity),
        "effort": digest(*effort, definition.derived, _METHODS),
    }


def _with_warnings(result: xr.Dataset) -> xr.Dataset:
    for note in json.loads(result.attrs["notes"]):
        warn(note)
    return result
