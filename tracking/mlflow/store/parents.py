"""Which parent run is a cube's own.

Cubes of one definition share their identity, as the tasks of a job array do. Their place tells them
apart, but a cube may also have been moved, or be resumed from another host.
"""

import socket
from collections.abc import Callable, Iterable, Mapping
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
        host = socket.gethostname()
        local = {run for run, _, tags, _ in parents if tags.get(tag.HOST, host) == host}
        here = [run for run, place in places.items() if place == self.place]
        if len(local.intersection(here)) == len(parents):
            return here
        revisions, used, foreign, outdated = self.revisions(), set(), set(), set()
        for _, _, tags, _ in runs:
            used.add(parent := tags.get(tag.NESTED_IN))
            if (key := tags.get(tag.KEY, "")) not in revisions:
                foreign.add(parent)
            elif revisions[key] != tags.get(tag.REVISION):
                outdated.add(parent)

        def has_moved(run: str) -> bool:
            is_gone = run in local and "://" not in places[run] and not Path(places[run]).exists()
            return run in used - foreign and (is_gone or run not in outdated)

        here = [run for run in here if run in local or run not in foreign]
        return here or list(filter(has_moved, places))[:1]
