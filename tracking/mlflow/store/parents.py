"""Which parent run is a cube's own.

Cubes of one definition share their identity, as the tasks of a job array do. Their place tells them
apart, but a cube may also have been moved, or be resumed from another host.
"""

import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from episweep.tracking.fits.fit_file import is_fit
from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.writers import Found


@dataclass(frozen=True)
class Source:
    """A cube or a fit."""

    identity: str
    place: str
    revisions: Callable[[], Mapping[str, str]] = dict
    """Those of all its runs, by their keys."""
    name: str = ""
    """Of its parent run, if not the experiment's."""
    earlier: Sequence[str] = ()
    """The identities that it had before it gained an axis or a longer time."""

    @property
    def tags(self) -> dict[str, str]:
        return {
            tag.FIT if is_fit(self.place) else tag.CUBE: self.place,
            tag.HOST: socket.gethostname(),
        }

    def own_parents(self, parents: list[Found], runs: Iterable[Found]) -> list[str]:
        """Oldest first. Several are doubles, which a crash or two machines have left."""
        places = {
            run: tags.get(tag.CUBE, tags.get(tag.FIT, self.place)) for run, _, tags, _ in parents
        }
        held: dict[str, dict[str, str | None]] = {run: {} for run in places}
        host = socket.gethostname()
        local = {run for run, _, tags, _ in parents if tags.get(tag.HOST, host) == host}
        own = self.revisions() if parents else {}
        for _, _, tags, _ in runs if parents else ():
            held.get(tags.get(tag.NESTED_IN, ""), {})[tags.get(tag.KEY, "")] = tags.get(
                tag.REVISION
            )

        def is_here(run: str) -> bool:
            """The cube has grown, or has been made anew with some of the same points."""
            keys = held[run].keys()
            is_like = keys <= own.keys() or (run in local and own.keys() <= keys)
            return places[run] == self.place and is_like

        def has_moved(run: str) -> bool:
            """Another host's disk cannot be seen, so a cube from there must be the very same."""
            is_gone = "://" not in places[run] and not Path(places[run]).exists()
            is_like = held[run].keys() <= own.keys() if run in local else held[run] == own
            return is_gone and bool(held[run]) and is_like

        return list(filter(is_here, places)) or list(filter(has_moved, places))[:1]
