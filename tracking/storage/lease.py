"""The lock of a cube on S3: an object that its holder keeps rewriting, by conditional writes.

Whoever sees it unchanged for a whole term may take it. The holder writes only within a term of
sending its last renewal. Each measures that on its own clock, so no two clocks need agree.
"""

import asyncio
import hashlib
import json
import logging
import socket
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from episweep.errors import EpisweepError, option
from episweep.tracking.storage import requests
from episweep.tracking.storage.backend import StorageFault, busy

TERM = 30.0  # seconds
_BEATS = 15  # in a term


class Lease:
    def __init__(self, path: str) -> None:
        self._path, self._url = path, f"{path}.lock"
        self._token = uuid.uuid4().hex
        self._version = ""
        self._quotes = '"'  # Ceph and DigitalOcean Spaces take a version only without them
        self._renewed = (0.0, 0.0)
        self._over = False
        self._turn = asyncio.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        witness = _witness(self._token)
        lock = filelock.FileLock(witness)
        lock.acquire()
        heart = None
        try:
            requests.wait(self._take())
            heart = requests.start(self._beat())
            requests.wait(self._test_server())
            yield
        finally:
            self._over = True
            if heart:
                heart.cancel()
            is_free = not heart or requests.wait(self._give_up())
            lock.release()
            if is_free:
                witness.unlink(missing_ok=True)
            else:
                witness.touch()  # shows the next command that this one has ended

    async def change(self, method: str, url: str, **arguments: Any) -> None:
        """A write that is sent only while no one else can hold the lease."""

        async def attempt() -> None:
            if self._is_doubtful():
                async with asyncio.timeout(TERM / 2), self._turn:
                    if self._is_doubtful():
                        await self._renew()
            async with asyncio.timeout(0.9 * TERM - self._age()):
                await requests.send(method, url, **arguments)

        await requests.persist(url, attempt)

    def _is_doubtful(self) -> bool:
        return self._over or self._age() > TERM / 3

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
                seen = await self._outwait(seen)
        self._version = seen["ETag"] if seen else ""
        if not await self._write(self._token):
            raise busy(self._path)

    async def _outwait(self, seen: dict[str, Any]) -> dict[str, Any] | None:
        logging.getLogger("episweep").info(
            f"{self._path} is locked. Waiting up to {TERM:g} s for a sign of life from its holder."
        )
        end = time.monotonic() + TERM
        while time.monotonic() < end:
            await asyncio.sleep(TERM / _BEATS / 2)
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
                return True

    def _if_match(self, version: str) -> dict[str, str]:
        return {"IfMatch": self._quotes + version.strip('"') + self._quotes}

    async def _renew(self) -> None:
        if self._over or not await self._write(self._token):
            self._over = True
            raise StorageFault(
                f"Another command has taken over {self._path}, since this one could not renew "
                f"its lock for {TERM:g} s. Once that has ended, run the same command again."
            )

    async def _beat(self) -> None:
        while not self._over:
            await asyncio.sleep(TERM / _BEATS)
            with suppress(StorageFault):  # the next write reports it
                async with self._turn:
                    await self._renew()

    async def _test_server(self) -> None:
        """It must take a condition that holds, and refuse those that do not."""
        async with self._turn:
            body, fault = json.dumps({"holder": self._token}).encode(), ""
            if not await self._write(self._token):
                fault = "refuses"
                await requests.request("delete_object", self._url)
            for condition in ({"IfNoneMatch": "*"}, self._if_match("0" * 32)) if not fault else ():
                with suppress(requests.Unmet):
                    await requests.request("put_object", self._url, Body=body, **condition)
                    fault = "ignores"
            if fault:
                raise EpisweepError(
                    f"The server of {self._path} {fault} conditional writes, so the cube "
                    f"cannot be locked. Upgrade the server, or choose another {option('out')}."
                )

    async def _give_up(self) -> bool:
        with suppress(StorageFault, TimeoutError):
            async with asyncio.timeout(TERM / 10), self._turn:
                await self._write(None)
                return True
        return False


def _holder(lock: dict[str, Any]) -> str | None:
    try:
        return json.loads(lock["Body"])["holder"]
    except (ValueError, KeyError, TypeError):
        return "unknown"


def _witness(token: str) -> Path:
    """A local file that the holder keeps locked, which the system unlocks when it dies."""
    name = hashlib.sha256(f"{socket.gethostname()} {token}".encode()).hexdigest()[:32]
    return Path(tempfile.gettempdir(), f"episweep-{name}.lease")


def _is_alive_here(token: str) -> bool | None:
    """None if this machine cannot tell."""
    witness = _witness(token)
    try:
        if not witness.exists():
            return None
        with filelock.FileLock(witness, blocking=False):
            pass
        witness.unlink(missing_ok=True)
    except filelock.Timeout:
        return True
    except OSError:  # another user's
        return None
    return False
