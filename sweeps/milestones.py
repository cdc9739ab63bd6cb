"""The moments of a run, as debug records, by which the benchmarks split its time."""

import logging
from typing import Literal

Milestone = Literal["planned", "ray up", "first result", "stored", "shown", "tracked"]

log = logging.getLogger("episweep.milestones")


def reach(milestone: Milestone) -> None:
    log.debug(milestone)
