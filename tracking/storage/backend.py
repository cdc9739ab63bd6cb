"""What the backends, `Disk` and `S3`, share: the names of a cube's files, and how they fail."""

import logging

from episweep.errors import EpisweepError

FORMAT_VERSION = 2  # of a cube with groups or changes; any other is in format 1
ZARR_JSON = "zarr.json"  # a cube's own holds its attributes, and is written last, to seal it
ATTRIBUTES_COPY = "status/zarr.group.json"  # kept since xarray can overwrite a cube's attributes
GROWTH_JOURNAL = "status/zarr.growth.json"  # while a cube grows in place: all the files that change
INCOMING, PERMIT = ".incoming", "permit"  # a folder beside a cube, and a file for each node in it
LONGER = ".longer"  # the cube beside it that is being computed with a longer t_max
DRAFT = ".next"  # where its next form is built
CHECKPOINT = ".checkpoint"  # after the name of a result that is being computed


class StorageFault(EpisweepError):
    """The storage failed, which says nothing about what it holds."""

    @classmethod
    def of(cls, action: str, cause: object) -> "StorageFault":
        return cls(
            f"Cannot {action}: {cause}. What was finished is kept: "
            "mend the cause and run the same command again."
        )


class Denied(StorageFault):
    """S3 forbids the request. That leaves open whether the object exists."""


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
