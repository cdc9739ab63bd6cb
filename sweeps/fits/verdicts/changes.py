"""The changes of a fit's best parameters, in the days and dates of its data."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from episweep.analysis.indexing.scenarios import timings_at
from episweep.kernels.changes.schedule import Timing
from episweep.sweeps.fits.problems.goals import ExponentGoal
from episweep.sweeps.fits.problems.objective import Candidate
from episweep.sweeps.fits.problems.problem import Problem


def spans_of(problem: Problem, best: Candidate) -> dict[str, str]:
    """An attribute for the fitted curve, if there are any."""
    end = problem.shared.t_max
    spans = [
        (name, _day(max(start, 0), best), _day(min(stop, end), best))
        for timing in _timings(problem, best)
        for name, start, stop in timing.spans(end)
    ]
    return {"spans": json.dumps(spans)} if spans else {}


def starts_as_dates(problem: Problem, best: Candidate, intervals: Mapping[str, Any]) -> str:
    """A sentence for each start that was fitted to dated data."""
    goal, words = problem.goal, ""
    if isinstance(goal, ExponentGoal) or not isinstance(goal.origin, pd.Timestamp):
        return words
    for timing in _timings(problem, best):
        ends = intervals.get(name := timing.change.parameters["start"])
        if ends and ends[0] == ends[0]:
            date, first, last = (
                f"{goal.origin + pd.Timedelta(days=round(_day(time, best))):%Y-%m-%d}"
                for time in (timing.start, min(ends), max(ends))
            )
            words += f" As a date, {name} is {date} ({first} to {last})."
    return words


def _timings(problem: Problem, best: Candidate) -> list[Timing]:
    attrs = {"changes": json.dumps(problem.shared.changes)} if problem.shared.changes else {}
    return timings_at(attrs, problem.shared.parameters | best.values)


def _day(time: float, best: Candidate) -> float:
    return time / best.details["time_scale"] + best.details["shift"]
