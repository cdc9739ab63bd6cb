"""Where a tracker is, and how to speak of it without giving its password away."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

UI_PORT = 5000
MASK = "***"

# Greedy up to the last @, since people paste passwords without escaping them.
_LOGIN = re.compile(r"://(?P<user>[^:/]*):(?P<secret>.*)@", re.DOTALL)
_TOKEN = re.compile(r"^https?://(?P<secret>[^:/]+)@", re.IGNORECASE)
_OPTION = re.compile(r"[?&;]\w*(?:password|passwd|pwd|token|secret)=(?P<secret>[^&;]*)", re.I)


def masked(uri: str) -> str:
    """The URI with *** for its secrets."""
    for pattern in (_OPTION, _LOGIN, _TOKEN):
        for match in reversed(list(pattern.finditer(uri))):
            uri = uri[: match.start("secret")] + MASK + uri[match.end("secret") :]
    return uri


@dataclass(frozen=True)
class Address:
    """A tracker: an SQLite file (`database`), or else whatever MLflow makes of `uri`."""

    uri: str = field(default="", repr=False)
    database: Path | None = None

    @classmethod
    def resolve(cls, uri: str | None, folder: str | Path) -> "Address":
        """The given URI, else MLFLOW_TRACKING_URI, else the store in a results folder."""
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI")
        if not uri:
            return cls(database=Path(folder, "mlflow.db").resolve())
        if file := re.fullmatch(r"sqlite:///([^?]+)", uri):
            return cls(database=Path(unquote(file[1])).expanduser().resolve())
        return cls(uri)

    def __str__(self) -> str:
        return str(self.database or masked(self.uri))

    @property
    def is_server(self) -> bool:
        return self.uri.lower().startswith(("http://", "https://"))

    @property
    def server(self) -> str:
        """A server's URL without the login."""
        return re.sub(r"://.*@", "://", self.uri, count=1, flags=re.DOTALL).rstrip("/")

    def environment(self) -> dict[str, str]:
        """A server's login as MLflow's own variables, where its messages do not show it."""
        if not self.is_server:
            return {}
        if login := _LOGIN.search(self.uri):
            return {
                "MLFLOW_TRACKING_USERNAME": unquote(login["user"]),
                "MLFLOW_TRACKING_PASSWORD": unquote(login["secret"]),
            }
        token = _TOKEN.search(self.uri)
        return {"MLFLOW_TRACKING_TOKEN": unquote(token["secret"])} if token else {}

    def scrub(self, text: str) -> str:
        """Someone else's message with the secrets of this address masked."""
        found = (m["secret"] for p in (_LOGIN, _TOKEN, _OPTION) for m in p.finditer(self.uri))
        secrets = {form for secret in found for form in (secret, unquote(secret))}
        # A parser that trips over an unescaped @ quotes only what follows it.
        secrets |= {secret.partition("@")[2] for secret in secrets}
        for secret in sorted(secrets - {""}, key=len, reverse=True):
            text = text.replace(secret, MASK)
        return text

    def link(self, experiment_id: str, port: int = UI_PORT) -> str | None:
        """The page of an experiment's runs: on the server, or in `episweep ui`."""
        if self.uri.startswith("databricks"):
            return None
        site = masked(self.server) if self.is_server else f"http://127.0.0.1:{port}"
        return f"{site}/#/experiments/{experiment_id}/runs?workflowType=machine_learning"
