"""The cube or fit whose runs are logged, and how its parent run is found again."""

import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from episweep.tracking.fits.results import is_fit
from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.amending import without_edition
from episweep.tracking.mlflow.store.interface import Found


@dataclass(frozen=True)
class Source:
    identity: str
    place: str
    revisions: Callable[[], Mapping[str, str]] = dict
    """Gives the revision of each of its runs, by the run's key."""
    name: str = ""
    """The name of its parent run. By default it is the experiment's."""
    earlier: Sequence[str] = ()
    """The identities that it had before it gained an axis or a longer time."""

    @property
    def tags(self) -> dict[str, str]:
        return {
            tag.FIT if is_fit(self.place) else tag.CUBE: self.place,
            tag.HOST: socket.gethostname(),
        }

    def own_parents(self, parents: list[Found], runs: Iterable[Found]) -> list[str]:
        """Its own among the parents with its identity, oldest first.

        Cubes of one definition share their identity, as the tasks of a job array do. Their place
        tells them apart, but a cube may also have been moved, or be resumed from another host.
        A crash, or two machines, can leave duplicates.
        """
        if not parents:
            return []
        places = {p.id: p.tags.get(tag.CUBE, p.tags.get(tag.FIT, self.place)) for p in parents}
        host, own = socket.gethostname(), self.revisions()
        local = {p.id for p in parents if p.tags.get(tag.HOST, host) == host}
        held: dict[str, dict[str, str]] = {parent: {} for parent in places}
        for found in runs:
            if (parent := found.tags.get(tag.NESTED_IN)) in held:
                revision = without_edition(found.tags.get(tag.REVISION, ""))
                held[parent][found.tags.get(tag.KEY, "")] = revision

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
