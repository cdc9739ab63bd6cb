"""The runs, the figures and the tables of a cube share one computation of each estimate."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr
import zarr

import episweep
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.indexing.selection import point_count
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.analysis import PointAnalysis
from episweep.analysis.overview import PointResults
from episweep.analysis.reports.page import report
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.tracking.mlflow.sync import parent, reconcile
from episweep.tracking.mlflow.sync.target import Target
from tests.analysis.indexing.test_groups import SWEEP as TOWNS
from tests.analysis.thresholds.local import search
from tests.sweeps.fits.local import between
from tests.sweeps.small import fill
from tests.tracking.mlflow.test_sync import make_cube, save


@pytest.fixture
def analysed(monkeypatch):
    """How many points each analysis has been given. Figures are drawn, and not rendered."""
    counts, compute = Counter(), PointAnalysis.compute

    def counted(analysis):
        counts[type(analysis)] += point_count(analysis.cube)
        return compute(analysis)

    monkeypatch.setattr(PointAnalysis, "compute", counted)
    monkeypatch.setattr(parent, "rendered", lambda *_: b"")
    monkeypatch.setattr("episweep.analysis.reports.pictures.rendered", lambda *_: b"")
    return counts


@pytest.fixture
def shown(monkeypatch):
    """The results that the figures are given."""
    found = []

    def illustrate(runs, cube, known, meanwhile=lambda: None):
        found.append(known)
        meanwhile()

    monkeypatch.setattr(reconcile, "illustrate", illustrate)
    return found


def assert_fresh(known, path):
    fresh = PointResults.for_overview(episweep.open_cube(path))
    for kind in (Summary, Exponents):
        xr.testing.assert_identical(known[kind], fresh[kind])


def test_each_point_is_analysed_once(tmp_path, analysed):
    path = save(make_cube(T=np.linspace(0.1, 0.4, 12)), tmp_path)
    reconcile.sync(path)
    assert analysed == {Summary: 12, Exponents: 12} and list(tmp_path.rglob("growth.png"))
    analysed.clear()
    report(episweep.open_cube(path))
    assert analysed == {Summary: 12, Exponents: 12}


@pytest.mark.system
def test_a_scan_is_analysed_once_for_its_figure_and_its_table(tmp_path, analysed, monkeypatch):
    scans, scan = [], Thresholds.scan
    monkeypatch.setattr(Thresholds, "scan", lambda *each: scans.append(each) or scan(*each))
    sweep = search("branching", {"R0": between(0.2, 2.2)}, 0.1, t_max=32, replicas=200, name="s")
    fill(sweep, path := tmp_path / "s.zarr")
    reconcile.sync(path)
    assert len(scans) == 1 and len(list(tmp_path.rglob("threshold*.*"))) == 2


@pytest.mark.parametrize("points_a_job", [1, 4])
def test_estimates_from_parts_are_those_of_the_whole(tmp_path, monkeypatch, shown, points_a_job):
    monkeypatch.setattr(reconcile, "_POINTS_A_JOB", points_a_job)
    cube = make_cube(T=(0.1, 0.2), D=(1.0, 2.0, 3.0)).rename(T="mu")
    cube["final_size"] += cube["D"] / 100
    reconcile.sync(path := save(cube, tmp_path))
    assert shown[0].computed.keys() == {Summary, Exponents}
    assert_fresh(shown[0], path)


@pytest.mark.parametrize("failed", [False, True])
def test_figures_are_drawn_once_and_not_after_a_failure(tmp_path, monkeypatch, shown, failed):
    monkeypatch.setattr(reconcile, "_POINTS_A_JOB", 1)
    with reconcile.reconciling(Target(str(save(make_cube(), tmp_path)))) as reconciler:
        assert reconciler.finish(failed).written == 2
    assert len(shown) == (0 if failed else 1)


def test_an_estimate_of_fewer_replicas_is_never_shown(tmp_path, shown):
    path = save(make_cube(), tmp_path)
    status = zarr.open_array(path / "status")
    status[1, 0, 7] = Status.SKIPPED
    with reconcile.reconciling(Target(str(path))) as reconciler:
        assert reconciler.catch_up() == 2
        status[1, 0, 7] = Status.DONE
        reconciler.finish()
        assert_fresh(shown[0], path)
        status[0, 0, 7] = Status.PENDING  # so it gets no new run
        reconciler.finish()
        assert_fresh(shown[1], path)


@pytest.mark.system
def test_figures_have_the_groups_that_runs_leave_out(tmp_path, shown):
    fill(TOWNS, path := tmp_path / "towns.zarr")
    reconcile.sync(path)
    assert "final_C_town" in shown[0][Summary]
    assert_fresh(shown[0], path)
