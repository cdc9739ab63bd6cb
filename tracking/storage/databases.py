"""The URI of a database server, as SQLAlchemy needs it."""

import re

from episweep.common.extras import require
from episweep.common.masking import LOGIN, masked
from episweep.errors import EpisweepError


def with_driver(uri: str) -> str:
    """A plain PostgreSQL URI gets the driver of our extra."""
    return re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", uri)


def check_database(uri: str, option: str, only: tuple[str, ...] = ()) -> None:
    """Refuse a URI that cannot work, without connecting. `only` limits the drivers."""
    from sqlalchemy import make_url
    from sqlalchemy.exc import ArgumentError

    login = LOGIN.search(uri)
    try:
        url = make_url(with_driver(uri))
        dialect = url.get_dialect()
        is_sound = not (login and "@" in login["secret"]) and (not only or url.drivername in only)
    except (ArgumentError, ValueError):
        is_sound = False
    if not is_sound:
        raise EpisweepError(
            f"{option} {masked(uri)!r} is not a usable database URI. Write it as "
            "postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with %40 for an @ in the password."
        )
    if url.drivername == "postgresql+psycopg":
        require("psycopg", "postgres", f"PostgreSQL in {option}")
        return
    try:
        dialect.import_dbapi()
    except ImportError as error:
        raise EpisweepError(f"{option} needs the driver {error.name}. Install it.") from None
