"""Synchronises MLflow with a fit, or with a likelihood, a forecast or a backtest."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.answers import Answer, answer_of_fit, answer_of_forecast
from episweep.analysis.calibration.result import R, estimates_of, fit_in
from episweep.analysis.forecasts.results import quantiles_in, series_in
from episweep.analysis.forecasts.scores import REGION, mean_scores
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.plots.of_cases import forecast_figure
from episweep.common.numbers import plural
from episweep.tracking.fits.results import read_result
from episweep.tracking.mlflow.store.interface import Found
from episweep.tracking.mlflow.store.record import FIT, NAME, NOTE, REASON, Record
from episweep.tracking.mlflow.store.runs import NestedRuns
from episweep.tracking.mlflow.store.source import Source
from episweep.tracking.mlflow.store.views import View, sortable
from episweep.tracking.mlflow.sync import parent
from episweep.tracking.mlflow.sync.markdown import bullets, escaped, paragraphs
from episweep.tracking.mlflow.sync.target import Synced, Target


@dataclass
class ResultReconciler:
    """A run for a result's file, with a nested run for each of its trials, if it has any."""

    target: Target
    tree: xr.DataTree
    runs: NestedRuns
    stop: Callable[[], bool]
    report: Callable[[int, int], None]
    written: int = 0

    source = Source
    nbytes = 0  # there is no cube to read

    @staticmethod
    def read(target: Target) -> xr.DataTree:
        """While the search runs, just its trials."""
        return read_result(target.trials or target.cube)

    @staticmethod
    def revisions(tree: xr.DataTree) -> dict[str, str]:
        return {record.key: record.revision for record in _records(tree)}

    def announce(self) -> None:
        """Say on the parent how far the work has come."""

    def catch_up(self, tree: xr.DataTree | None = None) -> int:
        before, tree = self.written, self.read(self.target) if tree is None else tree
        for count in self.runs.put(_records(tree)):
            self.written += count
            self.report(self.written, tree["trials"].sizes["trial"])
            if self.stop():
                break
        return self.written - before


@dataclass
class FitReconciler(ResultReconciler):
    def __post_init__(self) -> None:
        parent.describe_origin(self.runs, attrs := self.tree.attrs, {})
        searched = list(map(str, self.tree["trials"].data_vars))
        charts = {"Loss against each parameter": ["loss"]}
        fixed = list(json.loads(attrs["parameters"]))
        columns = [
            ("params", searched),
            ("metrics", ["loss"]),
            ("params", fixed),
            ("tags", [REASON]),
        ]
        self.runs.show(View(attrs["name"], columns, searched, charts, opens_on_charts=True))

    def announce(self) -> None:
        asked = json.loads((attrs := self.tree.attrs)["definition"])["trials"]
        if self.tree["trials"].sizes["trial"] < asked:
            unfinished = f"This fit has no result yet. It asks for {plural(asked, 'trial')}."
            parent.describe_fit(self.runs, attrs, Answer(unfinished))

    def finish(self, failed: bool = False) -> Synced:
        self.catch_up(tree := read_result(self.target.cube))
        for key in self.revisions(tree):  # a fit that was begun afresh may have fewer trials
            self.runs.keep(key)
        self.runs.drop_unkept()
        fit = fit_in(tree)
        metrics = {"loss": fit.loss, "r2": fit.r2, "log_likelihood": fit.log_likelihood}
        for name, (value, interval) in estimates_of(fit).items():
            if not isinstance(value, str):
                metrics[f"best_{name}"] = float(value)
            if name not in fit.categorical:
                metrics[f"best_{name}_low"], metrics[f"best_{name}_high"] = interval
        self.runs.describe({}, {"episweep.notes": "\n".join(fit.notes)})
        parent.attach_json(self.runs, "fit.json", fit.summary())
        parent.describe_fit(self.runs, fit.attrs, answer_of_fit(fit), fit)
        parent.illustrate(self.runs, fit)
        self.runs.conclude(metrics, parent.FIGURES)
        self.runs.end("FINISHED")
        trials = fit.trials.sizes["trial"]
        return Synced(trials, trials, self.written, "FINISHED", self.runs.link, self.runs.amended)


def _records(tree: xr.DataTree) -> Iterator[Record]:
    if "trials" not in tree.children:
        return
    fixed, trials = json.loads(tree.attrs["parameters"]), tree["trials"].dataset
    searched = list(trials.data_vars)
    for number, row in trials.to_dataframe().to_dict("index").items():
        values, problem = {name: row.pop(name) for name in searched}, row.pop("reason")
        failed = math.isnan(row["loss"])
        yield Record(
            key=str(number),
            revision=repr((values, row, problem) if failed else (values, row)),
            name=f"trial {number}",
            parameters=fixed | values,
            metrics=row,
            tags={REASON: problem} if failed else {},
            outcome="FAILED" if failed else "FINISHED",
            order=sortable(math.inf if failed else row["loss"]),
        )


class _OneRun(Source):
    """Its identity is a digest of all that decides the result, so any copy has the same run."""

    @property
    def tags(self) -> dict[str, str]:
        return {"episweep.file": self.place}

    def own_parents(self, parents: list[Found], runs: Iterable[Found]) -> list[str]:
        return [run for run, *_ in parents]


@dataclass
class CalculationReconciler(ResultReconciler):
    """For a likelihood, a forecast or a backtest."""

    source = _OneRun

    def __post_init__(self) -> None:
        runs, attrs = self.runs, self.tree.attrs
        title = Path(self.target.cube).name.removesuffix(".nc")
        settings = {k: v for k, v in json.loads(attrs["settings"]).items() if v != ""}
        tags = {NAME: title, "episweep.kind": attrs["kind"]}
        model, name = escaped(attrs["model"]), escaped(attrs["name"])
        note = f"A {attrs['kind']} of {model}. Its table is under Artifacts."
        if "fit_identity" in attrs and (fit := _run_of_fit(runs, attrs)):
            tags["episweep.fit_run"] = fit.id
            note += f" It comes from [the fit {name}]({_page_of(fit.experiment, fit.id)})."
        elif "fit_identity" in attrs:
            tags["episweep.fit_run"] = "none"
            note += " Its fit has no run here. To link them, `episweep sync` it, then this file."
        answer = Answer("")
        if attrs["kind"] != "likelihood":
            answer = answer_of_forecast(self.tree.to_dataset())
        lines = dict.fromkeys([*answer.trust, *json.loads(attrs["notes"])])
        runs.describe(settings, {NOTE: paragraphs(escaped(answer.text), note, bullets(lines))})
        parent.describe_origin(runs, attrs, tags)
        page = _page_of(runs.experiment.id, runs.parent)
        runs.link = runs.link and runs.link.partition("#")[0] + page

    def finish(self, failed: bool = False) -> Synced:
        metrics = _LOGGERS[self.tree.attrs["kind"]](self.runs, self.tree.to_dataset())
        self.runs.conclude(metrics)
        self.runs.end("FINISHED")
        return Synced(1, 1, 1, "FINISHED", self.runs.link)


def _run_of_fit(runs: NestedRuns, attrs: dict[Any, Any]) -> Found | None:
    """In any experiment. Of several, the one of the very file, or else the latest."""
    found = runs.parents_of(attrs["fit_identity"], attrs["name"])
    return min(found, key=lambda run: run.tags.get(FIT) != attrs["fit"], default=None)


def _page_of(experiment: str, run: str) -> str:
    """Relative, so that it holds at any address of the UI."""
    return f"#/experiments/{experiment}/runs/{run}?workflowType=machine_learning"


def _log_likelihood(runs: NestedRuns, found: xr.Dataset) -> dict[str, float]:
    """The metrics are of the best point."""
    parent.attach_table(runs, "likelihood.csv", found)
    if not (logs := found["log_likelihood"]).count():
        return {}
    best = found.isel(logs.argmax(...)) if logs.ndim else found
    axes = {f"best_{k}": float(v) for k, v in best.coords.items() if v.dtype.kind in "iuf"}
    return axes | {str(k): float(v) for k, v in best.drop_vars("reason").items()}


def _log_forecast(runs: NestedRuns, found: xr.Dataset) -> dict[str, float]:
    """The metrics are the median and the 95% band, at the next step and at the last."""
    parent.attach_table(runs, "forecast.csv", quantiles_in(found))
    if "date" in found.dims:
        parent.attach_table(runs, f"{R}.csv", found.drop_dims(["time", "quantile"]))
    metrics: dict[str, float] = {}
    for name, series, _ in series_in(found):
        ends = series.isel(time=[0, -1]).sel(quantile=[0.5, 0.025, 0.975])
        for one in ends if "scenario" in ends.dims else [ends]:
            labels = [one[each].item() for each in ("scenario", REGION) if each in one.coords]
            steps = ("_".join([name, *labels, step]) for step in ("next", "last"))
            keys = [step + bound for step in steps for bound in BOUNDS]
            metrics |= dict(zip(keys, one.values.ravel().tolist(), strict=True))
    parent.attach_figure(runs, "fan.png", partial(forecast_figure, found))
    return metrics


def _log_backtest(runs: NestedRuns, found: xr.Dataset) -> dict[str, float]:
    """The metrics are each series' means, and its WIS over the baseline's."""
    parent.attach_table(runs, "backtest.csv", found.drop_dims("quantile"))
    means = mean_scores(found, ["origin", "horizon"]).drop(columns="scored")
    return {
        "_".join([*np.ravel(key)[::-1], str(name)]): value
        for key, row in means.iterrows()
        for name, value in row.items()
    }


_LOGGERS = {"likelihood": _log_likelihood, "forecast": _log_forecast, "backtest": _log_backtest}
