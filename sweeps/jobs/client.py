"""Commands as Ray Jobs, whose driver runs on the head and outlives the terminal."""

import logging
import os
import re
import secrets
import shlex
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from episweep.common.overrides import environment
from episweep.common.uris import masked
from episweep.errors import EpisweepError, require, unknown
from episweep.sweeps.jobs import entrypoint

if TYPE_CHECKING:  # to list the jobs needs none of its imports
    from episweep.sweeps.jobs.bundle import Bundle

_VARIABLE = "RAY_API_SERVER_ADDRESS"
_GRACE = 120  # seconds for a stopped job to save its work; Ray's default is 3
_LOOK_EVERY = 1.0


@dataclass(frozen=True)
class Job:
    id: str
    status: str
    started: datetime
    name: str
    out: str
    shipment: str
    """The key of its bundle, shared by a job and those that resume it."""

    @property
    def is_over(self) -> bool:
        return self.status not in ("pending", "running")


class Jobs:
    def __init__(self, client: Any) -> None:
        self._client = client

    def all(self) -> list[Job]:
        """episweep's own, oldest first."""
        return [
            Job(
                job.submission_id,
                job.status.value.lower(),
                datetime.fromtimestamp(job.start_time // 1000, UTC).astimezone(),
                *(job.metadata[f"episweep.{key}"] for key in ("name", "out", "shipment")),
            )
            for job in sorted(self._client.list_jobs(), key=lambda job: job.start_time or 0)
            if job.submission_id and "episweep.shipment" in (job.metadata or ())
        ]

    def find(self, wanted: str) -> Job:
        """By its id, or the latest of that name."""
        jobs = self.all()
        known = {job.name: job for job in jobs} | {job.id: job for job in jobs}
        if not jobs:
            raise EpisweepError(f"There is no job {wanted!r}: none was submitted to this cluster.")
        if wanted not in known:
            raise unknown("job", wanted, known)
        return known[wanted]

    def submit(self, bundle: "Bundle", options: Mapping[str, Any]) -> Job:
        with tempfile.TemporaryDirectory() as folder:
            bundle.pack(archive := Path(folder, "job.zip"), options)
            out, key = masked(options["out"]), secrets.token_hex(8)
            return self._start(bundle.name, out, key, working_dir=str(archive))

    def resume(self, job: Job) -> Job:
        for other in self.all():
            if other.shipment == job.shipment and not other.is_over:
                raise EpisweepError(f"{other.id} is still {other.status}: no need to resume it.")
        return self._start(job.name, job.out, job.shipment)

    def stop(self, job: Job) -> Job:
        """Returns once the job has saved its work and ended."""
        self._client.stop_job(job.id)
        deadline = time.monotonic() + _GRACE + 30
        while not (job := self.find(job.id)).is_over:
            if time.monotonic() > deadline:
                raise EpisweepError(f"{job.id} was told to stop, but is still {job.status}.")
            time.sleep(_LOOK_EVERY)
        return job

    def follow(self, job: Job) -> Iterator[str]:
        """The log from its start, piece by piece, until the job is over."""
        shown = 0
        while True:
            is_over = self._client.get_job_status(job.id).is_terminal()
            log = self._client.get_job_logs(job.id)
            yield log[shown:]
            shown = max(shown, len(log))
            if is_over:
                return
            time.sleep(_LOOK_EVERY)

    def why_it_failed(self, job: Job) -> str:
        message = self._client.get_job_info(job.id).message or ""
        return message.partition(", last available logs")[0]

    def _start(self, name: str, out: str, key: str, **settings: str) -> Job:
        # Ray logs the entrypoint and gives it to a shell, so it holds nothing of the user's.
        stem = "-".join(re.findall("[A-Za-z0-9]+", name))[:40] or "job"
        started = self._client.submit_job(
            entrypoint=f"exec python -P -m {entrypoint.__name__} {shlex.quote(key)}",
            submission_id=f"{stem}-{secrets.token_hex(3)}",
            runtime_env={"env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": str(_GRACE)}, **settings},
            metadata={"episweep.name": name, "episweep.out": out, "episweep.shipment": key},
        )
        return self.find(started)


@contextmanager
def jobs_at(address: str | None) -> Iterator[Jobs]:
    url = _url(address)
    require("aiohttp_cors", "cluster", "Working with Ray Jobs")  # only ray[default] brings this
    import requests
    from ray.exceptions import AuthenticationError
    from ray.job_submission import JobSubmissionClient

    from episweep.sweeps.cluster.internals import has_token, with_token

    for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        requests.get(f"{url}/api/version", timeout=10)  # Ray's client would wait for ever
        # The client prefers the variable to its argument.
        with environment({_VARIABLE: url}), with_token() if has_token() else nullcontext():
            client = JobSubmissionClient(url)
        yield Jobs(client)
    except AuthenticationError:
        raise EpisweepError(
            f"Ray at {url} did not accept the token. Put the cluster's token in RAY_AUTH_TOKEN, "
            "or the name of its file in RAY_AUTH_TOKEN_PATH."
        ) from None
    except (requests.RequestException, ConnectionError) as error:
        if isinstance(error, BrokenPipeError):  # our own output was closed
            raise
        raise EpisweepError(
            f"No Ray job server answers at {url}. It is on the head's dashboard port, usually "
            "8265. Jobs that were submitted are not affected."
        ) from None
    except RuntimeError as error:
        raise EpisweepError(f"Ray's job server at {url} said: {error}") from None


def _url(given: str | None) -> str:
    address = given or os.environ.get(_VARIABLE) or os.environ.get("RAY_ADDRESS") or ""
    if not re.fullmatch(r"https?://[^@?\s]+", address):
        fault = f", not {masked(address)!r}" if address else ""
        raise EpisweepError(
            f"Jobs need the URL of the head's dashboard, such as http://127.0.0.1:8265{fault}. "
            f"Give it with --address or {_VARIABLE}."
        )
    return address.rstrip("/")
