"""Makes SQLAlchemy, and so MLflow and Optuna, open SQLite files through `sqlite.connect`."""

from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from sqlalchemy import URL, NullPool
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from episweep.tracking.storage import sqlite


class Dialect(SQLiteDialect_pysqlite):
    supports_statement_cache = True

    @classmethod
    def get_pool_class(cls, url: URL) -> Any:
        """A pooled connection would keep its turn, and outlive a deleted or replaced file."""
        return NullPool

    def connect(self, *arguments: Any, **options: Any) -> Any:
        [name] = arguments
        if not (options.get("uri") and name.startswith("file:")):
            return sqlite.connect(Path(name), **options)
        parts = urlsplit(name)
        return sqlite.connect(Path(url2pathname(parts.path)), parts.query, **options)


def register() -> None:
    registry.register("sqlite.episweep", __name__, Dialect.__name__)


def with_dialect(uri: str) -> str:
    """An SQLite file's URI, for a process that has called this or `register`. Others stay."""
    scheme, _, rest = uri.partition(":///")
    if scheme not in ("sqlite", "sqlite+pysqlite") or ":memory:" in rest or "mode=memory" in rest:
        return uri
    register()
    return f"sqlite+episweep:///{rest}"
