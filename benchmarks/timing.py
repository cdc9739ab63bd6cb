"""Times two contenders in alternation, so that a machine's changing load hits both alike."""

import platform
import time
from dataclasses import dataclass
from functools import partial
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

    def timed(contender, number):
        start = clock()
        units = contender(number)
        return (clock() - start) / units

    return alternate(partial(timed, baseline), partial(timed, ours), rounds)


def alternate(baseline, ours, rounds):
    """Each contender takes the round's number and returns its own seconds."""
    comparison = Comparison([], [])
    turns = [(baseline, comparison.baseline), (ours, comparison.ours)]
    for number in range(rounds):
        for contender, seconds in turns:
            seconds.append(contender(number))
        turns.reverse()
    return comparison


def spread(ratios):
    middle = median(ratios)
    form = f",.{0 if middle >= 20 else 1 if middle >= 2 else 2}f"
    return f"{middle:{form}}× ({min(ratios):{form}}–{max(ratios):{form}})"


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def environment(*packages):
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    return (
        f"{platform.machine()} {platform.system()}, Python {platform.python_version()}, {versions}"
    )
