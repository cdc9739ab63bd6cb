"""What runs in a Ray actor: one model, loaded for each run, and batches of its replicas."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

import episweep.analysis
import episweep.kernels
import episweep.sweeps
import episweep.tracking


def actor_class() -> type:
    """Made in a function so that Ray sends it by value. It can then say which node it is on, and
    what is wrong there, even where episweep is missing or of another version."""

    class Worker:
        def load(self, serialised: bytes, expected: str) -> dict[str, str]:
            import pickle
            import socket

            import ray

            node = ray.get_runtime_context().get_node_id()
            found = {
                "node": node,
                "host": f"{socket.gethostname()} ({ray.util.get_node_ip_address()})",
            }
            try:
                from episweep.common.memory import collect_garbage_rarely

                collect_garbage_rarely()
                if installed_code() != expected:
                    return found | {"problem": f"it has {installed_code()}, not {expected}"}
                self._serialised = pickle.loads(serialised)
                self._model = self._serialised and self._serialised.open()
            except Exception as error:
                return found | {"problem": f"{type(error).__name__}: {error}"}
            return found

        def run(self, orders: bytes) -> bytes:
            """Pickled here and by the driver, which takes a fraction of the time that Ray would."""
            import pickle

            from episweep.common.memory import freeze_imported_objects
            from episweep.sweeps.cluster.batches import carry_out

            found = carry_out(self._model, self._serialised.graphs, *pickle.loads(orders))
            freeze_imported_objects()
            return pickle.dumps(found, pickle.HIGHEST_PROTOCOL)

        def analyse(self, pickled_sentinel: bytes, job: bytes) -> tuple[bool, bytes | None]:
            """Whether this node sees the cube, and the answer."""
            import pickle

            from episweep.tracking.cubes.remote import answer_to

            sentinel = pickle.loads(pickled_sentinel)
            is_visible = sentinel is None or sentinel.is_visible()
            return is_visible, answer_to(job) if is_visible else None

    return Worker


@cache
def installed_code() -> str:
    """The version, with a hash of its source: two checkouts can differ under one version."""
    content = hashlib.blake2b(digest_size=4)
    for package in (episweep.kernels, episweep.analysis, episweep.tracking, episweep.sweeps):
        for file in sorted(Path(package.__path__[0]).rglob("*.py"), key=Path.as_posix):
            content.update(file.read_text(encoding="utf-8").encode())
    return f"episweep {version('episweep')} with code {content.hexdigest()}"
