"""Opens SQLite files, also on mounts whose locks cannot keep two nodes apart.

There connections take turns, each under a lease from its opening to its closing. That is also what
makes NFS show one node what another has written.
"""

import os
import sqlite3
import threading
import weakref
from functools import cache
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from filelock import Timeout

from episweep.common.locks import has_record_locks, locks_stay_on_this_node
from episweep.tracking.storage.leases import Lease

TURNS = ".turns"  # a file beside a database, which makes nodes that do have locks take turns too
# With nolock=1, SQLite would still ask for a lock before it undoes a killed writer's work.
_NO_LOCKS = "&vfs=win32-none" if os.name == "nt" else "&vfs=unix-none"
_PATIENCE = 60  # seconds to wait for a turn


class _Turn:
    """Lasts while any of one thread's connections refers to it, since those can be nested."""

    def __init__(self, database: Path) -> None:
        self.lease = Lease(f"{database}{TURNS}")
        try:
            weakref.finalize(self, self.lease.acquire(_PATIENCE).close)
        except Timeout:
            raise sqlite3.OperationalError("database is locked by another command") from None


_turns = weakref.WeakValueDictionary[tuple[int, Path], _Turn]()


class _Connection(sqlite3.Connection):
    turn: _Turn | None = None

    def commit(self) -> None:
        if self.turn:
            self.turn.lease.require()
        super().commit()

    def close(self) -> None:
        super().close()
        self.turn = None


def connect(database: Path, query: str = "mode=rwc", **options: Any) -> sqlite3.Connection:
    """`query` holds the parameters of SQLite's URIs, and `options` those of `sqlite3.connect`."""
    database, turn = database.resolve(), None
    has_locks, are_shared = _locks_in(database.parent) if database.parent.is_dir() else (True, True)
    mark = Path(f"{database}{TURNS}")
    if mark.exists() or not are_shared:
        if os.access(database.parent, os.W_OK):
            key = threading.get_ident(), database
            turn = _turns[key] = _turns.get(key) or _Turn(database)
            if not mark.exists():
                mark.touch()
        else:
            query, has_locks = "mode=ro", False
    uri = f"{file_uri(database)}?{query}{'' if has_locks else _NO_LOCKS}"
    options.update(uri=True, factory=_Connection)
    try:
        connection = sqlite3.connect(uri, **options)
        connection.turn = turn
    finally:
        del turn  # or an error's traceback would keep it
    return connection


def _locks_in(folder: Path) -> tuple[bool, bool]:
    """Whether there are any, and whether other nodes see them."""
    return _probed(folder, folder.stat().st_dev)


@cache
def _probed(folder: Path, device: int) -> tuple[bool, bool]:
    """Once for each device, since a folder of that name may later lie on another mount."""
    has_locks = has_record_locks(folder)
    return has_locks, has_locks and not locks_stay_on_this_node(folder)


def file_uri(path: PurePath) -> str:
    """Unlike as_uri, it keeps a network share's host in the path: SQLite refuses any other."""
    text = path.as_posix()
    return "file://" + quote(text if text.startswith("/") else f"/{text}", errors="surrogateescape")
