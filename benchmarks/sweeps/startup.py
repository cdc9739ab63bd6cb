"""From command to prompt for the README's sweep, and a further run in one process.

`rows` sets both against a release, and `python -m benchmarks.sweeps.startup` gives the parts.
Cold is with empty caches: no compiled kernel, no empty MLflow store and no list of fonts.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.release import CHECKOUT, released
from benchmarks.table import Row
from benchmarks.timing import alternate, print_row

RELEASE, ROUNDS = "c60bfdb", 3
PARTS = {
    "planned": "Imports, checks, a new cube",
    "ray up": "Waiting for Ray",
    "first result": "Actors load or compile the kernel",
    "stored": "500 replicas, and writing them",
    "shown": "μ and ν",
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


_RUNS = """
import sys, time, episweep
assert episweep.__file__.startswith(sys.argv[1])
for line in sys.stdin:
    sweep = {"model": "chain-binomial", "name": f"run{int(line)}", "seed": int(line)}
    sweep |= {"replicas": 20, "parameters": {"transmission": [0.01, 0.02, 0.03, 0.04, 0.05]}}
    started = time.perf_counter()
    cube = episweep.run(sweep)
    print(time.perf_counter() - started, float(cube["final_size"].sum()), flush=True)
"""


def variables(source, cache):
    caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"), cache)
    return os.environ | caches | {"PYTHONPATH": str(source)}


def to_prompt(source, cache, _):
    """Without a cache, it gets an empty one."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "episweep", "run", "ising-contact"]
        env, started = variables(source, cache or f"{folder}/cache"), time.perf_counter()
        ran = subprocess.run(command, cwd=folder, env=env, capture_output=True, check=True)
        seconds = time.perf_counter() - started
    if b"/#/experiments/" not in ran.stdout + ran.stderr or b"episweep sync" in ran.stderr:
        raise AssertionError(f"The sweep was not tracked: {ran.stderr.decode()}")
    return seconds


def further_run(server, sizes, number):
    print(number, file=server.stdin, flush=True)
    seconds, size = map(float, server.stdout.readline().split())
    if sizes.setdefault(number, size) != size:
        raise AssertionError("The two sides did not run the same replicas.")
    return seconds


def rows(rounds):
    with ExitStack() as stack:
        sources = stack.enter_context(released(RELEASE)), CHECKOUT
        caches = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in sources]
        warm = [partial(to_prompt, *each) for each in zip(sources, caches, strict=True)]
        alternate(*warm, 1)
        work, against = "The README's sweep from command to prompt", f"release `{RELEASE}`"
        yield Row(f"{work}, warm", against, alternate(*warm, 2 * rounds + 1), 1.5)
        cold = [partial(to_prompt, source, None) for source in sources]
        yield Row(f"{work}, cold", against, alternate(*cold, rounds), 1)

        sides, sizes = [], {}
        for source, cache in zip(sources, caches, strict=True):
            how = {
                "stdin": subprocess.PIPE,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.DEVNULL,
            }
            how |= {"cwd": cache, "env": variables(source, cache), "text": True}
            server = subprocess.Popen([sys.executable, "-c", _RUNS, source], **how)
            sides.append(side := partial(further_run, stack.enter_context(server), sizes))
            side(1000)  # the first run of each process
        comparison = alternate(*sides, 2 * rounds + 1)
        yield Row("A further small tracked `run`", against, comparison, 5, "the same final sizes")


def parts(cache):
    """The seconds of each part, and from the command to the result and to the end."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.time()
        subprocess.run(
            [sys.executable, "-c", _COMMAND],
            cwd=folder,
            env=variables(CHECKOUT, cache),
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
