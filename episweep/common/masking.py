"""Speaks of a URI without giving its passwords and keys away."""

import re
from urllib.parse import unquote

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
