"""A line of the headline table: some work, a rival, and the ratio that episweep is to reach."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from benchmarks.timing import Comparison, spread

HEADER = ("Work", "Against", "Its time", "episweep's", "Ratio (range)", "Target", "Result")


def duration(seconds):
    unit, size = next(
        each
        for each in (("s", 1), ("ms", 1e-3), ("µs", 1e-6))
        if seconds >= each[1] or each[0] == "µs"
    )
    return f"{seconds / size:.3g} {unit}"


@dataclass(frozen=True)
class Row:
    work: str
    against: str
    comparison: Comparison
    target: float | None
    """The least ratio of the rival's time to ours; None for a line that only informs."""
    check: str = ""
    """What shows that both sides did the same work, such as their epidemics' mean sizes."""
    written: Callable[[float], str] = duration
    """How to write the two sides' figures, if they are not times."""

    @property
    def met(self):
        return self.target is None or self.comparison.ratio >= self.target

    def cells(self):
        times = (self.written(median(s)) for s in (self.comparison.baseline, self.comparison.ours))
        verdict = (
            ("", "")
            if self.target is None
            else (f"{round(self.target, 2):,g}×", "met" if self.met else "**missed**")
        )
        return [self.work, self.against, *times, spread(self.comparison.ratios), *verdict]
