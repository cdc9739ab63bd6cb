"""Imports MLflow, which takes seconds, so that it is quiet and sends no telemetry."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module

from episweep.common.overrides import environment

NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}


@contextmanager
def quiet_mlflow() -> Iterator[None]:
    with environment(NO_TELEMETRY), ExitStack() as on_leaving:
        import_module("mlflow")  # first, since it sets its logger's level
        for logger in map(logging.getLogger, ("mlflow", "alembic")):
            on_leaving.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield
