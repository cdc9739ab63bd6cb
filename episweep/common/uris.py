"""Checks the URIs of databases, and shows any URI without its passwords and keys."""

import re
from urllib.parse import unquote

from episweep.errors import EpisweepError, require

MASK = "***"

# Greedy up to the last @, since people paste passwords without escaping them.
LOGIN = re.compile(r"(?:://|^(?!.*://))(?P<user>[^:/]*):(?P<secret>.*)@", re.DOTALL)
TOKEN = re.compile(r"^(?:https?|s3)://(?P<secret>[^:/]+)@", re.IGNORECASE)
_OPTION = re.compile(
    r"(?:^|[?&; ])[\w-]*(?:password|passwd|pwd|token|secret|key|key_?id|signature|credential)"
    r"=(?P<secret>[^&;]*)",
    re.IGNORECASE,
)
_PATTERNS = (LOGIN, _OPTION, TOKEN)


def masked(uri: str) -> str:
    """The URI with *** for its secrets."""
    shown, end = "", 0
    for start, stop in sorted(m.span("secret") for p in _PATTERNS for m in p.finditer(uri)):
        if start >= end:  # else it overlaps the one before
            shown += uri[end:start] + MASK
        end = max(end, stop)
    return shown + uri[end:]


def public_part(url: str) -> str | None:
    """A web address without its login and query, since any server may have its own name for a key.

    None if a later @ leaves it open where the login ends, as when a password holds a slash.
    """
    scheme, _, rest = url.partition("://")
    host = re.split("[/?#]", rest)[0]
    if "@" in (after := rest[len(host) :]):
        return None
    return f"{scheme}://{host.rpartition('@')[2]}{re.split('[?#;]', after)[0]}"


def scrubbed(text: str, uri: str) -> str:
    """Someone else's message with the secrets of this URI masked."""
    found = (match["secret"] for pattern in _PATTERNS for match in pattern.finditer(uri))
    secrets = {form for secret in found for form in (secret, unquote(secret))}
    # A parser that trips over an unescaped @ quotes only what follows it.
    secrets |= {secret.partition("@")[2] for secret in secrets}
    for secret in sorted(secrets - {""}, key=len, reverse=True):
        text = text.replace(secret, MASK)
    return text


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
