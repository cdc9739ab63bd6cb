"""The one reconciliation of MLflow with a cube, which both `sync` and the live process run."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import xarray as xr

from episweep.analysis.answers import Answer
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.selection import point_count, search_in
from episweep.analysis.indexing.status import Status
from episweep.analysis.overview import PartOfResults, PointResults
from episweep.analysis.plots.figures import MOST_POINTS_SCANNED
from episweep.analysis.plots.saving import load_fonts
from episweep.errors import EpisweepError, warn
from episweep.tracking.cubes.reading import cube_and_dataset
from episweep.tracking.cubes.timings import Timings
from episweep.tracking.fits.results import SUFFIX, is_calculation, is_fit
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.opening import load_libraries
from episweep.tracking.mlflow.store.record import (
    COMPLETE,
    DISTINCT,
    POINTS,
    Outcome,
)
from episweep.tracking.mlflow.store.runs import NestedRuns, open_runs
from episweep.tracking.mlflow.store.source import Source
from episweep.tracking.mlflow.store.sqlite import rebuild_mark
from episweep.tracking.mlflow.sync.conclusions import (
    FILES,
    Conclusion,
    conclusion_of,
    has_averted,
    point_tables,
)
from episweep.tracking.mlflow.sync.fits import CalculationReconciler, FitReconciler
from episweep.tracking.mlflow.sync.labels import Labels
from episweep.tracking.mlflow.sync.opened import Opened
from episweep.tracking.mlflow.sync.parent import (
    attach_json,
    describe_origin,
    describe_sweep,
    illustrate,
)
from episweep.tracking.mlflow.sync.points import (
    Analysed,
    Durations,
    Point,
    Reader,
    analysed,
    asked_and_complete,
)
from episweep.tracking.mlflow.sync.repeating import ONE_POINT, Repeating
from episweep.tracking.mlflow.sync.showing import view_of
from episweep.tracking.mlflow.sync.target import Synced, Target

_POINTS_A_JOB = 1024  # so that runs appear soon

Report = Callable[[int, int], None]


def sync(
    cube_path: str | Path, tracking_uri: str | None = None, experiment: str | None = None
) -> Synced:
    """Synchronise MLflow with a cube. Safe to repeat: a run that is current is not touched."""
    synced = _synchronised(target := Target(str(cube_path), tracking_uri, experiment))
    rebuild_if_marked(target.address, but=target)
    return synced


def warm_up(address: Address) -> None:
    """Do now what a process's first reconciliation with this tracker would wait for.

    It keeps nothing of any cube or store. A fault is left for the reconciliation to report.
    """
    with suppress(Exception):
        load_fonts()
        load_libraries(address)


def rebuild_if_marked(address: Address, but: Target | None = None) -> None:
    """Fill a store that could not be migrated, from all the results beside it."""
    if not (address.database and (mark := rebuild_mark(address.database)).exists()):
        return
    fits = sorted(address.database.parent.glob(f"*{SUFFIX}"))
    of_fits = {fit.name.removesuffix(SUFFIX) for fit in fits}
    cubes = sorted(c for c in address.database.parent.glob("*.zarr") if c.stem not in of_fits)
    others = sorted(p for p in address.database.parent.glob("*.nc") if is_calculation(p.name))
    for path in (*cubes, *fits, *others):  # a forecast links to its fit's run
        target = Target(str(path), f"sqlite:///{quote(str(address.database))}")
        try:
            if not but or target.place != but.place:
                _synchronised(target)
        except EpisweepError as fault:
            warn(f"{path} is not in the rebuilt store: {fault}")
    mark.unlink(missing_ok=True)


def _synchronised(target: Target) -> Synced:
    with reconciling(target, renew=True, wait=30) as reconciler:
        return reconciler.finish()


@contextmanager
def reconciling(
    target: Target,
    *,
    renew: bool = False,
    wait: float = 0,
    stop: Callable[[], bool] = lambda: False,
    report: Report | None = None,
) -> Iterator["Reconciler | FitReconciler | CalculationReconciler"]:
    """`stop` says when to leave off, and `report` hears how many of all points have their run."""
    kind: Any = FitReconciler if is_fit(target.cube) else Reconciler
    kind = CalculationReconciler if is_calculation(target.cube) else kind
    record = kind.read(target)
    name, identity = str(record.attrs["name"]), str(record.attrs["identity"])
    earlier = json.loads(record.attrs.get("earlier_identities", "[]"))
    source = kind.source(identity, target.place, partial(kind.revisions, record), name, earlier)
    experiment = target.address.experiment_for(name, target.experiment)
    with open_runs(target.address, experiment, source, renew=renew, wait=wait) as runs:
        yield kind(target, record, runs, stop, report or _log_now_and_then())


class Reconciler:
    source = Source

    def __init__(
        self,
        target: Target,
        opened: Opened,
        runs: NestedRuns,
        stop: Callable[[], bool],
        report: Report,
    ) -> None:
        self.runs = runs
        self._target, self._opened, self._stop, self._report = target, opened, stop, report
        self._reader = Reader(cube := opened.dataset)
        self._durations = Durations(Timings(target.cube, cube.attrs["identity"]), self._reader)
        self._has_rounds = bool(search_in(cube))
        self._settled: dict[int, int] = {}  # the parts that can no longer change, and their points
        self._estimates: dict[str, tuple[str, PartOfResults | None]] = {}
        """For the figures, by a point's key: the revision that was analysed, and what that gave."""
        self._written = 0
        self._labels = Labels(cube)
        self._asked = np.zeros(opened.stored.layout.shape[:-1], bool)
        self._complete = self._asked.copy()
        """For each point of the cube."""
        self._announced = [runs.earlier_tags.get(key) for key in (POINTS, COMPLETE)]
        self._describe()

    @property
    def nbytes(self) -> int:
        return self._opened.stored.layout.nbytes

    @property
    def _cube(self) -> xr.Dataset:
        return self._opened.dataset

    @staticmethod
    def read(target: Target) -> Opened:
        return Opened(*cube_and_dataset(target.cube))

    @staticmethod
    def revisions(opened: Opened) -> dict[str, str]:
        reader, opened = Reader(opened.dataset), opened.with_status()
        points = (point for part in opened.selections() for point in opened.points_in(reader, part))
        return {point.key: reader.revision(point) for point in points if point.asked}

    @property
    def _counts(self) -> tuple[int, int]:
        return int(self._asked.sum()), int(self._complete.sum())

    def announce(self) -> None:
        """Say on the parent how many points are asked for, and how many are complete."""
        self._asked, self._complete = asked_and_complete(self._opened.stored.status())
        self._announce_news()

    def _announce_news(self) -> None:
        if self._announced != list(map(str, self._counts)):
            self._announce()

    def _announce(self, answer: Answer | None = None, failed: bool = False) -> None:
        asked, complete = self._counts
        state = f"{complete:,} of {asked:,} points are complete."
        state += " The sweep has failed, so it has no answer." if failed else ""
        describe_sweep(self.runs, self._cube, answer or Answer(state))
        self.runs.describe({}, {POINTS: asked, COMPLETE: complete})
        self._announced = [str(asked), str(complete)]

    def catch_up(self, points: Sequence[int] = ()) -> int:
        """Give each complete point its run. Returns how many runs were written.

        Given the flat indices of some points, it reads only the parts that hold those.
        """
        before = self._written
        if self._has_rounds:
            # A round may put a larger cube in this one's place at any moment. The next pass has it.
            with suppress(EpisweepError, FileNotFoundError):
                self._start_afresh()
                self._log_points(self._opened.with_status())
        else:
            self._log_points(self._opened if points else self._opened.with_status(), points)
        self._announce_news()
        return self._written - before

    def _start_afresh(self) -> None:
        self._settled.clear()
        if self._has_rounds:
            self._opened = self.read(self._target)
            self._labels = Labels(self._cube)

    def _log_points(
        self, opened: Opened, only: Sequence[int] = (), may_draw: bool = False
    ) -> PointResults | None:
        """If it has drawn the figures beside the last runs, it returns what they show."""
        is_named = np.full(opened.stored.layout.shape[:-1], not only)
        is_named.flat[list(only)] = True
        synced = sum(self._settled.values())
        settling: dict[int, int] = {}
        if opened.status is not None:
            self._asked, self._complete = asked_and_complete(opened.status)

        def jobs() -> Iterator[Callable[[], list[Analysed]]]:
            nonlocal synced
            for number, selection in enumerate(opened.selections()):
                box = tuple(selection.values())
                if number in self._settled or self._stop() or not is_named[box].any():
                    continue
                points = opened.points_in(self._reader, selection)
                complete = [point for point in points if point.complete]
                due = [point for point in complete if not self._is_current(point)]
                self._labels.meet(complete)
                for point in complete if only else ():
                    self._complete[point.place] = True
                synced += len(complete) - len(due)
                # Failed replicas may yet be tried again.
                if all(not each.asked or (each.complete and not each.failed) for each in points):
                    settling[number] = len(points)
                # A copy, since xarray would keep what it read of a cube that has no axes.
                for start in range(0, len(due), _POINTS_A_JOB):
                    part = self._cube.isel(selection).copy(deep=True)
                    yield partial(analysed, part, due[start : start + _POINTS_A_JOB])

        def put(found: list[Analysed]) -> None:
            nonlocal synced
            records = (self._labels.on(each.record, each.point) for each in found)
            for count in self.runs.put(self._durations.added_to(records)):
                self._written += count
                synced += count
                self._report(synced, total)
                if self._stop():
                    return

        total, drawn = point_count(self._cube), None
        for found in results_of(jobs()):
            if total <= MOST_POINTS_SCANNED:
                self._estimates |= {each.key: (each.revision, own) for _, each, own in found}
            if may_draw and (drawn := self._known_results()):
                illustrate(self.runs, drawn.cube, drawn, partial(put, found))
            else:
                put(found)
            if self._stop():
                return None
        self._settled |= settling
        return drawn

    def finish(self, failed: bool = False) -> Synced:
        """Synchronise everything, and end the parent run as the cube stands."""
        self._start_afresh()
        self._opened = self._opened.with_status()
        is_sound = not (failed or np.any(self._opened.status == Status.FAILED))
        drawn = self._log_points(self._opened, may_draw=is_sound)
        asked, complete = self._counts
        self._labels, has_labels_due = Labels(self._cube), False
        with point_tables(self._reader) as tables:
            for point in self._asked_points():
                self.runs.keep(point.key)
                if point.complete:
                    failed = failed or bool(point.failed) or not self._is_current(point)
                    tables.add(point, self.runs.results(point.key))
                    name = self.runs.name(point.key)
                    has_labels_due = has_labels_due or bool(self._labels.due(point, name))
            if self._stop():
                self._announce_news()
                return self._synced("KILLED")
            self.runs.drop_unkept()
            tables.attach(self.runs)
        found = Conclusion()
        if complete and not failed:
            results = drawn or self._known_results() or PointResults.for_overview(self._cube.copy())
            if not drawn:
                illustrate(self.runs, results.cube, results)
            found = conclusion_of(results, self.runs, self._target.cube)
        if has_averted(self._cube):
            self._adjust_runs(found.averted_at)
        elif has_labels_due:
            self._adjust_runs(lambda _: {})
        self.runs.conclude(found.metrics, FILES)
        self._announce(found.answer if complete == asked else None, failed)
        outcome: Outcome = "FAILED" if failed else "FINISHED" if complete == asked else "KILLED"
        self.runs.end(outcome)
        return self._synced(outcome)

    def _synced(self, outcome: Outcome) -> Synced:
        return Synced(*self._counts, self._written, outcome, self.runs.link, self.runs.amended)

    def _adjust_runs(self, averted: Callable[[Point], dict[str, float]]) -> None:
        """Give the runs what depends on the other points, and so may change while theirs stay."""
        points = (point for point in self._asked_points() if self._is_current(point))
        self.runs.adjust(
            (point.key, self._labels.due(point, self.runs.name(point.key)), averted(point))
            for point in points
        )

    def _known_results(self) -> PointResults | None:
        """Of the cube as it stands, if the estimates of all its runs were just made."""
        current = []
        if len(self._estimates) < point_count(self._cube):
            return None
        whole = {axis: slice(0, self._cube.sizes[axis]) for axis in self._reader.axes}
        for point in self._opened.points_in(self._reader, whole):
            revision, estimates = self._estimates.get(point.key, ("", None))
            if not estimates or revision != self._reader.revision(point):
                return None
            current.append(estimates)
        results = PointResults.for_overview(self._cube.copy())
        results.adopt(current)
        return results

    def _is_current(self, point: Point) -> bool:
        return self.runs.has(point.key, self._reader.revision(point))

    def _asked_points(self) -> Iterator[Point]:
        for selection in self._opened.selections():
            if self._stop():
                return
            yield from (p for p in self._opened.points_in(self._reader, selection) if p.asked)

    def _describe(self) -> None:
        attrs = self._cube.attrs
        tags = {
            "episweep.axes": ", ".join(self._reader.varied),
            "episweep.step": "time" if self._reader.steps_are_times else "index of the time",
            "episweep.paired": bool(attrs["paired"]),
        }
        describe_origin(
            self.runs, attrs, tags | ({DISTINCT: True} if self._labels.has_copies else {})
        )
        attach_json(self.runs, ONE_POINT, Repeating(attrs, self._reader.varied).one_point)
        self.runs.show(view_of(self._cube, self._reader, self._labels))


def _log_now_and_then(seconds: float = 5) -> Report:
    last = time.monotonic()

    def report(synced: int, points: int) -> None:
        nonlocal last
        if time.monotonic() > last + seconds:
            last = time.monotonic()
            logging.getLogger("episweep").info(
                f"Logging to MLflow: {synced:,} of {points:,} points"
            )

    return report
