"""Runs a likelihood, a forecast or a backtest, and stores and logs its result."""

import json
import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from episweep.common.interrupts import sigterm_unwinds
from episweep.errors import EpisweepError, warn
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.fits.result import provenance_of
from episweep.sweeps.plugins.fingerprint import running_here, version_of
from episweep.sweeps.running.options import Options
from episweep.tracking import storage
from episweep.tracking.cubes.layout import digest
from episweep.tracking.fits.checkpoint import Checkpoint, checkpoint_for
from episweep.tracking.fits.results import NoResult, read_result, write_result

_WORTH_ACTORS = 1_000_000  # particles; fewer take less time than Ray does to start


@dataclass(frozen=True)
class Outcome:
    result: xr.Dataset
    path: str
    link: str | None


@dataclass(frozen=True)
class Calculation:
    """One that is checked and ready to run. Its result's attribute `notes` lists any warnings."""

    kind: str
    """As in the name of its file: likelihood, forecast or backtest."""
    problem: Problem
    compute: Callable[[Runner, Checkpoint], xr.Dataset]
    particles: float
    """In all, as a measure of the work."""
    settings: dict[str, Any]
    """Those of the call, as MLflow is to show them."""
    inputs: Any
    """Whatever else decides the result, as JSON can hold it."""
    attrs: dict[str, Any] = field(default_factory=dict)

    def result(self, out: str | os.PathLike[str] | None, **keywords: Any) -> xr.Dataset:
        """For the public functions, which store nothing without `out`. See `Options`."""
        if out is not None:
            return self.run(Options(out=out, **keywords)).result
        if given := [key for key in ("tracking_uri", "experiment") if keywords[key] is not None]:
            raise EpisweepError(f"{given[0]}= needs out=, since only a stored result is logged.")
        keywords["tracking"] = False
        return _with_warnings(self._computed(Options(**keywords), Checkpoint()))

    def run(self, options: Options) -> Outcome:
        """Compute and store the result unless it is stored already, and log it."""
        # Without a seed, the same call finds the result of the seed that it drew first.
        stem = f"{self.problem.name}-{self._digest(self.problem.definition.seed)[:12]}"
        path = f"{storage.normalised(options.out)}/{stem}.{self.kind}.nc"
        # The process that logs starts now, and waits for the file.
        sync = options.live_sync(path, path) if options.tracking else None
        with sigterm_unwinds(), sync or nullcontext():
            result = _with_warnings(self._stored(path, options))
        if sync and sync.problem:
            warn(sync.problem)
        return Outcome(result, path, sync.link if sync else None)

    def _stored(self, path: str, options: Options) -> xr.Dataset:
        with suppress(NoResult):
            return read_result(path).to_dataset()
        with (
            storage.storage_errors(path),
            storage.locked(path.removesuffix(".nc")),  # a lock covers the files named after it
            checkpoint_for(path, self._digest(self.problem.shared.seed)) as checkpoint,
        ):
            write_result(self._computed(options, checkpoint), path)
        return read_result(path).to_dataset()

    def _computed(self, options: Options, checkpoint: Checkpoint) -> xr.Dataset:
        attrs = {
            key: value for key, value in provenance_of(self.problem).items() if key != "effort"
        }
        attrs |= {"kind": self.kind, "settings": json.dumps(self.settings), "notes": "[]"}
        attrs["identity"] = self._digest(self.problem.shared.seed)
        problem, is_quick = self.problem, self.particles < _WORTH_ACTORS
        actors = Actors(problem.model, problem.graphs, problem.memory, options.limits, is_quick)
        with sigterm_unwinds(), running_here(problem.model), actors:
            found = self.compute(actors.run, checkpoint)
        return found.assign_attrs(attrs | self.attrs | found.attrs)

    def _digest(self, seed: int | None) -> str:
        problem = self.problem
        data, code = problem.goal.provenance, version_of(problem.model).code_hash
        identity = problem.identity | {"seed": seed}
        return digest(self.kind, problem.name, identity, data, code, self.settings, self.inputs)


def _with_warnings(result: xr.Dataset) -> xr.Dataset:
    for note in json.loads(result.attrs["notes"]):
        warn(note)
    return result
