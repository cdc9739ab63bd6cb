"""Brings MLflow level with a finished fit: its result on the parent, and a nested run a trial."""

import json
import math
from collections.abc import Callable, Iterator

import xarray as xr

from episweep.analysis.calibration.result import fit_in
from episweep.sweeps.mirror.figures import illustrate
from episweep.sweeps.mirror.provenance import attach_json, describe_origin
from episweep.sweeps.mirror.target import Synced
from episweep.tracking.mlflow.family import Family
from episweep.tracking.mlflow.record import REASON, Record


class FitReconciler:
    def __init__(
        self,
        tree: xr.DataTree,
        place: str,
        family: Family,
        stop: Callable[[], bool],
        report: Callable[[int, int], None],
    ) -> None:
        self.family = family
        self._fit, self._stop, self._report = fit_in(tree), stop, report
        self._trials, self._written = self._fit.trials.sizes["trial"], 0
        notes = "\n".join(self._fit.notes)
        describe_origin(family, tree.attrs, {"episweep.fit": place, "episweep.notes": notes})

    def catch_up(self) -> int:
        before = self._written
        for count in self.family.put(self._records()):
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
        self.family.conclude(metrics)
        attach_json(self.family, "fit.json", fit.summary())
        illustrate(self.family, fit)
        self.family.end("FINISHED")
        return Synced(self._trials, self._trials, self._written, "FINISHED", self.family.link)

    def _records(self) -> Iterator[Record]:
        fixed = json.loads(self._fit.attrs["parameters"])
        searched = list(self._fit.trials.data_vars)
        for number, row in self._fit.trials.to_dataframe().to_dict("index").items():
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
