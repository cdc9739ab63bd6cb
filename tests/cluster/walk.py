"""A plug-in that mostly sleeps. On a test's host it leaves a trail, and can be held back."""

import os
import signal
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
        be_late_if_asked(Path(os.environ["TRAIL"]))
    return rng.poisson(p.rate * rng.choice(np.array(p.graph.degrees), len(times))), rng.random()


def leave_trail(folder):
    with (folder / "trail").open("a") as trail:
        print(os.getpid(), file=trail)
    done = len((folder / "trail").read_text().split())
    while (folder / f"hold-at-{done}").exists():
        time.sleep(0.1)
    time.sleep(0.03)


def be_late_if_asked(folder):
    """The node freezes at the last moment before a spoilt chunk would land, or else a mark."""
    if not (folder / "be-late").exists():
        return
    with_mark = (folder / "be-late").read_text() == "mark"
    (folder / "be-late").unlink()
    from episweep.tracking import storage

    def late(move):
        def frozen(backend, cube, staged):
            if with_mark != any(name.startswith("status/") for name in staged):
                return move(backend, cube, staged)
            if not with_mark:
                backend.stage(dict.fromkeys(staged.values(), b"too late"))
            (folder / "frozen").write_text(str(os.getpid()))
            for process in (os.getppid(), os.getpid()):  # the node's raylet, and this actor
                os.kill(process, signal.SIGSTOP)
            try:
                move(backend, cube, staged)
                (folder / "thawed").write_text("arrived")
            except Exception as error:
                (folder / "thawed").write_text(f"refused: {error!r} {error.__cause__!r}")
            os._exit(0)

        return frozen

    for backend in map(type, map(storage.backend_of, [".", "s3://any"])):
        backend.move = late(backend.move)
