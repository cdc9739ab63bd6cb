"""The driver's memory on very large sweeps, and what a batch costs it."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

LIMIT = 1.5e9

SWEEPS = {
    "100,000 points": """
model = "chain-binomial"
replicas = 4
t_max = 50
seed = 1
parameters.transmission = { start = 0.01, stop = 0.05, num = 400 }
parameters.gamma = { start = 0.02, stop = 0.2, num = 250 }
""",
    "10 GB": """
model = "chain-binomial"
replicas = 2500
t_max = 500
seed = 1
parameters.transmission = { start = 0.02, stop = 0.05, num = 250 }
""",
}

# Each batch is a single replica that costs nothing, so the driver's time is all overhead.
PER_BATCH = """
import time, numpy as np, episweep
from episweep.sweeps.cluster import backlog
from episweep.sweeps.cluster.embedded import start_embedded
backlog.BATCH_SECONDS = 1e-9
start_embedded(2)
def seconds(replicas):
    started = time.process_time()
    sweep = {"name": str(replicas), "model": "branching", "replicas": replicas, "t_max": 5}
    episweep.run(sweep, tracking=False)
    return time.process_time() - started
seconds(10)
print((seconds(5020) - seconds(20)) / 5000)
"""


def watched(folder, *arguments, **keywords):
    """The file of what a command printed, and its own peak memory, CPU time and wall time."""
    printed = Path(folder, "printed")
    started, memory, cpu = time.monotonic(), 0, 0
    with printed.open("w") as stream:
        command = psutil.Popen(
            [sys.executable, "-m", "episweep", *arguments], cwd=folder, stdout=stream, **keywords
        )
        while command.poll() is None:
            memory, cpu = max(memory, command.memory_info().rss), sum(command.cpu_times()[:2])
            time.sleep(0.01)
    assert command.returncode == 0
    return printed, memory, cpu, time.monotonic() - started


def main():
    worst = 0
    for name, text in SWEEPS.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "large.toml").write_text(text)
            plan, *_ = watched(folder, "run", "large.toml", "--dry-run", "--json")
            size = json.loads(plan.read_text())["cube_bytes"]
            commands = [("run", "large.toml", "--no-tracking"), ("exponents", "results/large.zarr")]
            for command in commands:
                _, memory, cpu, wall = watched(folder, *command, "--json")
                worst = max(worst, memory)
                print(
                    f"{name} ({size / 1e9:.2f} GB), {command[0]}: {memory / 1e6:.0f} MB, "
                    f"{memory / LIMIT:.2f} of the limit; {cpu:.0f} s CPU, {wall:.0f} s in all"
                )
            stored = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
            print(f"{name}: compressed {size / stored:.1f} times")
    with tempfile.TemporaryDirectory() as folder:
        each = float(subprocess.check_output([sys.executable, "-c", PER_BATCH], cwd=folder))
    print(f"A batch costs the driver {each * 1e3:.2f} ms")
    return worst > LIMIT


if __name__ == "__main__":
    sys.exit(main())
