"""A posterior or a backtest that is killed goes on from where it was, to the same result."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import episweep
from episweep.analysis.calibration.result import tree_of
from episweep.sweeps.cluster.actors import Actors
from episweep.tracking.fits.results import write_result
from tests.sweeps.fits.local import fit_here

# The command, which notes each replica that it gets, and kills itself after so many. It is slowed
# to the given pace, so that the share of the work between two saves is the same on any machine.
KILLED = """
import os, signal, sys, time
from pathlib import Path
from episweep.cli import main
from episweep.sweeps.cluster.actors import Actors

last, pause, done, run = int(sys.argv[1]), float(sys.argv[2]), 0, Actors.run

def counted(self, batch):
    global done
    for start in range(0, len(batch), 40):
        for rows, computed in run(self, batch[start : start + 40]):
            if (done := done + len(rows)) >= last:
                Path("done").write_text(str(done))
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(pause * len(rows))
            yield start + rows, computed

Actors.run = counted
main(sys.argv[3:])
"""
START = """
model = "chain-binomial"
trials = 4
replicas = 3
seed = 4
parameters.transmission = { low = 0.01, high = 0.1 }
"""
CASES = '{ values = [3, 5, 9, 14, 22, 40, 61, 90, 140], match = "I" }'
FITS = {
    "particle-mcmc": f"{START}observe.ill = {CASES}",
    "abc, one outbreak": f"{START}data = {CASES}\nuncertainty.simulations = 3000",
    "abc, a mean": f"{START}data = {CASES}\nuncertainty = {{ simulations = 1200, replicas = 3 }}",
}
SECONDS = 15  # that the whole work would take in the killed command


@pytest.fixture
def computed(monkeypatch):
    """The sizes of the batches that this process sends to the actors."""
    sizes, run = [], Actors.run
    monkeypatch.setattr(Actors, "run", lambda self, b: sizes.append(len(b)) or run(self, b))
    return sizes


def killed_and_resumed(cli, shared_ray, computed, *command):
    """The files of an unbroken run and of one that was killed late."""
    command = [*command, "--no-tracking", "--json"]
    unbroken = cli(*command, "--out=unbroken", "--workers=1").json["file"]
    whole = sum(computed)
    script = [sys.executable, "-c", KILLED, str(int(0.8 * whole)), str(SECONDS / whole)]
    ran = subprocess.run([*script, *command], env=os.environ | {"RAY_ADDRESS": shared_ray})
    assert ran.returncode == -signal.SIGKILL
    assert len(list(Path("results").glob("*.checkpoint"))) == 1
    computed.clear()
    resumed = cli(*command, "--workers=2").json["file"]
    again = int(Path("done").read_text()) + sum(computed) - whole
    print(f"{again} of {whole} replicas were computed twice")
    assert 0 <= again < 0.2 * whole
    assert list(Path("results").glob("*.checkpoint*")) == []
    return unbroken, resumed


@pytest.mark.parametrize(
    "method",
    [pytest.param(m, marks=pytest.mark.trial if "abc" in m else pytest.mark.system) for m in FITS],
)
def test_a_posterior(cli, shared_ray, computed, method):
    Path("a.toml").write_text(FITS[method])
    files = killed_and_resumed(cli, shared_ray, computed, "fit", "a.toml")
    unbroken, resumed = map(episweep.open_fit, files)
    assert method.startswith(resumed.method) and resumed.samples is not None
    xr.testing.assert_identical(tree_of(resumed), tree_of(unbroken))


@pytest.mark.trial
def test_a_backtest(cli, shared_ray, computed):
    Path("a.toml").write_text(FITS["particle-mcmc"])
    write_result(tree_of(fit_here("a.toml")), "a.fit.nc")
    command = "forecast", "a.fit.nc", "--backtest", "--refits=3", "--steps=2"
    files = killed_and_resumed(cli, shared_ray, computed, *command)
    unbroken, resumed = map(xr.load_dataset, files)
    assert resumed["wis"].count() == 6
    xr.testing.assert_identical(resumed, unbroken)


@pytest.mark.trial
def test_a_likelihood(cli, shared_ray, computed):
    Path("a.toml").write_text(FITS["particle-mcmc"])
    settings = "--set=transmission=0.03,0.04", "--particles=100", "--repeats=500"
    files = killed_and_resumed(cli, shared_ray, computed, "likelihood", "a.toml", *settings)
    xr.testing.assert_identical(*map(xr.load_dataset, files))
