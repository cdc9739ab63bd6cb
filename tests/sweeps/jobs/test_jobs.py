"""Ray Jobs, on the cluster that infra/local_cluster.py starts in a namespace with no way out."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
import tomllib
import zipfile
from pathlib import Path

import psutil
import pytest
import xarray as xr
from hypothesis import given, strategies as st

import episweep
from episweep.sweeps.jobs.bundle import Bundle, _toml
from tests.namespaces import need, unshare
from tests.released.results import assert_json_promised
from tests.sweeps.cluster.test_embedded import WATCHER, is_loopback
from tests.sweeps.fits.test_execution import STEADY

SCRIPT = Path(__file__).parents[3] / "infra/local_cluster.py"
PLUGIN = """
import os, time
from pathlib import Path
import episweep
from helpers.start import CASES

SCALE = float((Path(__file__).parent / "scale.txt").read_text())

@episweep.model(
    parameters={"gamma": episweep.Parameter(float, 0.1), "gate": episweep.Parameter(str, "")},
    t_max=5,
    curves=["I"],
)
def decay(p, rng, times):
    if os.path.exists(p.gate):
        time.sleep(0.3)
    return (rng.geometric(p.gamma * SCALE, CASES) > times[:, None]).sum(axis=1)
"""
FIT = """
model = "sir-ode"
trials = 10
seed = 1
data = { path = "../cases.csv", column = "ill", match = "I" }
parameters = { N = 763, initial = 3, gamma = 0.45, beta = { low = 1, high = 3 } }
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write_project(folder):
    ill = [3, 8, 26, 76, 200, 280, 260, 210, 150, 100, 70, 45]
    files = {
        "decay.toml": 'model = "model/decay.py"\nreplicas = 300\nseed = 1',
        "model/decay.py": PLUGIN,
        "model/scale.txt": "2",
        "model/helpers/start.py": "CASES = 100",
        "model/unused.py": "",
        "results/old.txt": "",
        "fits/school.toml": FIT,
        "fits/steady.toml": STEADY,
        "fits/ill.toml": FIT.replace("data =", "observe.ill ="),
        "halt.toml": 'changes.halt = { parameter = "k", factor = 0.5 }',
        "cases.csv": "day,ill\n" + "".join(f"{day},{n}\n" for day, n in enumerate(ill)),
    }
    write(folder, files)


class Cluster:
    """Nothing of the test run's own protection reaches it: the script must bring its own."""

    def __init__(self, folder):
        need(os.geteuid() == 0, "needs root")
        self.folder, self.home = folder, folder / "the cluster"
        self.env = {"PATH": os.environ["PATH"], "HOME": str(folder)}
        self.env |= {"XDG_CACHE_HOME": str(Path.home() / ".cache")}
        self.watcher = subprocess.Popen(
            [*unshare("--net"), sys.executable, WATCHER, "sh", "-c", "echo $http_proxy; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        proxy = self.watcher.stderr.readline().strip()
        self.env |= {"http_proxy": proxy, "https_proxy": proxy, "no_proxy": "127.0.0.1"}

    def python(self, *arguments, code=0, **env):
        shell = f'[ ! -e "$0" ] || . "$0"; exec env {" ".join(map("=".join, env.items()))} "$@"'
        inside = ["nsenter", f"--net=/proc/{self.watcher.pid}/ns/net", "sh", "-c", shell]
        ran = subprocess.run(
            [*inside, self.home / "env", sys.executable, *arguments],
            env=self.env,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert ran.returncode == code, ran.stdout + ran.stderr
        return ran

    def script(self, *arguments, code=0):
        return self.python(SCRIPT, *arguments, "--folder", self.home, code=code)

    def episweep(self, *arguments, **how):
        return self.python("-m", "episweep", *arguments, **how)

    def json(self, *arguments):
        return json.loads(self.episweep(*arguments, "--json").stdout)

    def processes(self):
        def network(pid):
            return os.path.realpath(f"/proc/{pid}/ns/net").rpartition("/")[2]

        ours, found = network(self.watcher.pid), set()
        for pid in psutil.pids():
            try:
                found |= {pid} if network(pid) == ours else set()
            except OSError:
                continue
        return found

    def sweep_statuses(self):
        child = "SELECT run_uuid FROM tags WHERE key = 'mlflow.parentRunId'"
        with sqlite3.connect(self.home / "mlflow.db", timeout=60) as store:
            rows = store.execute(f"SELECT status FROM runs WHERE run_uuid NOT IN ({child})")
            return {status for (status,) in rows}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("jobs"))
    write_project(cluster.folder)
    cluster.bystanders = cluster.processes()
    try:
        cluster.script("start")
        yield cluster
    finally:
        cluster.script("stop")
        if cluster.watcher.poll() is None:
            cluster.watcher.communicate()


def finished(cube):
    try:
        return int(episweep.open_cube(cube)["I"].isel(time=0).count())
    except episweep.EpisweepError:
        return 0


@pytest.mark.cluster
def test_a_sweep_by_address(cluster):
    cluster.episweep("run", "decay.toml", "--address=127.0.0.1:6379", "--no-tracking")
    here = episweep.simulate(str(cluster.folder / "model/decay.py"), replicas=300, seed=1)
    assert here.equals(episweep.open_cube(cluster.folder / "results/decay.zarr"))


@pytest.mark.cluster
def test_a_job_is_followed_stopped_and_resumed_to_the_same_cube(cluster):
    (gate := cluster.folder / "slow").touch()
    name, out = "it's $(touch x) δ", "-my `touch x`; results"
    settings = [f"--set=name={name}", f"--set=gate={gate}", f"--out={out}"]
    tracker = "--tracking-uri=http://me:hunter2@127.0.0.1:5000"
    job = assert_json_promised("submit", cluster.json("submit", "decay.toml", *settings, tracker))[
        "id"
    ]
    cube, deadline = cluster.home / out / f"{name}.zarr", time.monotonic() + 300
    while not (cube.exists() and "RUNNING" in cluster.sweep_statuses() and finished(cube)):
        assert time.monotonic() < deadline
        time.sleep(0.5)
    assert cluster.json("jobs", "stop", job)["status"] == "stopped"
    assert 0 < (saved := finished(cube)) < 300
    assert cluster.sweep_statuses() == {"KILLED"}

    resumed = cluster.json("jobs", "resume", job)["id"]
    assert "no need to resume" in cluster.episweep("jobs", "resume", job, code=2).stderr
    gate.unlink()
    log = cluster.episweep("jobs", "follow", name).stdout
    assert f"{saved} are done already" in log
    assert str(cube) in log
    model = str(cluster.folder / "model/decay.py")
    here = episweep.simulate(model, gate=str(gate), replicas=300, seed=1)
    assert here.equals(episweep.open_cube(cube))
    assert here.attrs["kernel_version"] == episweep.open_cube(cube).attrs["kernel_version"]
    assert "FINISHED" in cluster.sweep_statuses()
    listed = assert_json_promised("jobs", cluster.json("jobs"))
    statuses = {each["id"]: each["status"] for each in listed["jobs"]}
    assert statuses == {job: "stopped", resumed: "succeeded"}

    temp = Path(json.loads((cluster.home / "state.json").read_text())["temp"])
    logs = [file for file in temp.glob("**/session_latest/logs/**/*") if file.is_file()]
    assert any(job in file.name for file in logs)
    assert [file for file in logs if b"hunter2" in file.read_bytes()] == []
    assert [*cluster.folder.rglob("x"), *temp.rglob("x")] == []


@pytest.mark.cluster
def test_a_fit_takes_its_cases_along(cluster):
    log = cluster.episweep("submit", "fits/school.toml", "--no-tracking", "--follow").stdout
    assert "Results: ~/results on the head" in log
    assert f"Cube:   {cluster.home}/results/school.zarr" in log


@pytest.mark.cluster
def test_a_likelihood_and_forecasts_give_on_the_head_what_they_give_here(cluster):
    def submitted(kind, *arguments):
        cluster.episweep("submit", *arguments, "--out=sent", "--follow")
        [file] = (cluster.home / "sent").glob(f"*.{kind}.nc")
        found = xr.load_dataset(file)
        file.unlink()
        return found

    found = submitted("likelihood", "likelihood", "fits/ill.toml", "--set=beta=1.6,1.7")
    here = cluster.json("likelihood", "fits/ill.toml", "--set=beta=1.6,1.7", "--no-tracking")
    assert found.equals(xr.load_dataset(here["file"]))

    cluster.episweep("submit", "fits/steady.toml", "--follow")
    fit = shutil.copy(cluster.home / "results/steady.fit.nc", cluster.folder / "fits")
    halved = episweep.forecast(fit, 6, changes={"halt": {"parameter": "k", "factor": 0.5}})
    for place in ("head:results/steady.fit.nc", "fits/steady.fit.nc"):
        found = submitted("forecast", "forecast", place, "--steps=6", "--changes=halt.toml")
        assert found.equals(halved)
    found = submitted("backtest", "forecast", place, "--backtest", "--refits=1", "--steps=2")
    assert dict(found["wis"].sizes) == {"series": 1, "origin": 1, "horizon": 2}
    assert cluster.json("jobs", "list", "steady-forecast")["jobs"][0]["status"] == "succeeded"
    with sqlite3.connect(cluster.home / "mlflow.db", timeout=60) as store:
        linked = "SELECT name FROM runs JOIN tags ON value = runs.run_uuid WHERE key = ?"
        assert store.execute(linked, ["episweep.fit_run"]).fetchall() == [("steady",)] * 2


@pytest.mark.cluster
def test_a_wrong_token_is_refused(cluster):
    assert "RAY_AUTH_TOKEN" in cluster.episweep("jobs", code=2, RAY_AUTH_TOKEN="wrong").stderr


@pytest.mark.cluster
def test_the_cluster_kept_to_loopback_and_stops_only_its_own(cluster):
    """Last, since it ends the cluster."""
    assert "is running" in cluster.script("start", code=1).stderr
    assert len(cluster.processes() - cluster.bystanders) > 10
    cluster.script("stop")
    assert cluster.processes() == cluster.bystanders
    seen = json.loads(cluster.watcher.communicate()[0])
    cluster.script = lambda _: None
    assert seen["requests"] == []
    assert seen["unroutable"] == 0
    assert {6379, 8265, 5000} <= {port for _, port in seen["listening"]}
    assert [each for each in seen["listening"] if not is_loopback(each[0])] == []


def test_only_what_a_job_needs_is_sent(cli):
    write_project(Path.cwd())

    def sent(*arguments):
        files = cli("submit", *arguments, "--dry-run", "--json").json["files"]
        return {os.path.relpath(file) for file in files}

    plugin = {"decay.toml", "model/decay.py", "model/scale.txt", "model/helpers/start.py"}
    assert sent("decay.toml") == plugin
    assert sent("decay.toml", "--include=cases.csv") == plugin | {"cases.csv"}
    assert sent("fits/school.toml") == {"fits/school.toml", "cases.csv"}
    numbers = "--set=beta=1,2", "--set=ill_fraction=0.9"
    assert sent("likelihood", "fits/ill.toml", *numbers) == {"fits/ill.toml", "cases.csv"}
    on_head = "forecast", "head:decay.fit.nc", "--model=model/decay.py"
    assert sent(*on_head) == plugin - {"decay.toml"}


def test_graphs_travel_however_their_paths_are_given(cli, tmp_path):
    write(tmp_path, {"a.txt": "0 1\n1 2\n", "far/a.txt": "0 1\n0 2\n0 3\n"})
    points = f'points = [{{graph = "../a.txt"}}, {{graph = "{tmp_path}/far/a.txt"}}]'
    write(tmp_path, {"in/net.toml": f'model = "network"\n{points}'})
    Bundle.of("in/net.toml", ["initial=1"]).pack(tmp_path / "job.zip", {})
    zipfile.ZipFile("job.zip").extractall("head")
    before = Bundle.of("in/net.toml", ["initial=1"])
    after = Bundle.of("head/files/in/submitted.toml", [])
    assert after.keys == before.keys
    assert after.files == [tmp_path / "head/files/a.txt", tmp_path / "head/files/far/a.txt"]


@given(
    st.recursive(
        st.text() | st.integers() | st.floats(allow_nan=False) | st.booleans() | st.dates(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
        max_leaves=5,
    )
)
def test_a_definition_arrives_as_it_was(value):
    assert repr(tomllib.loads(f"value = {_toml(value)}")["value"]) == repr(value)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["jobs", "--address=127.0.0.1:6379"], "URL of the head's dashboard"),
        (["jobs", "--address=http://me:hunter2@127.0.0.1:8265"], "me:***@"),
        (["jobs", "stop"], "which job"),
        (["submit", "sir-ode", "--set=bta=1"], "beta"),
        (["submit", "sir-ode", "--workers=0"], "workers"),
        (["submit", "sir-ode", "--include=absent"], "no such file"),
        (["submit", "sir-ode", "--study-uri=sqlite:///a.db"], "is for fits"),
        (["submit", "sir-ode", "--steps=2"], "--steps is for forecasts, and this is a sweep"),
        (["submit", "sir-ode", "--repeats=10"], "--repeats is for likelihoods"),
        (["submit", "sir-ode", "dots"], "submit likelihood FILE"),
        (["submit", "forecast"], "submit forecast FIT"),
        (["submit", "forecast", "a.fit.nc"], "write head:a.fit.nc"),
        (["submit", "forecast", "head:a.fit.nc", "--steps=0"], "steps = 0"),
        (["submit", "forecast", "head:a.fit.nc", "--refits=2"], "Add --backtest"),
        (["submit", "forecast", "head:a.fit.nc", "--set=k=2"], "and this is a forecast"),
        (["submit", "likelihood", "sir-ode"], "[observe]"),
    ],
)
def test_mistakes_are_told_before_anything_is_sent(cli, arguments, said):
    answer = cli(*arguments)
    assert answer.code == 2
    assert said in answer.err


def test_a_missing_extra_gives_the_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp_cors", None)
    assert "[cluster]" in cli("jobs", "--address=http://127.0.0.1:8265").err
