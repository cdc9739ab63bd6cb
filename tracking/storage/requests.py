"""Requests to S3, repeated while their failure is transient. No answer is cached."""

import asyncio
import base64
import hashlib
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from botocore import exceptions as boto
from fsspec.asyn import get_loop

from episweep.common.uris import masked
from episweep.tracking.storage import servers
from episweep.tracking.storage.backend import Denied, StorageFault

T = TypeVar("T")

RETRY_FOR = 60.0  # seconds
_AT_ONCE = 10  # requests

_TRANSIENT_CODES = {
    *("RequestTimeout", "BadDigest", "IncompleteBody"),
    *("ConditionalRequestConflict", "OperationAborted"),  # the key is busy
}
_last_notice = -float("inf")


class Absent(Exception):
    """The server itself says that there is no such object."""


class Unmet(Exception):
    """The condition of a write did not hold."""


def start(work: Coroutine[Any, Any, T]) -> Future[T]:
    """The connections belong to fsspec's event loop, so everything runs there."""
    return asyncio.run_coroutine_threadsafe(work, get_loop())


def wait(work: Coroutine[Any, Any, T]) -> T:
    future = start(work)
    try:
        return future.result()
    finally:
        future.cancel()  # after Ctrl-C


async def for_each(action: Callable[[T], Awaitable[Any]], items: Iterable[T]) -> None:
    queue = iter(items)

    async def work() -> None:
        for item in queue:
            await action(item)

    workers = [asyncio.create_task(work()) for _ in range(_AT_ONCE)]
    try:
        await asyncio.gather(*workers)
    finally:
        for worker in workers:
            worker.cancel()


def split(url: str) -> tuple[str, str]:
    bucket, _, key = url.removeprefix("s3://").partition("/")
    return bucket, key


def md5(content: bytes) -> bytes:
    return hashlib.md5(content, usedforsecurity=False).digest()


async def send(method: str, url: str, **arguments: Any) -> dict[str, Any]:
    """Send a request once. The source of a copy is a URL too."""
    bucket, key = split(url)
    place = {"Prefix" if method.startswith("list_") else "Key": key} if key else {}
    if source := arguments.get("CopySource"):
        arguments["CopySource"] = dict(zip(("Bucket", "Key"), split(source), strict=True))
    if "Body" in arguments:  # the one checksum that every server takes, and Object Lock needs
        arguments["ContentMD5"] = base64.b64encode(md5(arguments["Body"])).decode()
    answer = await servers.client()._call_s3(method, Bucket=bucket, **place, **arguments)
    if body := answer.get("Body"):
        async with body:
            answer["Body"] = await body.read()
    return answer


async def retrying(url: str, attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat an attempt for up to RETRY_FOR seconds, unless its failure is permanent."""
    began, pause = time.monotonic(), 0.1
    while True:
        try:
            return await attempt()
        except StorageFault:
            raise
        except Exception as error:
            fault = error.__cause__ if isinstance(error.__cause__, boto.ClientError) else error
        cause = masked(" ".join(str(fault).split())).rstrip(".") or type(fault).__name__
        if isinstance(fault, boto.NoCredentialsError):
            cause += " (set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE)"
        if isinstance(fault, boto.ClientError) and _code_of(fault) in ("AccessDenied", "403"):
            raise Denied.of(f"use {url}", cause)
        if not _is_transient(fault):
            raise StorageFault.of(f"use {url}", cause)
        if time.monotonic() > began + RETRY_FOR:
            raise StorageFault.of(f"reach {url} for {RETRY_FOR:g} s", cause)
        if pause > 1:
            _notify(cause)
        await asyncio.sleep(pause)
        pause = min(2 * pause, 2)


async def request(method: str, url: str, **arguments: Any) -> dict[str, Any]:
    return await retrying(url, lambda: send(method, url, **arguments))


async def fetch(url: str) -> dict[str, Any] | None:
    """None only if the object is known to be missing.

    Unless the keys may list the whole bucket, S3 denies access to a missing object as it does to a
    forbidden one. The right to list the object's folder can still tell them apart.
    """
    with suppress(Absent):
        with suppress(Denied):
            return await request("get_object", url)
        try:
            found = await request("list_objects_v2", url, MaxKeys=1)
        except Denied:
            raise Denied.of(
                f"read {url}",
                "access is denied (AccessDenied). S3 says that of a missing object too, unless the "
                "keys have the right s3:ListBucket for its folder, besides s3:GetObject",
            ) from None
        if any(entry["Key"] == split(url)[1] for entry in found.get("Contents", [])):
            return await request("get_object", url)  # it may have been written meanwhile
    return None


def _is_transient(fault: BaseException | None) -> bool:
    """Whether trying again may help. Raises Absent or Unmet where the server has said so."""
    if not isinstance(fault, boto.ClientError):
        hopeless = (boto.NoCredentialsError, boto.PartialCredentialsError, boto.SSLError)
        mistaken = (boto.ParamValidationError, boto.ProfileNotFound, ValueError, TypeError)
        return not isinstance(fault, hopeless + mistaken)
    code = _code_of(fault)
    status = fault.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    if code == "NoSuchKey":
        raise Absent
    if status == 412:
        raise Unmet
    # A bare 404 comes from a proxy that has lost its server.
    return code in {*_TRANSIENT_CODES, "404"} or status in (408, 429) or 500 <= status != 501


def _code_of(fault: boto.ClientError) -> str | None:
    return fault.response.get("Error", {}).get("Code")


def _notify(cause: str) -> None:
    global _last_notice
    if time.monotonic() > _last_notice + RETRY_FOR:
        _last_notice = time.monotonic()
        logging.getLogger("episweep").warning(f"S3: {cause}. Trying for up to {RETRY_FOR:g} s.")
