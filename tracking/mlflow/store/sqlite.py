"""Opens the SQLite file of a store, whatever its path holds."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote


@contextmanager
def transaction(database: Path) -> Iterator[sqlite3.Connection]:
    """All or nothing. Never creates the file."""
    with opened(database, "rw") as connection, connection:
        connection.execute("BEGIN IMMEDIATE")
        yield connection


def opened(database: Path, mode: str = "ro") -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{file_uri(database)}?mode={mode}", uri=True, timeout=20))


def file_uri(path: PurePath) -> str:
    """Unlike as_uri, it keeps a network share's host in the path: SQLite refuses any other."""
    text = path.as_posix()
    return "file://" + quote(text if text.startswith("/") else f"/{text}", errors="surrogateescape")


def sqlalchemy_uri(database: Path) -> str:
    from sqlalchemy import URL, make_url

    plain = f"sqlite:///{database}"
    if make_url(plain).database == str(database) and "%" not in plain:
        return plain
    escaped = URL.create("sqlite", database=str(database)).render_as_string()
    if make_url(escaped).database == str(database):
        return escaped
    # SQLAlchemy before 2.1 cannot escape a ?, but SQLite can.
    return f"sqlite:///{file_uri(database)}?uri=true"
