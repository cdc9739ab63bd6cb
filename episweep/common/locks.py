"""Whether a folder's files can be locked. On some Lustre and NFS mounts they cannot."""

import errno
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

_ENOTSUPP = 524  # Linux's own, which some parallel file systems let out
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, _ENOTSUPP)
_WITHIN_A_NODE = {"localflock", "nolock", "nolocks", "local_lock=all", "local_lock=posix", "nobrl"}


def has_flock(folder: Path) -> bool:
    """Without flock, filelock fails, or falls back on a lock that outlives its holder."""
    if os.name == "nt":
        return True
    import fcntl

    return _works(fcntl.flock, folder)


def has_record_locks(folder: Path) -> bool:
    """Those of fcntl, which SQLite takes. A mount can have one kind and not the other."""
    if os.name == "nt":
        return True
    import fcntl

    return _works(fcntl.lockf, folder)


def locks_stay_on_this_node(folder: Path) -> bool:
    """Whether the folder is mounted so that record locks succeed, but no other node sees them."""
    import psutil

    mounts = [m for m in psutil.disk_partitions(all=True) if folder.is_relative_to(m.mountpoint)]
    # Of two mounts at one place, as with an automounter, the later one counts.
    mounts.sort(key=lambda mount: len(mount.mountpoint))
    return bool(mounts and _WITHIN_A_NODE & set(mounts[-1].opts.split(",")))


def _works(lock: Callable[[int, int], object], folder: Path) -> bool:
    """Takes a lock, since NFS without its lock daemon lets a mere unlocking succeed."""
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            lock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _UNSUPPORTED
    return True
