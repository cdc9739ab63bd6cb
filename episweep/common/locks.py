"""Whether a folder's files can be locked. On some Lustre and NFS mounts they cannot."""

import errno
import os
from pathlib import Path

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def has_flock(file: Path) -> bool:
    """Creates the file. Without flock, filelock falls back on a lock that outlives its holder."""
    if os.name == "nt":
        return True
    import fcntl

    descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # asks the file system without taking a lock
    except OSError as error:
        return error.errno not in _UNSUPPORTED
    finally:
        os.close(descriptor)
    return True
