"""Times two contenders in alternation, so that a machine's changing load hits both alike."""

import platform
import time
from dataclasses import dataclass
from importlib.metadata import version
from statistics import median


@dataclass(frozen=True)
class Comparison:
    """Seconds for a unit of work, in each round."""

    baseline: list[float]
    ours: list[float]

    @property
    def ratios(self):
        return [slow / fast for slow, fast in zip(self.baseline, self.ours, strict=True)]

    @property
    def ratio(self):
        return median(self.ratios)

    def cells(self):
        """Both median times in milliseconds, and the ratio with its range, for a table."""
        times = [f"{1e3 * median(seconds):.1f}" for seconds in (self.baseline, self.ours)]
        return [*times, spread(self.ratios)]


def compare(baseline, ours, rounds, clock=time.process_time):
    """Each contender takes the round's number and returns how many units of work it did."""
    comparison = Comparison([], [])
    turns = [(baseline, comparison.baseline), (ours, comparison.ours)]
    for number in range(rounds):
        for contender, seconds in turns:
            start = clock()
            units = contender(number)
            seconds.append((clock() - start) / units)
        turns.reverse()
    return comparison


def spread(ratios):
    return f"{median(ratios):.0f}× ({min(ratios):.0f}–{max(ratios):.0f})"


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def environment(*packages):
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    return (
        f"{platform.machine()} {platform.system()}, Python {platform.python_version()}, {versions}"
    )
