"""Runs a script that uses the embedded Ray, in a process of its own."""

import os
import subprocess
import sys

PRELUDE = """
import contextlib, os, signal, sys, threading, time
import psutil, pytest, episweep

@episweep.model(curves=["I"], t_max=2, parameters={"pause": episweep.Parameter(float, 0)})
def slow(p, rng, times):
    time.sleep(p.pause)
    return rng.poisson(5, len(times))

def sweep(name, pause, **options):
    keys = {"model": slow, "name": name, "seed": 1, "replicas": 4, "parameters": {"pause": pause}}
    return episweep.run(keys, workers=1, tracking=False, **options)["status"].sum()

def named(*words):
    found = []
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            command = child.cmdline()
            if any(each.endswith(words) for each in command[:1] + command[3:4]):
                found.append(child)
    return found

def rays():
    return named("raylet", "gcs_server")

def when(condition, action):
    def wait():
        while not condition():
            time.sleep(0.005)
        action()
    (thread := threading.Thread(target=wait, daemon=True)).start()
    return thread
"""

TRACKED = """
import itertools, shutil, sqlite3, warnings
warnings.simplefilter("error", episweep.EpisweepWarning)
names = (f"sweep{number}" for number in itertools.count())

def tracked(model="chain-binomial", workers=1):
    keys = {"replicas": 4, "seed": 1, "t_max": 20}
    cube = episweep.run(keys | {"model": model, "name": next(names)}, workers=workers)
    assert cube["I"].equals(episweep.simulate(model, **keys)["I"])
    with contextlib.closing(sqlite3.connect("results/mlflow.db")) as store:
        assert {*store.execute("SELECT status FROM runs")} == {("FINISHED",)}
        its = "SELECT count(*) FROM runs JOIN experiments e USING (experiment_id) WHERE e.name = ?"
        assert store.execute(its, [cube.attrs["name"]]).fetchone() == (2,)

def kept():
    return {*named("host_process", "sync.process", "Worker"), *rays()}

def family():
    return psutil.Process().children(recursive=True)
"""


def start(script, folder, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + script],
        cwd=folder,
        env=os.environ | {"RAY_ENABLE_AUTO_CONNECT": "0"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run(script, folder, seconds=180, **environment):
    with start(script, folder, **environment) as process:
        try:
            printed = process.communicate(timeout=seconds)[0]
        finally:
            process.kill()
    assert process.returncode == 0, printed
    return printed
