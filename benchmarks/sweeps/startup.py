"""From command to result for the README's sweep, in parts: `python -m benchmarks.sweeps.startup`.

Cold is with empty caches: no compiled kernel, no empty MLflow store and no list of fonts.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.timing import print_row

ROUNDS = 3
PARTS = {
    "planned": "Imports, checks, a new cube",
    "ray up": "Starting Ray",
    "first result": "Actors load or compile the kernel",
    "stored": "500 replicas, and writing them",
    "shown": "Stopping Ray, μ and ν",
    "ended": "Waiting for MLflow's runs and figures",
}

_COMMAND = """
import json, pathlib
from benchmarks.sweeps.clock import milestone_times
from episweep.cli import main
with milestone_times() as times:
    try:
        main(["run", "ising-contact"])
    finally:
        pathlib.Path("times.json").write_text(json.dumps(times))
"""


def parts(cache):
    """The seconds of each part, and from the command to the result and to the end."""
    checkout = str(Path(__file__).parents[2])
    caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"), cache)
    with tempfile.TemporaryDirectory() as folder:
        started = time.time()
        subprocess.run(
            [sys.executable, "-c", _COMMAND],
            cwd=folder,
            env=os.environ | caches | {"PYTHONPATH": checkout},
            capture_output=True,
            check=True,
        )
        at = json.loads(Path(folder, "times.json").read_text()) | {"ended": time.time()}
    ends = [at[milestone] - started for milestone in PARTS]
    return [end - start for start, end in zip([0, *ends], ends, strict=False)] + ends[-2:]


def main():
    cold, warm = [], []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(parts(cache))
            warm.append(parts(cache))
    print_row("Part", "Cold, s", "Warm, s")
    print_row(*["---"] * 3)
    for k, label in enumerate([*PARTS.values(), "**To μ and ν**", "**To the prompt**"]):
        columns = ([each[k] for each in runs] for runs in (cold, warm))
        print_row(label, *(f"{median(s):.1f} ({min(s):.1f}–{max(s):.1f})" for s in columns))


if __name__ == "__main__":
    main()
