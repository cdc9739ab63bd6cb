"""Fetches and unpacks the bytes of a file or URL, within the size limit."""

import base64
import gzip
import http.client
import io
import os
import re
import urllib.error
import urllib.request
import zipfile
import zlib
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from episweep.common.text import read_bytes, read_up_to
from episweep.common.uris import public_part
from episweep.errors import EpisweepError, size_text

LIMIT = 500_000_000
TIMEOUT = 30
ZIP = b"PK\x03\x04"


def fetch(source: Any, limit: int | None = None) -> tuple[bytes, str]:
    """The content, and a name for it that holds no credentials. A workbook stays packed."""
    if not isinstance(source, str | os.PathLike) or "\0" in str(source):
        raise EpisweepError(
            f"The source must be a path or a URL, not this {type(source).__name__}."
        )
    # A URL that went through pathlib has lost a slash, and may have gained a folder.
    if url := re.search(r"(?i)(?:^|[/\\])(https?):[/\\]+(.*)", str(source).strip(), re.DOTALL):
        name = public_part(address := f"{url[1]}://{url[2]}") or "the URL"
        raw = _download(address, name)
    elif other := re.match(r"\s*(\w\w+):/", str(source)):
        raise EpisweepError(f"Cannot read {other[1]} URLs. Give a path, or an http(s) URL.")
    else:
        name = str(source)
        raw = read_bytes(Path(os.path.expanduser(source)), limit or LIMIT)  # noqa: PTH111 (never raises)
    try:
        return _unpacked(raw, name, limit or LIMIT), name
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise EpisweepError(f"{name} is damaged or encrypted. Download it again.") from None


def _download(url: str, name: str) -> bytes:
    try:
        parts = urlsplit(url)
        if parts.port == 0 or not parts.hostname:
            raise ValueError
        bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        request = urllib.request.Request(
            quote(bare, safe="%/:=&?~#+!$,;'@()*[]"), headers={"User-Agent": "episweep"}
        )
        if parts.username:
            login = unquote(f"{parts.username}:{parts.password or ''}").encode()
            request.add_unredirected_header(
                "Authorization", f"Basic {base64.b64encode(login).decode()}"
            )
        with urllib.request.urlopen(request, timeout=TIMEOUT) as response:
            size = getattr(response, "length", None) or 0
            _within_limit(size, f"{name} is", LIMIT)
            raw = read_up_to(response, LIMIT, name)
        if len(raw) >= size:
            return raw
        reason = "the transfer broke off"
    # The errors' own texts may quote the URL, so none of them is passed on.
    except urllib.error.HTTPError as error:
        error.close()
        reason = f"the server answered {error.code}"
    except (ValueError, http.client.InvalidURL):
        reason = "it is not a valid URL"
    except (OSError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        reason = getattr(cause, "strerror", None) or "the transfer broke off"
        if isinstance(cause, TimeoutError):
            reason = f"no answer in {TIMEOUT} s"
    raise EpisweepError(f"Cannot download {name}: {reason}. Check it, or give a saved copy's path.")


def _unpacked(raw: bytes, name: str, limit: int) -> bytes:
    if raw.startswith(b"\x1f\x8b"):
        raw = read_up_to(gzip.GzipFile(fileobj=io.BytesIO(raw)), limit, name)
    if raw.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            # zipfile never yields more than the size that a member declares.
            _within_limit(sum(member.file_size for member in members), f"{name} expands to", limit)
            if "[Content_Types].xml" in archive.namelist():
                return raw
            if len(members) != 1 or (raw := archive.read(members[0])).startswith(ZIP):
                raise EpisweepError(f"{name} is an archive. Unpack it, or save it as xlsx or CSV.")
    return raw


def _within_limit(size: int, subject: str, limit: int) -> None:
    if size > limit:
        raise EpisweepError(f"{subject} {size_text(size)}; the limit is {size_text(limit)}.")
