"""Rows in SQLite against MLflow's client: MLflow itself must read the same from both."""

import math
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from mlflow.entities import ViewType

from episweep.analysis.calibration.result import tree_of
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking.fits.results import write_result
from episweep.tracking.mlflow.store import sqlite
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client_store import ClientStore, client_store
from episweep.tracking.mlflow.store.opening import open_experiment, open_store
from episweep.tracking.mlflow.store.record import NAME, History, Record
from episweep.tracking.mlflow.store.row_store import RowStore
from episweep.tracking.mlflow.store.runs import open_runs
from episweep.tracking.mlflow.store.source import Source
from episweep.tracking.mlflow.store.views import View
from episweep.tracking.mlflow.sync.reconcile import sync
from tests.sweeps.fits.local import fit_here, school
from tests.tracking.mlflow.test_sync import live_runs, logged_table, make_cube, mlflow_client, save


def altered(folder, statement="ALTER TABLE metrics ADD COLUMN from_a_later_release"):
    """The address of a store that the client has to write."""
    sqlite.prepare(database := folder / "mlflow.db", True)
    with sqlite.transaction(database) as store:
        store.execute(statement)
    return Address(database=database)


def all_of(client, run):
    info, data = run.info, run.data
    histories = {
        key: sorted((each.step, each.value) for each in client.get_metric_history(info.run_id, key))
        for key in data.metrics
    }
    state = info.run_name, info.status, info.lifecycle_stage, info.end_time is None, info.user_id
    return state, *(
        sorted(each.items()) for each in (data.params, data.tags, data.metrics, histories)
    )


def everything(folder):
    """What MLflow reads, but for ids, clock times and the folder's name."""
    client, found = mlflow_client(folder), []
    for each in client.search_experiments(ViewType.ALL):
        about = each.experiment_id, each.name, each.lifecycle_stage, each.artifact_location
        found.append((about, sorted(each.tags.items())))
        for run in client.search_runs([each.experiment_id], run_view_type=ViewType.ALL):
            place = sqlite.path_of(run.info.artifact_uri)
            files = {str(f.relative_to(place)): f.stat().st_size for f in place.rglob("*.*")}
            found.append((about, all_of(client, run), str(place), sorted(files.items())))
    texts = (repr(each).replace(str(folder), "") for each in found)
    return sorted(re.sub(r"\b([0-9a-f]{32}|\d{13}|\d{19})\b", "", text) for text in texts)


def test_mlflow_reads_the_same_from_rows_as_from_its_client(tmp_path):
    (table := tmp_path / "table.csv").write_text("x\n1\n")
    source, view = (
        Source("one", "one.zarr", name="first"),
        View("demo", [("metrics", ["x"])], ["T"]),
    )
    curve = {"mean_I": History([0, 5, 6], [1.0, math.nan, 2.5])}
    records = [
        Record("a", "1", "T=1", {"T": 1.0}, {"x": 2}, curve, {"note": "δ"}, seconds=3),
        Record("b", "1", "T=2", {"T": 2.0}, {"x": math.inf}, outcome="FAILED"),
    ]
    rows, calls = Address(database=tmp_path / "rows/mlflow.db"), altered(tmp_path / "calls")
    for address in (rows, calls):
        with open_runs(address, "demo", source) as runs:
            list(runs.put(records))
            runs.end("KILLED")
        mlflow_client(address.database.parent).delete_experiment(runs.experiment.id)
        for revision in "12":
            with open_runs(address, "demo", source, renew=True) as runs:
                list(runs.put([*records, Record("c", revision, "T=3")]))
                runs.describe({"seed": revision}, {NAME: "renamed", "round": revision})
                runs.show(view)
                runs.attach(table)
                runs.attach(table, "more")
                runs.conclude({"best": 0.5, "none": math.nan, f"new_{revision}": math.inf})
                [parent] = runs.parents_of("one", "other")
                assert parent.id == runs.parent
                runs.end("FINISHED")
        with open_runs(address, "demo", source) as runs:
            runs.conclude({"best": 0.5, "more": 1}, ["table.csv"])
    found = everything(tmp_path / "rows")
    assert found == everything(tmp_path / "calls") and len(found) == 3 + 3 + 5


@pytest.mark.system
def test_a_sweep_and_a_fit_read_the_same_from_both(tmp_path):
    cube, fit = make_cube(), tree_of(fit_here(school(trials=4)))
    cube["status"][0, 0, 0] = Status.SKIPPED
    altered(tmp_path / "calls")
    for folder in (tmp_path / "rows", tmp_path / "calls"):
        sync(save(cube, folder))
        write_result(fit, str(folder / "school.fit.nc"))
        sync(folder / "school.fit.nc")
    found = everything(tmp_path / "rows")
    assert found == everything(tmp_path / "calls") and "curves.png" in "".join(found)


numbers = st.floats(-1e300, 1e300) | st.sampled_from([math.nan, math.inf, 3])
names = st.text("aé/ (", min_size=1, max_size=3)
histories = st.dictionaries(st.integers(-5, 2**40), numbers, max_size=5).map(
    lambda pairs: History(sorted(pairs), [pairs[step] for step in sorted(pairs)])
)


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.dictionaries(names, numbers, max_size=3),
    st.dictionaries(names, histories, max_size=3),
    st.dictionaries(names, st.text("x'?é\n", max_size=3) | numbers, max_size=3),
)
def test_any_record_reads_the_same_from_both(tmp_path, metrics, histories, texts):
    record = Record("", "", "", texts, metrics, histories, texts | {NAME: "run"})
    address = Address(database=tmp_path / "mlflow.db")
    with open_store(address) as rows, client_store(address) as calls:
        experiment = open_experiment(rows, address, "demo", renew=False)
        [one], [other] = (store.replace(experiment, [], [record]) for store in (rows, calls))
        assert rows.get(other)[-2:] == calls.get(one)[-2:]
    client = mlflow_client(tmp_path)
    assert all_of(client, client.get_run(one)) == all_of(client, client.get_run(other))


def test_a_run_may_have_more_metrics_than_one_statement_takes(tmp_path):
    metrics = {f"x{k}": k / 3 for k in range(700)}
    with open_runs(Address(database=tmp_path / "mlflow.db"), "demo", Source("a", "a")) as runs:
        list(runs.put([Record("0", "0", "many", metrics=metrics)]))
    assert live_runs(tmp_path)[1]["many"].data.metrics == metrics


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE experiments ADD COLUMN later",
        "ALTER TABLE experiment_tags ADD COLUMN later",
        "ALTER TABLE runs ADD COLUMN later",
    ],
)
def test_other_tables_are_left_to_the_client(tmp_path, change):
    with open_store(Address(database=tmp_path / "mlflow.db")) as store:
        assert isinstance(store, RowStore), "MLflow's tables have changed, so the quick path is off"
    with open_store(altered(tmp_path, change)) as store:
        assert isinstance(store, ClientStore)


def test_mlflow_need_not_write_to_open_a_store_of_rows(tmp_path):
    """So it can open one that is read-only."""
    with open_runs(Address(database=tmp_path / "mlflow.db"), "demo", Source("a", "a")):
        pass
    before = (tmp_path / "mlflow.db").read_bytes()
    live_runs(tmp_path)
    assert (tmp_path / "mlflow.db").read_bytes() == before


def test_a_deleted_parent_and_a_blank_experiment_are_refused(tmp_path):
    address, source = Address(database=tmp_path / "mlflow.db"), Source("a", "a")
    with pytest.raises(EpisweepError, match="name needs"), open_runs(address, " ", source):
        pass
    with open_runs(address, "demo", source) as runs:
        mlflow_client(tmp_path).delete_run(runs.parent)
        with pytest.raises(EpisweepError, match="was deleted"):
            runs.end("FINISHED")


def test_what_a_killed_writer_left_half_done_is_undone(tmp_path):
    address, source = Address(database=tmp_path / "mlflow.db"), Source("a", "a")
    with open_runs(address, "demo", source) as runs:
        list(runs.put([Record("0", "0", "run", metrics={"x": 1})]))
    with closing(sqlite3.connect(address.database)) as writer:
        writer.execute("PRAGMA cache_size = 1")  # so that half of it reaches the file
        writer.execute("UPDATE latest_metrics SET value = -1")
        writer.executemany(
            "INSERT INTO tags VALUES (?, ?, '')", [(k, "x" * 5000) for k in range(99)]
        )
        killed = shutil.copytree(tmp_path, tmp_path / "killed", ignore=lambda *_: ["killed"])
    assert (killed / "mlflow.db-journal").exists()
    with open_runs(Address(database=killed / "mlflow.db"), "demo", source) as runs:
        assert runs.results("0") == {"x": 1}


@pytest.mark.parametrize("options", ["", pytest.param("?timeout=5", marks=pytest.mark.system)])
def test_nothing_is_remembered_of_a_store_or_a_working_folder(tmp_path, monkeypatch, options):
    for name in "aab":
        shutil.rmtree(folder := tmp_path / name, ignore_errors=True)
        sqlite.prepare(folder / "mlflow.db", True)
        monkeypatch.chdir(folder)
        address = Address.resolve(f"sqlite:///mlflow.db{options}", folder)
        with open_runs(address, "demo", Source("a", "a")) as runs:
            assert list(runs.put([Record("0", "0", "run")])) == [1]
        with sqlite.opened(folder / "mlflow.db") as store:
            assert store.execute("SELECT count(*) FROM runs").fetchone() == (2,)


def test_an_experiment_of_the_users_keeps_its_place_for_artifacts(tmp_path):
    mlflow_client(tmp_path).create_experiment("demo", str(tmp_path / "own"))
    (table := tmp_path / "summary.csv").write_text("x\n1\n")
    with open_runs(Address(database=tmp_path / "mlflow.db"), "demo", Source("a", "a")) as runs:
        runs.attach(table)
    assert logged_table(tmp_path, live_runs(tmp_path)[0], tmp_path, "summary") == [{"x": "1"}]
    assert list(Path(tmp_path, "own").rglob("summary.csv"))


@pytest.mark.system
def test_only_a_tracker_that_needs_mlflow_imports_it(tmp_path):
    sqlite.current_revision()  # which makes the template
    write_result(tree_of(fit_here(school(trials=4))), fit := str(tmp_path / "school.fit.nc"))
    script = (
        "import sys; from episweep.tracking.mlflow.sync.reconcile import Target, sync, warm_up\n"
        "def heavy(): print(sorted({'mlflow', 'sqlalchemy'} & set(sys.modules)))\n"
        "for path in sys.argv[1:3]: warm_up(Target(path).address); print(sync(path).status)\n"
        "heavy(); warm_up(Target(path, 'sqlite:///' + sys.argv[3]).address); heavy()"
    )
    paths = save(make_cube(), tmp_path), fit, altered(tmp_path / "later").database
    said = subprocess.check_output([sys.executable, "-c", script, *paths], text=True).splitlines()
    assert said[:3] == ["FINISHED", "FINISHED", "[]"] and "mlflow" in said[3]
