"""Lets a kernel pause by itself where a change waits for a count."""

import numpy as np

from episweep.kernels.toolkit.compiling import helper

LIMITS = "f8[:, ::1]"


@helper
def is_at_a_limit(limits: np.ndarray, counts: np.ndarray, replica: int, step: int) -> bool:
    for row in range(len(limits)):
        if not limits[row, 1] < counts[int(limits[row, 0]), replica, step] < limits[row, 2]:
            return True
    return False
