"""Runs a calculation on a fit's model: a likelihood, a forecast or a backtest."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from episweep.common.interrupts import sigterm_unwinds
from episweep.kernels.compartments.bias import Biases, in_words, worst_of
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.batches import Batch, Computed
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.plugins.fingerprint import running_here, version_of
from episweep.sweeps.running.calculations import Calculation
from episweep.sweeps.running.options import Options
from episweep.tracking.cubes.layout import digest
from episweep.tracking.cubes.provenance import package_versions
from episweep.tracking.fits.checkpoint import Checkpoint
from episweep.tracking.fits.results import FORMAT_VERSION

_METHODS = 2  # raise it to have stored results estimated again, after a correction
_WORTH_ACTORS = 1_000_000  # particles; fewer take less time than Ray does to start


@dataclass(frozen=True)
class ModelCalculation(Calculation):
    problem: Problem
    compute: Callable[[Problem], xr.Dataset]
    particles: float
    """In all, as a measure of the work."""
    settings: dict[str, Any]
    """Those of the call, as MLflow is to show them."""
    inputs: Any
    """Whatever else decides the result, as JSON can hold it."""
    attrs: dict[str, Any]

    @property
    def stem(self) -> str:
        """Without a seed, the same call finds the result of the seed that it drew first."""
        return f"{self.problem.name}-{self._digest(self.problem.definition.seed)[:12]}"

    @property
    def identity(self) -> str:
        return self._digest(self.problem.shared.seed)

    def computed(self, options: Options, checkpoint: Checkpoint) -> xr.Dataset:
        attrs = provenance_of(self.problem)
        del attrs["effort"]
        attrs |= {"kind": self.kind, "settings": json.dumps(self.settings), "notes": "[]"}
        attrs["identity"] = self.identity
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
