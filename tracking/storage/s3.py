"""S3-compatible storage, which can neither rename nor lock, but writes each object whole."""

import asyncio
import hashlib
import json
import os
import re
import socket
import tempfile
import time
import uuid
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from episweep.common.locks import has_flock
from episweep.errors import EpisweepError, option
from episweep.tracking.storage import backend, requests, servers, versions
from episweep.tracking.storage.backend import ZARR_JSON, Denied, StorageFault, busy
from episweep.tracking.storage.requests import for_each, split, wait
from episweep.tracking.storage.store import ZarrStore

TERM = 30.0  # seconds after which a lease that was not renewed may be taken over
_RENEWALS = 6  # in a term; each is a request that is paid for
_WORTH_A_LISTING = 16  # objects; Amazon charges as much for a listing as for a dozen reads
_MOST_LISTED = 4  # objects for each that is wanted
_PAGE = 1000  # objects, the most that a server lists at once
_leases: dict[str, "Lease"] = {}  # those that this process holds, by their cubes' paths


class S3:
    """`Disk` says what each method promises."""

    moves_by_copying = True

    def __init__(self) -> None:
        self._staged: dict[str, str | None] = {}  # the version of each, in a bucket that keeps them

    def normalised(self, path: str) -> str:
        if "@" in path or "?" in path:
            raise EpisweepError(
                "An s3:// path takes no login or options, so no @ or ?. Write s3://BUCKET/FOLDER, "
                "and set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
            )
        bucket, key = split(path)
        parts = [part for part in key.split("/") if part]
        if not re.fullmatch(r"[\w.-]+", bucket) or {".", ".."} & set(parts):
            raise EpisweepError(
                "Write an s3:// path as s3://BUCKET/FOLDER, without . or .. for a folder. "
                "The server's address goes in AWS_ENDPOINT_URL."
            )
        return "/".join([f"s3://{bucket}", *parts])

    def read(self, files: list[str]) -> list[bytes | None]:
        found: dict[str, bytes] = {}

        async def read(file: str) -> None:
            if answer := await requests.fetch(file):
                found[file] = answer["Body"]

        wait(for_each(read, files))
        return list(map(found.get, files))

    def read_alike(self, files: list[str]) -> list[bytes | None]:
        """A listing has each object's ETag. Where that is its MD5, one object stands for all."""
        tags = wait(_etags(files)) if len(files) >= _WORTH_A_LISTING else {}
        samples = list({tag: file for file, tag in tags.items() if tag}.values())
        found = dict(zip(samples, self.read(samples), strict=True))
        by_tag = {requests.md5(each).hex(): each for each in found.values() if each is not None}
        found |= {file: by_tag.get(tag) for file, tag in tags.items() if not tag or tag in by_tag}
        rest = [file for file in files if file not in found]
        found |= zip(rest, self.read(rest), strict=True)
        return [found[file] for file in files]

    def write(self, folder: str, files: Mapping[str, bytes]) -> None:
        wait(for_each(lambda n: _change("put_object", f"{folder}/{n}", Body=files[n]), files))

    def delete(self, file: str) -> None:
        wait(_change("delete_object", file))

    def names_in(self, folder: str) -> list[str]:
        return wait(_listing(f"{folder}/", Delimiter="/"))

    def files_in(self, folder: str) -> list[str]:
        return wait(_listing(f"{folder}/"))

    def copy(self, source: str, target: str, names: Mapping[str, str]) -> None:
        async def copy(name: str) -> None:
            await _change("copy_object", f"{target}/{names[name]}", CopySource=f"{source}/{name}")

        wait(for_each(copy, names))

    def settings(self) -> str:
        return servers.described()

    def follow(self, settings: str) -> bool:
        return servers.follow(settings)

    def version(self, file: str, patiently: bool = True) -> str | None:
        found = wait(requests.fetch(file) if patiently else requests.send("get_object", file))
        return f"{found['ETag']} {found['LastModified'].timestamp()}" if found else None

    def stage(self, files: Mapping[str, bytes]) -> None:
        async def stage(file: str) -> None:
            answer = await requests.send("put_object", file, Body=files[file])
            self._staged[file] = versions.version_in(answer)

        wait(for_each(stage, files))

    def move(self, folder: str, staged: Mapping[str, str]) -> None:
        async def move(name: str) -> None:
            await requests.send("copy_object", f"{folder}/{name}", CopySource=staged[name])

        wait(for_each(move, staged))

    def discard_staged(self) -> None:
        staged, self._staged = self._staged, {}
        wait(versions.delete_all(staged))

    def remove(self, folder: str) -> None:
        if names := self.files_in(folder):
            self.delete(f"{folder}/{ZARR_JSON}")  # first, so that half a cube never passes for one
            wait(for_each(lambda name: _change("delete_object", f"{folder}/{name}"), names))

    def is_vacant(self, folder: str) -> bool:
        return not self.names_in(folder)

    def promote(self, draft: str, path: str) -> None:
        self.remove(path)
        self.copy(draft, path, {name: name for name in self.files_in(draft) if name != ZARR_JSON})
        self.copy(draft, path, {ZARR_JSON: ZARR_JSON})
        self.delete(f"{draft}/{ZARR_JSON}")

    def tidy(self, draft: str, path: str) -> None:
        self.remove(draft)

    def lock(self, path: str) -> AbstractContextManager[None]:
        return Lease(path).held()

    def store(self, path: str) -> ZarrStore:
        return ZarrStore(path, _read_for_zarr)


async def _read_for_zarr(url: str) -> bytes | None:
    """Lets zarr's event loop await a request that runs on fsspec's."""
    found = await asyncio.wrap_future(requests.start(requests.fetch(url)))
    return found["Body"] if found else None


async def _change(method: str, url: str, **arguments: Any) -> None:
    """Write under a lease. That of NAME.zarr also covers its draft and NAME.fit.nc."""
    for path, lease in list(_leases.items()):
        if url.startswith((f"{path}/", f"{path}.", f"{path.removesuffix('.zarr')}.fit.")):
            try:
                return await lease.change(method, url, **arguments)
            except requests.Absent:
                if method == "delete_object":
                    return None
                raise StorageFault.of(f"write {url}", "its source has vanished") from None
    raise StorageFault.of(f"write {url}", "this command does not hold its lock")


async def _listing(prefix: str, **how: str) -> list[str]:
    """What follows the prefix in each key."""
    keys: list[str] = []
    async for page in _pages(prefix, **how):
        keys += [entry["Key"] for entry in page.get("Contents", [])]
        keys += [entry["Prefix"].removesuffix("/") for entry in page.get("CommonPrefixes", [])]
    return [rest for key in keys if (rest := key.removeprefix(split(prefix)[1]))]


async def _etags(files: list[str]) -> dict[str, str]:
    """Those that a listing of their folder tells soon enough. A missing object's is empty."""
    folder = os.path.commonprefix(files).rpartition("/")[0]  # noqa: RUF071 (they are URLs)
    bucket, most, listed = split(folder)[0], _MOST_LISTED * len(files), dict[str, str]()
    with suppress(Denied):
        async for page in _pages(f"{folder}/", MaxKeys=min(most, _PAGE)):
            for entry in page.get("Contents", []):
                listed[f"s3://{bucket}/{entry['Key']}"] = entry.get("ETag", "").strip('"') or "none"
            if not page.get("IsTruncated"):
                return {file: listed.get(file, "") for file in files}
            if len(listed) >= most:
                break
    return {file: listed[file] for file in files if file in listed}


async def _pages(prefix: str, **how: Any) -> AsyncIterator[dict[str, Any]]:
    while True:
        try:
            page = await requests.request("list_objects_v2", prefix, **how)
        except Denied:
            raise Denied.of(f"list {prefix}", "the keys lack the right s3:ListBucket") from None
        yield page
        if not page.get("IsTruncated"):
            return
        how["ContinuationToken"] = page["NextContinuationToken"]


class Lease:
    """The lock of a cube on S3: an object that its holder keeps rewriting, by conditional writes.

    Whoever sees it unchanged for a whole term may take it. The holder writes only within a term of
    sending its last renewal. Each measures that on its own clock, so no two clocks need agree.
    """

    def __init__(self, path: str) -> None:
        self._path, self._url = path, f"{path}.lock"
        self._token = uuid.uuid4().hex
        self._version = ""
        self._quotes = '"'  # Ceph and DigitalOcean Spaces take a version only without them
        self._renewed = (0.0, 0.0)
        self._ended = self._is_versioned = False
        self._mutex = asyncio.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        liveness = _liveness_file(self._token)
        lock = filelock.FileLock(liveness)
        if is_watched := has_flock(liveness.parent):
            lock.acquire()
        renewer = None
        try:
            wait(self._take())
            renewer = requests.start(self._keep_renewing())
            wait(self._test_server())
            _leases[self._path] = self
            try:
                yield
            finally:
                del _leases[self._path]
            if self._is_versioned:
                versions.purge_scratch(self._path)
        finally:
            self._ended = True
            if renewer:
                renewer.cancel()
            is_free = not renewer or wait(self._give_up())
            lock.release()
            if is_free:
                liveness.unlink(missing_ok=True)
            elif is_watched:
                liveness.touch()  # shows the next command that this one has ended

    async def change(self, method: str, url: str, **arguments: Any) -> None:
        """A write that is sent only while no one else can hold the lease."""

        async def attempt() -> None:
            if self._needs_renewal():
                async with asyncio.timeout(TERM / 2), self._mutex:
                    if self._needs_renewal():
                        await self._renew()
            async with asyncio.timeout(0.9 * TERM - self._age()):
                await requests.send(method, url, **arguments)

        await requests.retrying(url, attempt)

    def _needs_renewal(self) -> bool:
        return self._ended or self._age() > TERM / 3

    def _age(self) -> float:
        # The steady clock stands still while a laptop sleeps, and the other may be set back.
        return max(time.monotonic() - self._renewed[0], time.time() - self._renewed[1])

    async def _take(self) -> None:
        seen = await requests.fetch(self._url)
        if seen and (holder := _holder(seen)):
            alive = _is_alive_here(holder)
            if alive:
                raise busy(self._path)
            if alive is None:
                seen = await self._wait_for_expiry(seen)
        self._version = seen["ETag"] if seen else ""
        if not await self._write(self._token):
            raise busy(self._path)

    async def _wait_for_expiry(self, seen: dict[str, Any]) -> dict[str, Any] | None:
        """The lock once it is free or has expired. Raises if its holder is alive."""
        backend.announce_wait(self._path, TERM)
        end = time.monotonic() + TERM
        while time.monotonic() < end:
            await asyncio.sleep(TERM / _RENEWALS / 5)
            now = await requests.fetch(self._url)
            if not now or not _holder(now):
                return now
            if now["ETag"] != seen["ETag"]:
                raise busy(self._path)
        return seen

    async def _write(self, holder: str | None) -> bool:
        """Replace the version last seen. False if someone else has written since."""
        while True:
            sent = (time.monotonic(), time.time())
            condition = self._if_match(self._version) if self._version else {"IfNoneMatch": "*"}
            body = json.dumps({"holder": holder, "beat": uuid.uuid4().hex}).encode()
            try:
                answer = await requests.request("put_object", self._url, Body=body, **condition)
            except (requests.Unmet, requests.Absent):
                # It may be a write of ours whose answer was lost.
                now = await requests.fetch(self._url)
                if now and now["ETag"] == self._version and self._quotes:
                    self._quotes = ""
                    continue
                if not now or _holder(now) != self._token or now["ETag"] == self._version:
                    return False
                self._version = now["ETag"]
            else:
                self._version, self._renewed = answer["ETag"], sent
                self._is_versioned = bool(versions.version_in(answer))
                return True

    def _if_match(self, version: str) -> dict[str, str]:
        return {"IfMatch": self._quotes + version.strip('"') + self._quotes}

    async def _renew(self) -> None:
        if self._ended or not await self._write(self._token):
            self._ended = True
            raise backend.lock_lost(self._path, TERM)

    async def _keep_renewing(self) -> None:
        while not self._ended:
            await asyncio.sleep(TERM / _RENEWALS)
            with suppress(StorageFault):  # the next write reports it
                async with self._mutex:
                    await self._renew()

    async def _test_server(self) -> None:
        """Check that the server accepts a condition that holds, and refuses those that do not."""
        async with self._mutex:
            if not await self._write(self._token):
                await requests.request("delete_object", self._url)
                raise self._unfit_server("refuses")
            body = json.dumps({"holder": self._token}).encode()
            for condition in ({"IfNoneMatch": "*"}, self._if_match("0" * 32)):
                with suppress(requests.Unmet):
                    await requests.request("put_object", self._url, Body=body, **condition)
                    raise self._unfit_server("ignores")

    def _unfit_server(self, fault: str) -> EpisweepError:
        return EpisweepError(
            f"The server of {self._path} {fault} conditional writes, so the cube "
            f"cannot be locked. Upgrade the server, or choose another {option('out')}."
        )

    async def _give_up(self) -> bool:
        with suppress(StorageFault, TimeoutError):
            async with asyncio.timeout(TERM / 10), self._mutex:
                await self._write(None)
                return True
        return False


def _holder(lock: dict[str, Any]) -> str | None:
    try:
        return json.loads(lock["Body"])["holder"]
    except (ValueError, KeyError, TypeError):
        return "unknown"


def _liveness_file(token: str) -> Path:
    """A local file that the holder keeps locked, which the system unlocks when it dies."""
    name = hashlib.sha256(f"{socket.gethostname()} {token}".encode()).hexdigest()[:32]
    return Path(tempfile.gettempdir(), f"episweep-{name}.lease")


def _is_alive_here(token: str) -> bool | None:
    """Whether the holder runs on this machine. None if this machine cannot tell."""
    liveness = _liveness_file(token)
    try:
        if not liveness.exists():
            return None
        with filelock.FileLock(liveness, blocking=False):
            pass
        liveness.unlink(missing_ok=True)
    except filelock.Timeout:
        return True
    except OSError:  # another user's
        return None
    return False
