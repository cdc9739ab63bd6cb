"""Figures that are rendered in forks, in a process of its own since pytest's must not fork."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, signal, sys, threading
from matplotlib.figure import Figure
from episweep.tracking.mlflow.sync import rendering

def figure(power):
    made = Figure(layout="constrained")
    made.subplots().loglog([1, 10, 100], [1, 10**power, 100**power])
    return made

threading.Thread(target=sys.stdin.buffer.read, daemon=True).start()  # as the tracking process has
expected = [rendering.start_rendering(figure(power))() for power in (1, 2)]
assert expected[0] != expected[1]
rendering.MAY_FORK.set()
parent, usual, here = os.getpid(), rendering.rendered, []
rendering.rendered = lambda *given: here.append(1) or usual(*given)
started = [rendering.start_rendering(figure(power)) for power in (1, 2)]
assert [picture() for picture in started] == expected and not here

def dying(*given):
    return usual(*given) if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)

rendering.rendered = dying
assert rendering.start_rendering(figure(1))() == expected[0]
os._exit(0)
"""


@pytest.mark.system
def test_forks_give_the_same_pictures_and_one_that_dies_costs_none():
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        pytest.skip("figures are rendered in forks only on Linux with several cores")
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdin=subprocess.PIPE) as process:
        assert process.wait(60) == 0
