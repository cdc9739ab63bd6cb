"""A plug-in that mostly sleeps. On a test's host it leaves a trail, and can be held back."""

import os
import time
from pathlib import Path

import numpy as np

import episweep


@episweep.model(
    parameters={
        "graph": episweep.Parameter(episweep.Graph, "edges.txt"),
        "rate": episweep.Parameter(float, 1, above=0),
    },
    curves=["I"],
    summaries=["x"],
    t_max=10,
)
def walk(p, rng, times):
    if "TRAIL" in os.environ:
        leave_trail(Path(os.environ["TRAIL"]))
    return rng.poisson(p.rate * rng.choice(np.array(p.graph.degrees), len(times))), rng.random()


def leave_trail(folder):
    with (folder / "trail").open("a") as trail:
        print(os.getpid(), file=trail)
    done = len((folder / "trail").read_text().split())
    while (folder / f"hold-at-{done}").exists():
        time.sleep(0.1)
    time.sleep(0.03)
