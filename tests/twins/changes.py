"""Changes as the twins take them: every value of every step, written out."""

import numpy as np


def by_step(steps, changes, **usual):
    """A row for the step after each time: these parameters, and the shares immunised and isolated.

    `changes` has, for any of them, a dict from the steps at which it differs to its value there.
    """
    usual |= {"immunise": 0, "isolate": 0}
    assert set(changes or ()) <= set(usual)
    rows = np.tile(np.array(list(usual.values()), float), (steps + 1, 1))
    for name, values in (changes or {}).items():
        rows[list(values), list(usual).index(name)] = list(values.values())
    return rows
