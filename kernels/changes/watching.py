"""One replica, paused for its frames just as it is for its changes."""

from typing import Any

import numpy as np

from episweep.kernels.changes.model import course_of
from episweep.kernels.changes.steering import Steering
from episweep.kernels.interface.calling import Caller
from episweep.kernels.interface.frames import Frame
from episweep.kernels.interface.model import Model


class Watched:
    """Called with a step, it gives the frame there. The steps asked for never fall."""

    def __init__(self, model: Model, p: Any, stream: np.ndarray, t_max: float) -> None:
        self._course = course = course_of(model, p, t_max)
        times = np.arange(course.end + 1) * float(course.time_at(1))
        self._run = Caller(model.plain, times).start(course.settings[0], stream[None])
        self._run.is_watched = True
        next(self._run.cohorts())
        self._steering = Steering(course, self._run, stream[None])

    def __call__(self, step: int) -> Frame:
        self._steering.advance(step)
        frame, now = self._run.frame(), self._course.time_at(step)
        frame["changes"] = [
            (name, start, min(end, now)) for name, start, end in self._steering.spans
        ]
        return frame
