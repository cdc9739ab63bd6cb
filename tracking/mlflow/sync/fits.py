"""Synchronises MLflow with a fit: a nested run for each trial, and its result on the parent."""

import json
import math
from collections.abc import Callable, Iterator

import xarray as xr

from episweep.analysis.calibration.result import fit_in
from episweep.tracking.fits.results import read_fit
from episweep.tracking.mlflow.store.record import REASON, Record
from episweep.tracking.mlflow.store.runs import NestedRuns
from episweep.tracking.mlflow.store.views import View, sortable
from episweep.tracking.mlflow.sync.parent import attach_json, describe_origin, illustrate
from episweep.tracking.mlflow.sync.target import Synced, Target


class FitReconciler:
    nbytes = 0  # there is no cube to read

    def __init__(
        self,
        target: Target,
        tree: xr.DataTree,
        runs: NestedRuns,
        stop: Callable[[], bool],
        report: Callable[[int, int], None],
    ) -> None:
        self.runs = runs
        self._target, self._stop, self._report, self._written = target, stop, report, 0
        describe_origin(runs, tree.attrs, {})
        searched = list(map(str, tree["trials"].data_vars))
        charts = {"Loss against each parameter": ["loss"]}
        runs.show(View(tree.attrs["name"], searched, ["loss"], [REASON], charts, [], True))

    @staticmethod
    def read(target: Target) -> xr.DataTree:
        """While the search runs, just its trials."""
        return read_fit(target.trials or target.cube)

    @staticmethod
    def revisions(tree: xr.DataTree) -> dict[str, str]:
        return {record.key: record.revision for record in _records(tree)}

    def catch_up(self, tree: xr.DataTree | None = None) -> int:
        before, tree = self._written, self.read(self._target) if tree is None else tree
        for count in self.runs.put(_records(tree)):
            self._written += count
            self._report(self._written, tree["trials"].sizes["trial"])
            if self._stop():
                break
        return self._written - before

    def finish(self, failed: bool = False) -> Synced:
        self.catch_up(tree := read_fit(self._target.cube))
        fit = fit_in(tree)
        metrics = {"loss": fit.loss, "r2": fit.r2, "log_likelihood": fit.log_likelihood}
        for name, value in fit.best.items():
            if not isinstance(value, str):
                metrics[f"best_{name}"] = float(value)
        for name, interval in fit.intervals.items():
            if name not in fit.categorical:
                metrics[f"best_{name}_low"], metrics[f"best_{name}_high"] = interval
        self.runs.describe({}, {"episweep.notes": "\n".join(fit.notes)})
        self.runs.conclude(metrics)
        attach_json(self.runs, "fit.json", fit.summary())
        illustrate(self.runs, fit)
        self.runs.end("FINISHED")
        trials = fit.trials.sizes["trial"]
        return Synced(trials, trials, self._written, "FINISHED", self.runs.link)


def _records(tree: xr.DataTree) -> Iterator[Record]:
    fixed, trials = json.loads(tree.attrs["parameters"]), tree["trials"].dataset
    searched = list(trials.data_vars)
    for number, row in trials.to_dataframe().to_dict("index").items():
        values, problem = {name: row.pop(name) for name in searched}, row.pop("reason")
        failed = math.isnan(row["loss"])
        yield Record(
            key=str(number),
            revision=repr((values, row)),
            name=f"trial {number}",
            parameters=fixed | values,
            metrics=row,
            tags={REASON: problem} if failed else {},
            outcome="FAILED" if failed else "FINISHED",
            order=sortable(math.inf if failed else row["loss"]),
        )
