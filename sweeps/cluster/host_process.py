"""The process that owns the embedded Ray, and makes the calls that `host` sends to it."""

import os
import shutil
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from queue import SimpleQueue
from types import SimpleNamespace
from typing import IO, Any, NoReturn

import psutil

from episweep.common.background import kill_descendants, when_orphaned
from episweep.common.memory import collect_garbage_rarely
from episweep.common.overrides import is_tested
from episweep.errors import EpisweepError, RunFailed
from episweep.sweeps.cluster.host import HOST
from episweep.sweeps.cluster.messages import receive, send

_DAEMONS = ("raylet", "gcs_server")
_NOT_NEEDED = ("numpy", "pyarrow", "pydantic", "starlette", "tqdm", "wcwidth")

Call = tuple[int, str, tuple[Any, ...]]
"""Its number, the method, and the arguments."""


class HostProcess:
    """The calls to one addressee are made in turn, by a thread that serves no other."""

    def __init__(self, answers: IO[bytes]) -> None:
        self._answers, self._sending = answers, threading.Lock()
        self._calls: dict[int, SimpleQueue[Call]] = {HOST: SimpleQueue()}
        self._session_folder: Path | None = None
        self._has_failed = False

    def run(self, orders: IO[bytes]) -> None:
        """Ray's processes die with the thread that started them, so that is the main one."""
        when_orphaned(self.end)
        threading.Thread(target=self._listen, args=[orders], daemon=True).start()
        try:
            while True:
                number, method, arguments = self._calls[HOST].get()
                self._answer(number, getattr(self, method), *arguments)
        finally:
            self.end()

    def start(self, workers: int | None, script: str | None) -> None:
        import joblib

        from episweep.sweeps.cluster.embedded import start_embedded
        from episweep.sweeps.cluster.group import Spares

        if script:  # Ray lets the actors import from the folder of its driver's script
            sys.argv[0] = script
            sys.path.append(str(Path(script).resolve().parent))
        cores = joblib.cpu_count()  # unlike Ray, it respects affinity and container limits
        self._session_folder = start_embedded(min(workers or cores, cores))
        self._spares = Spares()
        for daemon in (c for c in psutil.Process().children() if c.name().startswith(_DAEMONS)):
            threading.Thread(target=self._end_after, args=[daemon], daemon=True).start()

    def is_healthy(self) -> bool:
        """An actor that has died is replaced, but one that is frozen would be waited for."""
        import ray

        if self._has_failed or any(map(_is_frozen, psutil.Process().children(recursive=True))):
            return False
        return all(node["Alive"] for node in ray.nodes())  # no answer comes if Ray is ending

    def end(self) -> NoReturn:
        """At once, since this Ray holds nothing to save. Its own shutdown takes a second."""
        kill_descendants(os.getpid())
        for spilled in self._session_folder.glob("ray_spilled_*") if self._session_folder else ():
            shutil.rmtree(spilled, ignore_errors=True)
        os._exit(0)

    def _end_after(self, daemon: psutil.Process) -> None:
        """Ray itself would take up to a minute to notice."""
        daemon.wait()
        self.end()

    def _listen(self, orders: IO[bytes]) -> None:
        while (message := receive(orders)) and message[1:3] != (HOST, "end"):
            number, addressee, method, arguments = message
            if method == "open":
                self._calls[addressee] = SimpleQueue()
                threading.Thread(target=self._serve_group, args=[addressee], daemon=True).start()
            self._calls[addressee].put((number, method, arguments))
        self.end()

    def _serve_group(self, addressee: int) -> None:
        from episweep.sweeps.cluster.group import ActorGroup

        group: ActorGroup | None = None
        fault: Exception | None = None

        def call(method: str, *arguments: Any) -> Any:
            """The driver does not wait for every answer, so a fault answers all later calls too."""
            nonlocal group, fault
            try:
                if fault:
                    raise fault
                if group:
                    return getattr(group, method)(*arguments)
                group = ActorGroup(arguments[0], self._spares)
                return None
            except Exception as error:
                fault = error
                raise

        method = ""
        while method != "close":
            number, method, arguments = self._calls[addressee].get()
            self._answer(number, call, method, *arguments)
        del self._calls[addressee]

    def _answer(self, number: int, function: Callable[..., Any], *arguments: Any) -> None:
        try:
            answer = function(*arguments)
        except EpisweepError as error:
            answer, self._has_failed = error, True
        except Exception as error:  # the driver could not unpickle one of Ray's without Ray
            answer = RunFailed(f"The embedded Ray has failed ({type(error).__name__}: {error}).")
            self._has_failed = True
        with self._sending, suppress(OSError):  # the driver is gone
            send(self._answers, number, answer)


def _is_frozen(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.status() == psutil.STATUS_STOPPED
    return False


def _hide_what_is_not_needed() -> None:
    """Ray and joblib import these if they can. Here only bytes pass, and the actors are waiting."""
    if is_tested(SimpleNamespace(__name__="ray", __version__=version("ray"))):
        hidden: dict[str, Any] = dict.fromkeys(set(_NOT_NEEDED) - set(sys.modules))
        sys.modules.update(hidden)


if __name__ == "__main__":
    collect_garbage_rarely()
    _hide_what_is_not_needed()
    orders, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # Ray's processes inherit these
    os.dup2(2, 1)
    HostProcess(answers).run(orders)
