"""What the actors take off the driver: writing, checking and analysing. On the shared Ray."""

import gc
import os
import pickle
import signal
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, Parameter
from episweep.analysis.indexing import chunks
from episweep.analysis.indexing.status import Status
from episweep.sweeps.cluster import actors
from episweep.sweeps.cluster.backlog import Backlog
from episweep.sweeps.running import building, recheck
from episweep.tracking import storage
from episweep.tracking.cubes import remote
from episweep.tracking.cubes.chunks import Chunks
from episweep.tracking.cubes.joining import wanted_in
from episweep.tracking.cubes.writer import Writer
from episweep.tracking.mlflow.sync.reconcile import sync
from episweep.tracking.storage.disk import Disk
from episweep.tracking.storage.permits import Permits
from tests.sweeps.small import assert_holds, cheap, expected, fill, prepared
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("shared_ray")]


@pytest.fixture
def by_driver(monkeypatch):
    """The chunks of I that this process has compressed, and those that it has written."""
    found, packed, write = defaultdict(set), Chunks.packed, storage.write_files

    def packing(self, block):
        found["packed"].add(self.key("I", block.region))
        return packed(self, block)

    def writing(folder, files):
        found["written"] |= {key for key in files if key.startswith("I/c/")}
        found["marked"] |= {key for key in files if key.startswith("status/c/")}
        return write(folder, files)

    monkeypatch.setattr(Chunks, "packed", packing)
    monkeypatch.setattr(storage, "write_files", writing)
    return found


def test_actors_write_whole_chunks_also_into_a_grown_cube(run, tmp_path, by_driver, monkeypatch):
    # Until the recheck ends no actor may write, and a quick one can do everything in that time.
    monkeypatch.setattr(recheck.Recheck, "before_adding", lambda *_: None)
    for definition in (cheap(), cheap(1210, [0.05, 0.1, 0.2])):
        run(definition)
        assert_holds(tmp_path / "cheap.zarr", definition)
    assert len(by_driver["written"]) < len(list(tmp_path.glob("cheap.zarr/I/c/*/*/0"))) / 4
    assert len(by_driver["marked"]) < len(list(tmp_path.glob("cheap.zarr/status/c/*/*"))) / 4
    assert {file.name for file in tmp_path.iterdir()} <= {"cheap.zarr", "cheap.zarr.lock"}


def test_actors_that_cannot_see_the_cube_send_compressed_chunks(
    run, tmp_path, by_driver, monkeypatch
):
    monkeypatch.setattr(Disk, "settings", lambda _: "what no actor has")
    run(cheap())
    assert_holds(tmp_path / "cheap.zarr", cheap())
    assert len(by_driver["written"]) == 24 and len(by_driver["packed"]) < 8


def test_a_large_cube_that_grows_is_checked_only_where_it_is_added_to(
    run, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(building, "LARGE", 0)
    fill(cheap(140), path := tmp_path / "cheap.zarr")
    for chunk in ("0/0/0", "1/2/0"):
        (path / "S/c" / chunk).write_bytes(b"broken")
    with pytest.raises(EpisweepError, match="S/c/0/0/0 is broken"):
        run(cheap(200))
    assert "46 replicas were in damaged chunks" in caplog.text
    assert episweep.open_cube(path).isel(gamma=1).equals(expected(cheap(200)).isel(gamma=1))


@pytest.mark.parametrize("is_whole", [True, False], ids=["by an actor", "by the driver"])
def test_damaged_replicas_lose_their_marks_before_their_chunk_is_replaced(
    tmp_path, monkeypatch, is_whole
):
    fill(definition := {"model": fickle, "replicas": 9, "seed": 1}, path := tmp_path / "b.zarr", 4)
    (path / "I/c/0/0").write_bytes(b"broken")
    plan, cube = prepared(definition, path)
    writer = Writer(cube, wanted_in(cube.layout, plan.layout))
    writer.prepare(checks_all=False)
    [task] = building.tasks_for(plan, writer)
    found = plan.compute(task.batch)
    with Permits(str(path)) as permits:
        if is_whole:
            packing = writer.packing(task.owner, permits.for_node("node"))
            writer.store_packed(task.owner, packing(found.outputs, found.failed))
        else:
            writer.store(task.owner, task.cells, found.outputs, found.failed)
    assert (path / "I/c/0/0").read_bytes() == b"broken"
    marks, write = [], storage.write_files
    monkeypatch.setattr(
        storage, "write_files", lambda *given: (write(*given), marks.append(cube.status()))
    )
    writer.save()
    assert writer.lost == 4 and marks and not any(Status.DONE in each[:4] for each in marks)


def test_a_damaged_original_is_computed_again_for_its_copies(run, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "LARGE", 0)

    def sweep(*starts):
        changes = {"jab": {"immunise": 0.5, "start": list(starts)}}
        return cheap(50, [0.1], changes=changes, scenarios={"none": [], "jab": ["jab"]})

    fill(sweep(2), path := tmp_path / "cheap.zarr")
    min((path / "I/c").glob("**/0/0/0/0/0")).write_bytes(b"broken")
    assert run(sweep(2, 4)).equals(expected(sweep(2, 4)))


@pytest.mark.filterwarnings("ignore:The target")
def test_a_resumed_search_in_rounds_queues_each_replica_once(run, tmp_path, monkeypatch):
    fill(cheap(100), tmp_path / "cheap.zarr", at_most=10)
    queued, extend = [], Backlog.extend
    monkeypatch.setattr(Backlog, "extend", lambda *given: (queued.append(given[2]), extend(*given)))
    run(cheap(100, precision={"quantity": "peak", "half_width": 1e-6, "max_replicas": 125}))
    assert queued == [160, 50]
    assert_holds(tmp_path / "cheap.zarr", cheap(125))


@episweep.model(parameters={"fuse": Parameter(str, "")}, curves=["I"], t_max=19)
def fickle(p, rng, times):
    draw = rng.random()
    if draw < 0.02:
        raise ValueError("unlucky")
    if draw > 0.998 and p.fuse and Path(p.fuse).exists() and os.getpid() != DRIVER:
        Path(p.fuse).unlink(missing_ok=True)
        os.kill(os.getpid(), signal.SIGKILL)
    return draw + times


DRIVER = os.getpid()


def test_failed_replicas_and_a_lost_actor_cost_no_other(run, tmp_path):
    definition = {"model": fickle, "replicas": 2000, "seed": 1}
    definition["parameters"] = {"fuse": str(fuse := tmp_path / "fuse")}
    fill(definition, tmp_path / "reference.zarr")
    fuse.touch()
    with pytest.raises(EpisweepError, match=r"\d\d replicas failed"):
        run(definition)
    found, reference = (episweep.open_cube(tmp_path / f"{n}.zarr") for n in ("fickle", "reference"))
    assert not fuse.exists() and found.equals(reference)


@episweep.model(parameters={"fuse": Parameter(str, "")}, curves=["I"], t_max=19)
def dying(p, rng, times):
    """One actor dies as soon as it has marked a chunk."""
    from episweep.tracking.storage.disk import Disk

    def die(_):
        with suppress(FileNotFoundError):
            Path(p.fuse).unlink()
            os.kill(os.getpid(), signal.SIGKILL)

    if os.getpid() != DRIVER:
        Disk.discard_staged = die
        with Path(f"{p.fuse}.runs").open("a") as runs:
            runs.write(".")
    return rng.random() + times


def test_a_chunk_that_a_lost_actor_had_marked_is_not_computed_again(run, tmp_path):
    definition = {"model": dying, "replicas": 600, "seed": 1}
    definition["parameters"] = {"fuse": str(fuse := tmp_path / "fuse")}
    fuse.touch()
    assert run(definition).equals(expected(definition))
    assert not fuse.exists() and len(Path(f"{fuse}.runs").read_text()) < 600 + 50


@pytest.fixture
def read_here(monkeypatch):
    """The jobs that this process has run itself."""
    jobs, here = [], remote._here
    monkeypatch.setattr(remote, "_here", lambda job: jobs.append(job) or here(job))
    return jobs


def test_summary_and_exponents_on_actors_equal_those_here(cli, read_here, monkeypatch):
    fill(cheap(40, np.linspace(0.05, 0.2, 5)), "cheap.zarr")
    for command in ("summary", "exponents"):
        arguments = command, "cheap.zarr", "--json", "--select=gamma=0.05,0.2"
        assert cli(*arguments, "--workers=1").json == cli(*arguments).json
    assert not read_here
    monkeypatch.setattr(Disk, "settings", lambda _: "what no actor has")
    cube = episweep.open_cube("cheap.zarr")
    xr.testing.assert_identical(episweep.summary(cube, workers=1), episweep.summary(cube))
    assert read_here


@pytest.mark.system
@pytest.mark.parametrize(
    "words",
    [
        ("export", "a.csv", "--force"),
        ("export", "a.parquet", "--force"),
        ("export", "a.csv", "--estimates", "--force"),
        ("plot", "a.png", "--kind=curves"),
        ("report", "a.html"),
    ],
    ids=" ".join,
)
def test_files_that_the_actors_help_with_equal_those_made_here(cli, read_here, monkeypatch, words):
    fill(cheap(40, np.linspace(0.05, 0.2, 3)), "cheap.zarr")
    monkeypatch.setattr("episweep.tracking.exports.cubes._AT_A_TIME", 2)
    submitted, submit = [], actors.Actors.submit
    monkeypatch.setattr(
        actors.Actors, "submit", lambda *given: submitted.append(submit(*given)) or submitted[-1]
    )
    written = []
    for more in ([], ["--workers=1"]):
        assert cli(words[0], "cheap.zarr", *words[1:], *more).code == 0
        written.append(Path(words[1]).read_bytes())
    assert written[0] == written[1]
    assert len(submitted) > 1 and not read_here


@pytest.mark.system
def test_actors_compare_two_cubes_only_where_they_see_both(tmp_path, read_here, monkeypatch):
    fill(cheap(40), tmp_path / "a.zarr")
    fill(cheap(40) | {"seed": 2}, tmp_path / "b.zarr")
    cube, baseline = (episweep.open_cube(tmp_path / f"{name}.zarr") for name in "ab")
    here = episweep.compare(cube, baseline)
    xr.testing.assert_identical(episweep.compare(cube, baseline, workers=1), here)
    assert not read_here
    version = Disk.version
    monkeypatch.setattr(
        Disk, "version", lambda *given: "a copy's" if "b.zarr" in given[1] else version(*given)
    )
    xr.testing.assert_identical(episweep.compare(cube, baseline, workers=1), here)
    assert read_here


def test_actors_share_a_point_of_many_replicas(tmp_path, read_here, monkeypatch):
    brake = {"parameter": "transmission", "factor": 0.5, "when": "I > 200"}
    fill(cheap(900, [0.1], t_max=60, changes={"brake": brake}), tmp_path / "one.zarr")
    cuts = [slice(start, start + 200) for start in range(0, 900, 200)]
    monkeypatch.setattr(chunks, "_batch_cuts", lambda *_: cuts)
    # As a plug-in's it may stay endemic, so that every kind of pass over the replicas is made.
    cube = episweep.open_cube(tmp_path / "one.zarr").assign_attrs(model="plug-in")
    jobs, pickled = [], remote._pickled
    monkeypatch.setattr(remote, "_pickled", lambda job: jobs.append(pickled(job)) or jobs[-1])
    for analysis in (episweep.summary, episweep.exponents):
        here = analysis(cube)
        jobs.clear()
        with monkeypatch.context() as patched:
            patched.setattr(chunks._Reader, "__call__", None)  # no batch is read in this process
            xr.testing.assert_identical(analysis(cube, workers=2), here)
        assert here["replicas"] == 900 and len(jobs) >= 3 * len(cuts)
        assert max(map(len, jobs)) < cube["I"].nbytes / len(cuts)  # a job reads its own batch
    assert not read_here


def test_a_job_is_small_however_many_replicas_its_cube_has(tmp_path):
    prepared(cheap(100_000), path := tmp_path / "cheap.zarr")
    cube = episweep.open_cube(path)
    for part in (cube, cube.isel(replica=slice(5, 500))):
        sent = remote._pickled(partial(xr.Dataset.get_index, part, "replica"))
        assert len(sent) < 50_000 and pickle.loads(sent)().equals(part.get_index("replica"))


def test_damage_that_an_actor_meets_is_raised_here_and_repaired_by_a_run(
    run, tmp_path, monkeypatch, read_here
):
    fill(cheap(), tmp_path / "cheap.zarr")
    (tmp_path / "cheap.zarr/I/c/1/3/0").write_bytes(b"broken")
    with pytest.raises(EpisweepError, match="I/c/1/3/0 is broken"):
        episweep.exponents(episweep.open_cube(tmp_path / "cheap.zarr"), workers=1)
    read_here.clear()
    monkeypatch.setattr(actors, "VAST", 0)
    monkeypatch.setattr(actors, "LARGE", 0)
    assert run(cheap()).equals(expected(cheap())) and not read_here


def test_mlflow_has_the_same_from_actors_as_from_its_own_process(tmp_path, monkeypatch):
    submitted, submit = [], actors.Actors.submit
    monkeypatch.setattr(
        actors.Actors, "submit", lambda *given: submitted.append(submit(*given)) or submitted[-1]
    )
    episweep.run(cheap(8000, t_max=200), out=tmp_path / "a", workers=2)
    assert len(submitted) > 8 and all(answer.result() for answer in submitted)
    here = f"sqlite:///{tmp_path}/b.db"
    sync(tmp_path / "a/cheap.zarr", here)
    (parent, ours), (_, theirs) = live_runs(tmp_path / "a", "cheap"), live_runs(here, "cheap")
    assert len(ours) == 2 and parent.info.status == "FINISHED"
    assert all(ours[name].data.metrics == theirs[name].data.metrics for name in ours)
    files = {each.path for each in mlflow_client(tmp_path / "a").list_artifacts(parent.info.run_id)}
    assert {"scan.png", "curves.png", "sizes.png"} <= files


@episweep.model(curves=["I"], summaries=["frozen"], t_max=2)
def tidy(p, rng, times):
    time.sleep(0.2)  # so that each replica is a call of its own
    return times, gc.get_freeze_count()


def test_an_actors_libraries_are_hidden_from_the_collector_but_not_its_later_garbage(tmp_path):
    definition = {"model": tidy, "replicas": 8}
    frozen = episweep.run(definition, out=tmp_path, workers=1, tracking=False)["frozen"].values
    assert 10_000 < frozen[-1] <= frozen[-4]
