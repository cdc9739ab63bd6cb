"""Each model's first use, without and with the cache: `python -m benchmarks.compiling`."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import print_row
from episweep.kernels.registry import model_names

# The second call is the same work with nothing to import, load or compile.
_FIRST_USE = """
import sys, time
from episweep import simulate
times = [time.process_time()]
for _ in range(2):
    simulate(sys.argv[1], t_max=1, seed=1)
    times.append(time.process_time())
print(2 * times[1] - times[0] - times[2])
"""


def first_use(model, cache):
    command = [sys.executable, "-c", _FIRST_USE, model]
    return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def main():
    print_row("Model", "Compiling, s", "From the cache, s")
    print_row(*["---"] * 3)
    for model in model_names():
        with tempfile.TemporaryDirectory() as cache:
            print_row(f"`{model}`", *(f"{first_use(model, cache):.1f}" for _ in range(2)))


if __name__ == "__main__":
    main()
