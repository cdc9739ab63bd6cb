"""Ising, `brownian` and `network` against the first release, each in a process of its own."""

import compileall
import json
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks.table import Row
from benchmarks.timing import alternate

RELEASE, CHECKOUT = "929188f", Path(__file__).parents[1]
WORK = {
    "ising-contact": {"T": [0.1, 0.4, 0.7, 1], "t_max": 300, "replicas": 15},
    "brownian": {"replicas": 1000},
    "network": {"N": 100_000, "replicas": 15},
}
TURNS = 21  # in a round, since a small difference is sought
SERVER = """
import json, sys, time
sys.path.insert(0, sys.argv[1])
import episweep
assert episweep.__file__.startswith(sys.argv[1])
for line in sys.stdin:
    started = time.process_time()
    sizes = episweep.simulate(**json.loads(line))["final_size"]
    each = (time.process_time() - started) / sizes.size
    print(json.dumps([each, float(sizes.sum())]), flush=True)
"""


@contextmanager
def released(commit):
    """A folder with that release's source, and with its bytecode, as an install has."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", f"--output={folder}/a", commit], cwd=CHECKOUT, check=True)
        with tarfile.open(f"{folder}/a") as archive:
            archive.extractall(folder, filter="data")
        for package in ("analysis", "kernels", "sweeps", "tracking"):
            compileall.compile_dir(f"{folder}/episweep/{package}", quiet=1)
        compileall.compile_dir(f"{folder}/episweep", quiet=1)
        yield folder


def seconds(server, model, sizes, seed):
    print(json.dumps({"model": model, "seed": seed, **WORK[model]}), file=server.stdin, flush=True)
    each, size = json.loads(server.stdout.readline())
    if sizes.setdefault(seed, size) != size:
        raise AssertionError(f"{model} no longer gives the release's numbers.")
    return each


def rows(rounds):
    with ExitStack() as stack:
        old = stack.enter_context(released(RELEASE))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", SERVER, folder], **pipes))
            for folder in (old, str(CHECKOUT))
        ]
        for model in WORK:
            sizes = {}
            sides = [partial(seconds, server, model, sizes) for server in servers]
            alternate(*sides, 1)  # compile
            comparison = alternate(*sides, TURNS * rounds)
            yield Row(f"`{model}`", "the first release", comparison, 1, "the same final sizes")
