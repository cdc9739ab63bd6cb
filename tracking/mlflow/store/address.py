"""Where a tracker is, and how to speak of it without giving its password away."""

import os
import re
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from urllib.parse import unquote, urlsplit

from episweep.common.uris import LOGIN, TOKEN, check_database, masked, scrubbed
from episweep.errors import EpisweepError, option
from episweep.tracking import storage

UI_PORT = 5000


@dataclass(frozen=True)
class Address:
    """A tracker: an SQLite file (`database`), or else whatever MLflow makes of `uri`."""

    uri: str = field(default="", repr=False)
    database: Path | None = None
    folder: Path | None = field(default=None, compare=False)
    """The results folder on this machine."""

    @classmethod
    def resolve(cls, uri: str | None, folder: storage.Place) -> "Address":
        """The given URI, else MLFLOW_TRACKING_URI, else the store in a results folder."""
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI")
        local = Path(storage.local_folder(folder))
        if not uri:
            return cls(database=(local / "mlflow.db").resolve(), folder=local)
        if file := re.fullmatch(r"sqlite:///([^?]+)", uri):
            return cls(database=Path(unquote(file[1])).expanduser().resolve(), folder=local)
        return cls(uri, folder=local)

    @property
    def is_default(self) -> bool:
        """Whether it is the results folder's own store."""
        return bool(self.folder and self.database == (self.folder / "mlflow.db").resolve())

    def experiment_for(self, name: str, chosen: str | None) -> str:
        """The experiment of a sweep or fit of this name."""
        if not self.uri.startswith("databricks"):
            return chosen or name
        if (path := chosen or os.environ.get("MLFLOW_EXPERIMENT_NAME", "")).startswith("/"):
            return path
        raise EpisweepError(
            "Databricks needs a path for the experiment. Give one, as in "
            f"/Users/YOU/NAME, with {option('experiment')}, or set MLFLOW_EXPERIMENT_NAME."
        )

    def __str__(self) -> str:
        return str(self.database or masked(self.uri))

    @property
    def is_server(self) -> bool:
        return self.uri.lower().startswith(("http://", "https://"))

    @property
    def server(self) -> str:
        """A server's URL without the login."""
        return re.sub(r"://.*@", "://", self.uri, count=1, flags=re.DOTALL).rstrip("/")

    @property
    def is_database_server(self) -> bool:
        return self.uri.startswith(("sqlite", "postgres", "mysql", "mssql"))

    def check(self) -> None:
        """Refuse a URI that cannot work, without connecting."""
        if self.is_database_server:
            check_database(self.uri, option("tracking_uri"))
        elif not (self.database or self.uri.startswith("databricks") or self._names_a_host()):
            raise EpisweepError(
                f"The tracking URI {str(self)!r} names neither a server nor a database. Write it "
                "as http://HOST:PORT, postgresql://USER@HOST/DATABASE or sqlite:///FILE."
            )

    def _names_a_host(self) -> bool:
        try:
            parts = urlsplit(self.server)
            if not self.is_server:  # MLflow's plug-ins bring schemes of their own
                return bool(entry_points(group="mlflow.tracking_store", name=parts.scheme))
            return bool(parts.hostname) and parts.port != 0 and " " not in parts.netloc
        except ValueError:
            return False

    def environment(self) -> dict[str, str]:
        """A server's login as MLflow's own variables, where its messages do not show it."""
        if not self.is_server:
            return {}
        if login := LOGIN.search(self.uri):
            return {
                "MLFLOW_TRACKING_USERNAME": unquote(login["user"]),
                "MLFLOW_TRACKING_PASSWORD": unquote(login["secret"]),
            }
        token = TOKEN.search(self.uri)
        return {"MLFLOW_TRACKING_TOKEN": unquote(token["secret"])} if token else {}

    def scrub(self, text: str) -> str:
        """Someone else's message with the secrets of this address masked."""
        return scrubbed(text, self.uri)

    def link(self, experiment_id: str, view: str = "", port: int = UI_PORT) -> str | None:
        """The page of an experiment's runs: on the server, or in `episweep ui`."""
        if self.uri.startswith("databricks"):
            return None
        site = masked(self.server) if self.is_server else f"http://127.0.0.1:{port}"
        return f"{site}/{self.page(experiment_id, view)}"

    @staticmethod
    def page(experiment_id: str, view: str = "") -> str:
        """That link from within the UI, which holds at any address."""
        # In any order but the default one, MLflow lists nested runs instead of folding them away.
        view = view or "orderByKey=tags.%60mlflow.runName%60&orderByAsc=true"
        return f"#/experiments/{experiment_id}/runs?{view}&workflowType=machine_learning"
