"""A report of 10,000 points: its size, and the seconds to write it and to open it."""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

import episweep
from benchmarks.timing import print_row
from episweep.analysis.reports.page import report
from tests.browsers import BROWSERS, DESKTOP, launched

MOST_BYTES, MOST_SECONDS = 10e6, 3
ROUNDS = 5
SWEEP = {
    "model": "chain-binomial",
    "replicas": 20,
    "t_max": 200,
    "seed": 1,
    "parameters": {
        "transmission": np.linspace(0.01, 0.05, 100).tolist(),
        "gamma": np.linspace(0.02, 0.2, 100).tolist(),
    },
}


def seconds_to_open(browser, file):
    """Until every chart is drawn and every table can be sorted."""
    page = browser.new_page(viewport=DESKTOP)
    start = time.perf_counter()
    page.goto(file.as_uri())
    page.wait_for_selector("html[data-ready]")
    seconds = time.perf_counter() - start
    page.close()
    return seconds


def main():
    with tempfile.TemporaryDirectory() as folder:
        cube = episweep.run(SWEEP, out=folder, tracking=False)
        start = time.process_time()
        (file := Path(folder, "report.html")).write_text(report(cube), "utf-8")
        print_row("Writing, CPU time", f"{time.process_time() - start:.1f} s")
        print_row("Size", f"{file.stat().st_size / 1e6:.1f} MB")
        is_missed = file.stat().st_size >= MOST_BYTES
        for name in BROWSERS:
            with launched(name) as browser:
                times = [seconds_to_open(browser, file) for _ in range(ROUNDS)]
            spread = f"{median(times):.1f} s ({min(times):.1f}–{max(times):.1f})"
            print_row(f"Opening in {name.title()}", spread)
            is_missed |= median(times) >= MOST_SECONDS
    return is_missed


if __name__ == "__main__":
    sys.exit(main())
