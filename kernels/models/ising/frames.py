"""The lattice of one replica, between steps."""

from typing import Any

import numpy as np

from episweep.kernels.interface.frames import Frame, FrameSource
from episweep.kernels.models.ising.dynamics import Run
from episweep.kernels.models.ising.lattice import INFECTIOUS, RECOVERED


def frame_source(p: Any, stream: np.ndarray, airborne: bool) -> FrameSource:
    run = Run(p.T, p.D, p.L, airborne, stream)

    def frame(step: int) -> Frame:
        counts = run.advance(step - run.time)[:, 0, -1]
        state = (run.cells & (INFECTIOUS | RECOVERED)) // INFECTIOUS
        return {"counts": counts, "state": state.reshape(p.L, p.L)}

    return frame
