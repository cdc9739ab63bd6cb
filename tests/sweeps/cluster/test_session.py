"""The life of the embedded Ray. Each script has a process, and so a Ray, of its own."""

import pytest

from tests.sweeps.cluster.scripts import run

pytestmark = pytest.mark.system


def test_ray_outlives_the_thread_that_needed_it_first_and_the_other_waits_its_turn(tmp_path):
    script = """
done = []
first = when(lambda: True, lambda: done.append(sweep("first", 1.5)))
while not os.path.exists("results/first.zarr/I/c"):
    time.sleep(0.01)
before = rays()
assert sweep("second", 0.2, patience=3) == 4
first.join()
assert done == [4] and rays() == before
"""
    run(script, tmp_path)


def test_a_process_joins_one_cluster_at_a_time_and_keeps_none(tmp_path, shared_ray):
    script = f"""
first = when(lambda: True, lambda: sweep("first", 0.5, address={shared_ray!r}))
while not os.path.exists("results/first.zarr/I/c"):
    time.sleep(0.01)
with pytest.raises(episweep.EpisweepError, match="only one Ray"):
    sweep("elsewhere", 0, address="127.0.0.1:9")
first.join()
assert not sys.modules["ray"].is_initialized()
"""
    run(script, tmp_path)


def test_after_ctrl_c_at_the_start_the_next_run_works_on_the_same_ray(tmp_path):
    script = """
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
when(rays, lambda: os.kill(os.getpid(), signal.SIGINT))
with pytest.raises(KeyboardInterrupt):
    sweep("a", 0)
assert sweep("a", 0) == 4 and len(rays()) == 2
"""
    run(script, tmp_path)


def test_a_ray_that_ends_meanwhile_ends_the_run_and_the_next_one_resumes(tmp_path):
    script = """
when(lambda: os.path.exists("results/a.zarr/I/c"), lambda: named("raylet")[0].kill())
with pytest.raises(episweep.EpisweepError, match="embedded Ray has ended during the run"):
    sweep("a", 0.7)
assert sweep("a", 0.7) == 4
"""
    run(script, tmp_path)


def test_the_programs_ray_is_not_started_again_if_it_is_shut_down_meanwhile(tmp_path):
    script = """
from episweep.sweeps.cluster.embedded import start_embedded
start_embedded(1)
when(lambda: os.path.exists("results/a.zarr/I/c"), lambda: sys.modules["ray"].shutdown())
with pytest.raises(episweep.EpisweepError, match="Ray was shut down"):
    sweep("a", 1.5)
"""
    run(script, tmp_path)


def test_a_first_run_makes_a_private_token_without_a_word(tmp_path, monkeypatch):
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"):
        monkeypatch.delenv(name, raising=False)
    assert "token" not in run('assert sweep("a", 0) == 4', tmp_path, HOME=str(tmp_path)).lower()
    [file] = (tmp_path / ".ray").iterdir()
    assert len(file.read_text()) == 64 and file.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("mode", ["token", "disabled"])
def test_a_driver_that_has_a_token_needs_no_mode(tmp_path, mode):
    """Before Ray 2.59 it must find out whether the cluster has one. Later ones must be told."""
    script = f"""
import subprocess, ray
from episweep.common.overrides import release_of
from episweep.sweeps.cluster.embedded import start_embedded
start_embedded(1)
if release_of(ray) < (2, 59) or {mode == "token"}:
    del os.environ["RAY_AUTH_MODE"]
address = ray.get_runtime_context().gcs_address
command = "-m episweep run sir-ode --no-tracking --patience 60 --address".split()
subprocess.run([sys.executable, *command, address], check=True)
"""
    run(script, tmp_path, RAY_AUTH_MODE=mode, RAY_AUTH_TOKEN="1" * 64)


def test_nothing_needs_a_home(tmp_path):
    """Its path leads through a file, so not even root can write there."""
    script = """
keys = {"model": "chain-binomial", "replicas": 3, "t_max": 5}
episweep.run(keys, workers=1)
assert sweep("again", 0) == 4
import sqlite3
runs = sqlite3.connect("results/mlflow.db").execute("SELECT status FROM runs").fetchall()
assert runs == [("FINISHED",)] * 2, runs
"""
    (tmp_path / "file").touch()
    home = str(tmp_path / "file/home")
    run(script, tmp_path, HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR="")
