"""Time and memory of `read_cases` as a long CSV file grows to 3 million rows."""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import environment, print_row
from episweep.analysis.readers.cases import read_cases

DAYS = 1000
SIZES = (300_000, 1_000_000, 3_000_000)
MOST_GROWTH = 1.5  # of the cost of a row, from the smallest file to the largest


def write(file, rows):
    regions = rows // DAYS
    totals = np.random.default_rng(1).poisson(50, (DAYS, regions)).cumsum(axis=0)
    with file.open("w") as stream:
        stream.write("date,county,state,code,cases,deaths\n")
        for day, counts in zip(pd.date_range("2020-01-01", periods=DAYS).date, totals, strict=True):
            stream.writelines(
                f"{day},County {n},State {n % 50},{n},{count},{count // 50}\n"
                for n, count in enumerate(counts.tolist())
            )
    return totals[:, 7]


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(file):
    before, start = peak_bytes(), time.process_time()
    cases = read_cases(file, region="County 7", column="cases")
    seconds, memory = time.process_time() - start, peak_bytes() - before
    start = time.process_time()
    pd.read_csv(file)
    return cases.to_numpy(), seconds, memory, time.process_time() - start


def main():
    print(environment("pandas"))
    print_row("Rows", "File, MB", "CPU, s", "Over pandas.read_csv", "Added memory, MB")
    costs = []
    for rows in SIZES:
        # A process of its own, since a peak of memory never comes down.
        with (
            tempfile.TemporaryDirectory() as folder,
            multiprocessing.get_context("spawn").Pool(1) as pool,
        ):
            file = Path(folder) / "cases.csv"
            truth = write(file, rows)
            counts, seconds, memory, bare = pool.apply(measure, (file,))
            size = file.stat().st_size
        np.testing.assert_array_equal(counts, truth)
        print_row(
            f"{rows:,}",
            f"{size / 1e6:.0f}",
            f"{seconds:.1f}",
            f"{seconds / bare:.1f}×",
            f"{memory / 1e6:.0f}",
        )
        costs.append(np.array([seconds, memory]) / rows)
    growth = costs[-1] / costs[0]
    print(
        f"A row of the largest file takes {growth[0]:.2f}× the time, {growth[1]:.2f}× the memory."
    )
    return int(growth.max() > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
