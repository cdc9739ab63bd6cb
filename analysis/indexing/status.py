"""What the cube's `status` array says of each replica."""

from enum import IntEnum


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2
    SKIPPED = 3  # within the cube's bounds, but never asked for
