"""What a kind of storage offers, and how it fails."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from episweep.errors import EpisweepError

FORMAT_VERSION = 2  # of a cube with groups or changes; any other is in format 1
ZARR_JSON = "zarr.json"  # a cube's own holds its attributes, and is written last, to seal it
ATTRIBUTES_COPY = "status/zarr.group.json"  # kept since xarray can overwrite a cube's attributes
GROWTH_JOURNAL = "status/zarr.growth.json"  # while a cube grows in place: all the files that change
INCOMING, PERMIT = ".incoming", "permit"  # a folder beside a cube, and a file for each node in it
LONGER = ".longer"  # the cube beside it that is being computed with a longer t_max


class Backend(Protocol):
    """A file is reported missing only if it is known to be; any doubt is an error."""

    def normalised(self, path: str) -> str: ...

    def read(self, files: Sequence[str]) -> list[bytes | None]: ...

    def write(self, folder: str, files: Mapping[str, bytes]) -> None:
        """Write the files in any order, each whole or not at all."""

    def delete(self, file: str) -> None: ...

    def names_in(self, folder: str) -> list[str]: ...

    def files_in(self, folder: str) -> list[str]: ...

    def copy(self, source: str, target: str, names: Mapping[str, str]) -> None: ...

    def settings(self) -> str:
        """A text, free of secrets, that is equal on machines that would ask the same server."""

    def version(self, file: str, patiently: bool = True) -> str | None:
        """A text that tells a file from a copy of it. None if there is no such file."""

    def stage(self, files: Mapping[str, bytes]) -> None:
        """Write files without the lock, in one attempt."""

    def move(self, folder: str, staged: Mapping[str, str]) -> None:
        """Move each staged file that still exists to its name in the folder, in one attempt."""

    def remove(self, folder: str) -> None: ...

    def is_vacant(self, folder: str) -> bool: ...

    def promote(self, draft: str, path: str) -> None:
        """Put a sealed draft at the path. The draft stays sealed until the path is whole."""

    def tidy(self, draft: str, path: str) -> None:
        """Delete an unsealed draft, and what `promote` left behind."""

    def lock(self, path: str) -> AbstractContextManager[Any]: ...

    def store(self, path: str) -> Any:
        """A read-only zarr store."""


class StorageFault(EpisweepError):
    """The storage failed, which says nothing about what it holds."""

    @classmethod
    def of(cls, action: str, cause: object) -> "StorageFault":
        return cls(
            f"Cannot {action}: {cause}. What was finished is kept: "
            "mend the cause and run the same command again."
        )


def lock_lost(path: str, term: float) -> StorageFault:
    return StorageFault(
        f"Another command has taken over {path}, since this one could not renew "
        f"its lock for {term:g} s. Once that has ended, run the same command again."
    )


def announce_wait(path: str, term: float) -> None:
    logging.getLogger("episweep").info(
        f"{path} is locked. Waiting up to {term:g} s for a sign of life from its holder."
    )


def busy(path: str) -> EpisweepError:
    return EpisweepError(
        f"Another command is writing to {path}. Wait for it to end, or choose another --out."
    )
