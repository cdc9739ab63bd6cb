"""When a run must be read for its observations, and what each reading adds to which."""

from collections.abc import Sequence

import numpy as np

from episweep.kernels.filtering.series import Series


class Readings:
    """Observations are numbered series after series."""

    def __init__(
        self,
        series: Sequence[Series],
        delays: Sequence[tuple[float, float]],
        time_scale: float,
        shift: float,
        step: float | None,
    ) -> None:
        from scipy.sparse import csc_array

        terms = [
            s.terms(delay, time_scale, shift, step) for s, delay in zip(series, delays, strict=True)
        ]
        self.clocks = np.unique(np.concatenate([[0], *(each.clock for each in terms)]))
        self.clocks = self.clocks.astype(int) if step else self.clocks
        starts = np.cumsum([0, *(len(each.days) for each in series)])
        self.owners = np.repeat(np.arange(len(series)), np.diff(starts))
        self.matrices = []
        """For each series, the weights by observation and reading."""
        self.opens, self.due = np.full(starts[-1], len(self.clocks)), np.zeros(starts[-1], int)
        """For each observation, its first and its last reading."""
        for start, each in zip(starts, terms, strict=False):
            rows, columns = start + each.observation, self.clocks.searchsorted(each.clock)
            shape = starts[-1], len(self.clocks)
            self.matrices.append(csc_array((each.weight, (rows, columns)), shape))
            np.minimum.at(self.opens, rows, columns)
            np.maximum.at(self.due, rows, columns)
        self.additions: list[list[tuple[int, np.ndarray, np.ndarray]]] = [[] for _ in self.clocks]
        """For each reading: a series, the observations that it adds to, and the weights."""
        for place, matrix in enumerate(self.matrices):
            ends, rows = matrix.indptr.tolist(), matrix.indices.astype(np.int64)
            for column in np.flatnonzero(np.diff(ends)).tolist():
                part = slice(ends[column], ends[column + 1])
                self.additions[column].append((place, rows[part], matrix.data[part]))
        self.closings: list[list[int]] = [[] for _ in self.clocks]
        for observation, column in enumerate(self.due.tolist()):
            self.closings[column].append(observation)
