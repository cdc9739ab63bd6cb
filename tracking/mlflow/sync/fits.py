"""Synchronises MLflow with a finished fit: its result on the parent, and a nested run a trial."""

import json
import math
from collections.abc import Callable, Iterator

import xarray as xr

from episweep.analysis.calibration.result import Fit, fit_in
from episweep.tracking.mlflow.store.record import REASON, Record
from episweep.tracking.mlflow.store.runs import NestedRuns
from episweep.tracking.mlflow.sync.parent import attach_json, describe_origin, illustrate
from episweep.tracking.mlflow.sync.target import Synced


class FitReconciler:
    def __init__(
        self,
        tree: xr.DataTree,
        runs: NestedRuns,
        stop: Callable[[], bool],
        report: Callable[[int, int], None],
    ) -> None:
        self.runs = runs
        self._fit, self._stop, self._report = fit_in(tree), stop, report
        self._trials, self._written = self._fit.trials.sizes["trial"], 0
        notes = "\n".join(self._fit.notes)
        describe_origin(runs, tree.attrs, {"episweep.notes": notes})

    @staticmethod
    def revisions(tree: xr.DataTree) -> dict[str, str]:
        return {record.key: record.revision for record in _records(fit_in(tree))}

    def catch_up(self) -> int:
        before = self._written
        for count in self.runs.put(_records(self._fit)):
            self._written += count
            self._report(self._written, self._trials)
            if self._stop():
                break
        return self._written - before

    def finish(self, failed: bool = False) -> Synced:
        self.catch_up()
        fit = self._fit
        metrics = {"loss": fit.loss, "r2": fit.r2}
        for name, value in fit.best.items():
            if not isinstance(value, str):
                metrics[f"best_{name}"] = float(value)
        for name, interval in fit.intervals.items():
            if name not in fit.categorical:
                metrics[f"best_{name}_low"], metrics[f"best_{name}_high"] = interval
        self.runs.conclude(metrics)
        attach_json(self.runs, "fit.json", fit.summary())
        illustrate(self.runs, fit)
        self.runs.end("FINISHED")
        return Synced(self._trials, self._trials, self._written, "FINISHED", self.runs.link)


def _records(fit: Fit) -> Iterator[Record]:
    fixed = json.loads(fit.attrs["parameters"])
    searched = list(fit.trials.data_vars)
    for number, row in fit.trials.to_dataframe().to_dict("index").items():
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
        )
