"""What a kind of storage offers, and how it fails."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from episweep.errors import EpisweepError

FORMAT_VERSION = 2  # of a cube with groups or changes; any other is in format 1
ZARR_JSON = "zarr.json"  # holds a cube's attributes, and is written last
ATTRIBUTES_COPY = (
    "status/zarr.group.json"  # a copy of them where zarr does not look: xarray overwrites them
)
GROWTH_JOURNAL = "status/zarr.growth.json"  # while a cube grows in place: all the files that change
INCOMING, PERMIT = ".incoming", "permit"  # a folder beside a cube, and a file for each node in it
LONGER = ".longer"  # the cube beside it that is being computed with a longer t_max


class Backend(Protocol):
    """A file is reported missing only if it is known to be; any doubt is an error."""

    def normalised(self, path: str) -> str: ...

    def read(self, file: str) -> bytes | None: ...

    def read_many(self, files: Sequence[str]) -> list[bytes | None]: ...

    def write(self, folder: str, files: Mapping[str, bytes]) -> None:
        """In any order, and each whole or not at all."""

    def delete(self, file: str) -> None: ...

    def names_in(self, folder: str) -> list[str]: ...

    def files_in(self, folder: str) -> list[str]: ...

    def copy(self, source: str, target: str, names: Mapping[str, str]) -> None: ...

    def settings(self) -> str:
        """What decides where this machine's requests go. It holds no secret."""

    def version(self, file: str, patiently: bool = True) -> str | None:
        """Differs between a file and a copy of it elsewhere. None if there is no such file."""

    def stage(self, files: Mapping[str, bytes]) -> None:
        """Without the lock, and in one attempt."""

    def move(self, folder: str, staged: Mapping[str, str]) -> None:
        """Likewise: to each name in the folder from its staged file, unless that is gone."""

    def remove(self, folder: str) -> None: ...

    def is_vacant(self, folder: str) -> bool: ...

    def promote(self, draft: str, path: str) -> None:
        """Put a sealed draft at the path. The draft stays sealed until the path is whole."""

    def tidy(self, draft: str, path: str) -> None:
        """Delete an unsealed draft, and what `promote` left behind."""

    def lock(self, path: str) -> AbstractContextManager[None]: ...

    def store(self, path: str) -> Any:
        """What zarr reads."""


class StorageFault(EpisweepError):
    """The storage failed, which says nothing about what it holds."""

    @classmethod
    def of(cls, action: str, cause: object) -> "StorageFault":
        return cls(
            f"Cannot {action}: {cause}. What was finished is kept: "
            "mend the cause and run the same command again."
        )


def busy(path: str) -> EpisweepError:
    return EpisweepError(
        f"Another command is writing to {path}. Wait for it to end, or choose another --out."
    )
