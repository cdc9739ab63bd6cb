"""Whether a folder's files can be locked. On some Lustre and NFS mounts they cannot."""

import errno
import os
from pathlib import Path

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def has_flock(file: Path) -> bool:
    """Creates the file. Where this is false, filelock's own fallback can outlive its holder."""
    if os.name == "nt":
        return True
    import fcntl

    descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # which asks the file system, and takes nothing
    except OSError as error:
        return error.errno not in _UNSUPPORTED
    finally:
        os.close(descriptor)
    return True
