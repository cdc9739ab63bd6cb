"""Requests to S3, repeated while their failure is transient. Nothing is cached."""

import asyncio
import hashlib
import logging
import os
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from functools import cache
from typing import Any, TypeVar

import fsspec
from botocore import exceptions as boto
from botocore.session import Session
from fsspec.asyn import get_loop

from episweep.common.uris import masked
from episweep.tracking.storage.backend import StorageFault

T = TypeVar("T")

RETRY_FOR = 60.0  # seconds

_CONFIG = {"retries": {"total_max_attempts": 1}, "connect_timeout": 5, "read_timeout": 15}
_TRANSIENT_CODES = {"RequestTimeout", "ConditionalRequestConflict", "BadDigest", "IncompleteBody"}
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


def split(url: str) -> tuple[str, str]:
    bucket, _, key = url.removeprefix("s3://").partition("/")
    return bucket, key


@cache
def _profile() -> dict[str, Any]:
    return Session().get_scoped_config()


def destination() -> str:
    """A hash of the settings that name the server.

    With a server of one's own it also tells whether there are keys, since a machine without any
    would ask a cloud's metadata service for them.
    """
    configured = fsspec.config.conf.get("s3", {})
    servers = [os.environ.get(name) for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")]
    servers += [each.get("endpoint_url") for each in (configured, _profile())]
    servers += [configured.get("client_kwargs", {}).get("endpoint_url"), _profile().get("services")]
    keys = os.environ.get("AWS_ACCESS_KEY_ID"), configured.get("key")
    has_keys = any(keys) or "aws_access_key_id" in _profile()
    return hashlib.sha256(repr([servers, any(servers) and has_keys]).encode()).hexdigest()


async def send(method: str, url: str, **arguments: Any) -> dict[str, Any]:
    """Send a request once. The source of a copy is a URL too."""
    configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    system = fsspec.filesystem("s3", config_kwargs=_CONFIG | configured)
    system.retries = 1
    bucket, key = split(url)
    place = {"Prefix" if method == "list_objects_v2" else "Key": key}
    if source := arguments.get("CopySource"):
        arguments["CopySource"] = dict(zip(("Bucket", "Key"), split(source), strict=True))
    answer = await system._call_s3(method, Bucket=bucket, **place, **arguments)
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
    try:
        return await request("get_object", url)
    except Absent:
        return None


def _is_transient(fault: BaseException | None) -> bool:
    """Whether trying again may help. Raises Absent or Unmet where the server has said so."""
    if not isinstance(fault, boto.ClientError):
        hopeless = (boto.NoCredentialsError, boto.PartialCredentialsError, boto.SSLError)
        mistaken = (boto.ParamValidationError, boto.ProfileNotFound, ValueError, TypeError)
        return not isinstance(fault, hopeless + mistaken)
    code = fault.response.get("Error", {}).get("Code")
    status = fault.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    if code == "NoSuchKey":
        raise Absent
    if status == 412:
        raise Unmet
    # A bare 404 comes from a proxy that has lost its server.
    return code in {*_TRANSIENT_CODES, "404"} or status in (408, 429) or 500 <= status != 501


def _notify(cause: str) -> None:
    global _last_notice
    if time.monotonic() > _last_notice + RETRY_FOR:
        _last_notice = time.monotonic()
        logging.getLogger("episweep").warning(f"S3: {cause}. Trying for up to {RETRY_FOR:g} s.")
