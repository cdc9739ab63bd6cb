"""Starts the tracking process, or finds the one that is kept. This is quick to import."""

from contextlib import suppress

from episweep.common.background import Background, Kept

KEPT = Kept[Background]()


def start_early() -> None:
    """Have the process start for a run that is to come, and return at once."""
    with suppress(OSError):  # the run will report it
        KEPT.put(kept_or_new())


def kept_or_new() -> Background:
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    module = "episweep.tracking.mlflow.sync.process"
    return KEPT.take() or Background(module, one_thread, is_quiet=True)
