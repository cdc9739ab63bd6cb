"""The stored Optuna study of a fit. It holds finished trials only, so a kill leaves none stale."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import optuna
import sqlalchemy

from episweep.errors import EpisweepError

FORMAT_VERSION = 1


@contextmanager
def open_study(folder: str, name: str) -> Iterator[optuna.Study]:
    file = Path(folder, "optuna.db")
    url = sqlalchemy.URL.create("sqlite", database=str(file)).render_as_string()
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with filelock.FileLock(f"{file}.lock"):  # two fits may both find the tables missing
            storage = optuna.storages.RDBStorage(url, {"connect_args": {"timeout": 60}})
        try:
            yield optuna.create_study(storage=storage, study_name=name, load_if_exists=True)
        finally:
            storage.engine.dispose()
    except (sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
        cause = getattr(error.__cause__ or error, "orig", error.__cause__ or error)
        raise EpisweepError(f"Cannot use the study in {file}: {cause}.") from error
    finally:
        optuna.logging.set_verbosity(verbosity)


def stored_seed(study: optuna.Study) -> int | None:
    return study.user_attrs.get("episweep", {}).get("identity", {}).get("seed")


def claim(study: optuna.Study, identity: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Make the study this fit's, or refuse by name if it has trials of another."""
    stored = study.user_attrs.get("episweep", {})
    if stored.get("format_version", 0) > FORMAT_VERSION:
        raise EpisweepError(f"The study {study.study_name!r} needs a later episweep.")
    if not study.get_trials(deepcopy=False):
        study.set_user_attr("episweep", {"format_version": FORMAT_VERSION, "identity": identity})
        return
    # A parameter that the model gained since was at its default.
    before = {f"parameters.{name}": value for name, value in defaults.items()}
    before |= stored.get("identity", {})
    changes = [
        f"{key.removeprefix('parameters.')} was {before.get(key)} and is now {value}"
        for key, value in identity.items()
        if before.get(key) != value
    ]
    if changes:
        raise EpisweepError(
            f"The study {study.study_name!r} holds another fit: {'; '.join(changes)}. "
            "Give this one another name (--set name=...) or another --out."
        )
