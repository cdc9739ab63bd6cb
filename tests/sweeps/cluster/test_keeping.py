"""Ray, its actors and the tracking process, between two calls of one program."""

import json
import time

import psutil
import pytest

from episweep.common.background import is_working
from tests.sweeps.cluster.scripts import TRACKED, run, start

pytestmark = pytest.mark.system


def test_the_next_call_uses_the_same_processes_until_they_have_been_idle(tmp_path):
    script = """
tracked()
assert len(first := kept()) == 5 and "ray" not in sys.modules
shutil.rmtree("results")
tracked("branching")
assert kept() == first

if not (child := os.fork()):  # it has no right to them, and must leave them alone
    sys.exit(0)
assert os.waitpid(child, 0)[1] == 0

from episweep.common import background
background.IDLE_SECONDS = 1
tracked()
assert kept() == first
when(lambda: not family(), print).join(30)
assert not any(background.is_working(each.pid) for each in first)
"""
    run(TRACKED + script, tmp_path)


def test_other_workers_folders_and_variables_are_honoured(tmp_path):
    script = """
import threadpoolctl

@episweep.model(curves=[], summaries=["actor", "number", "folder", "threads"])
def witness(p, rng, times):
    time.sleep(0.1)
    threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return os.getpid(), int(os.environ.get("NUMBER", 0)), len(os.getcwd()), threads

def seen(workers, replicas=2):
    keys = {"model": witness, "name": next(names), "replicas": replicas}
    cube = episweep.run(keys, workers=workers, tracking=False)
    return [set(cube[name].values.tolist()) for name in witness.summaries]

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.pop(name, None)
actors, *_, threads = seen(1)
assert len(actors) == 1 and threads == {1}, threads
assert len(both := seen(2, 60)[0]) == 2
assert len(one := seen(1, 8)[0]) == 1 and one < both
os.environ["NUMBER"] = "7"
assert seen(1)[1] == {7}
os.chdir("results")
assert seen(1)[2] == {len(os.getcwd())} and len(rays()) == 2
"""
    run(TRACKED + script, tmp_path)


PLUG_IN = """
import os, numba, numpy, episweep, helper

@numba.njit
def level():
    return helper.LEVEL

@episweep.model(curves=[], summaries=["level", "traces"])
def edited(p, rng, times):
    numpy.traces = {*getattr(numpy, "traces", ()), helper.LEVEL}
    return level(), len(numpy.traces)
"""


def test_an_edited_plug_in_gets_actors_that_have_not_seen_the_old_one(tmp_path):
    (tmp_path / "mine.py").write_text(PLUG_IN)
    script = """
for level in (1, 2):
    with open("helper.py", "w") as helper:
        helper.write(f"LEVEL = {level}")
    cube = episweep.run({"model": "mine.py", "name": f"at{level}"}, workers=1, tracking=False)
    assert (cube["level"].item(), cube["traces"].item()) == (level, 1)
"""
    run(script, tmp_path)


def test_the_program_can_start_its_own_ray_afterwards_and_go_back(tmp_path):
    script = """
from episweep.sweeps.cluster.embedded import start_embedded
import ray
assert sweep("before", 0) == 4 and not ray.is_initialized()
ours = rays()
start_embedded(1)  # ray.init, kept to loopback
assert ray.get(ray.remote(lambda: 3).remote()) == 3
assert sweep("own", 0) == 4 and ray.is_initialized()
assert len(rays()) == 2 and not set(ours) & set(rays())
ray.shutdown()
assert sweep("after", 0) == 4
"""
    run(script, tmp_path)


@pytest.mark.parametrize("victim", ["Worker", "raylet"])
def test_a_process_that_dies_between_two_calls_costs_nothing(tmp_path, victim):
    """`make soak` has every victim, and freezes them too."""
    script = f"""
tracked()
for each in named("sync.process", {victim!r}):
    each.kill()
time.sleep(0.1)
tracked()
assert len(kept()) == 5
"""
    run(TRACKED + script, tmp_path)


@pytest.mark.parametrize("ending", ["exit", "kill", "kill after a fork"])
def test_a_program_that_ends_leaves_no_process_behind(tmp_path, ending):
    script = f"""
tracked()
pids = [each.pid for each in family()]
if {"fork" in ending} and not os.fork():  # it holds the pipes open
    while os.path.exists("results"):
        time.sleep(0.1)
    os._exit(0)
print(pids, flush=True)
time.sleep({0 if ending == "exit" else 600})
"""
    with start(TRACKED + script, tmp_path) as program:
        try:
            pids = json.loads(next(line for line in program.stdout if line.startswith("[")))
            program.wait(30) if ending == "exit" else program.kill()
            deadline = time.monotonic() + (1 if ending == "exit" else 10)
            while (left := list(filter(is_working, pids))) and time.monotonic() < deadline:
                time.sleep(0.05)
            assert len(pids) >= 5 and not [psutil.Process(pid).cmdline() for pid in left]
        finally:
            program.kill()
            (tmp_path / "results").rename(tmp_path / "over")
