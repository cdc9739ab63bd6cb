"""MLflow's server with only what shows and logs runs: `mlflow server --app-name episweep`.

Its Assistant runs shell commands for any client on localhost, and its gateway, scorers and webhooks
call other hosts. What a later MLflow adds is refused too, until it is listed here.
"""

import json
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode

from episweep.tracking.mlflow.store.views import saved_view

HOME = "EPISWEEP_UI_HOME"  # the variable that names the page for the bare address

_SUBJECTS = (
    "experiments|runs|metrics|artifacts|upload-artifact|datasets|logged-models|registered-models|"
    "model-versions|traces|get-trace-artifact|server-info|users/current"
)
_ALLOWED = re.compile(
    r"/(health|version|graphql|(model-versions/)?get-artifact|(static-files|build)/.*)?"
    rf"|/(ajax-)?api/\d\.\d/(mlflow/({_SUBJECTS})|mlflow-artifacts|experiments)(/.*)?",
    re.DOTALL,
)
_REFUSAL = b'{"error_code": "PERMISSION_DENIED", "message": "This server only keeps runs."}'
_NO_ENDPOINTS = b'{"endpoints": []}'  # the page of a run asks for them, and would show a refusal
_VIEW = "/episweep/view"  # where arrival.js asks for a saved view


def is_allowed(path: str) -> bool:
    return bool(_ALLOWED.fullmatch(path)) and ".." not in path.split("/")


def create_app() -> Any:
    from episweep.tracking.storage import dialect

    dialect.register()
    from mlflow.server.fastapi_app import app

    async def guarded(scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "http" and (scope["method"], scope["path"]) == ("GET", "/"):
            await app(_unconditional(scope), receive, _with_script(send))
        elif scope["type"] == "http" and (scope["method"], scope["path"]) == ("GET", _VIEW):
            await _answer(send, 200, await _view(app, scope, receive))
        elif scope["type"] == "lifespan" or (scope["type"] == "http" and is_allowed(scope["path"])):
            await app(scope, receive, send)
        elif scope["type"] == "http":
            asks_for_list = scope["path"].endswith("/gateway-proxy") and scope["method"] == "GET"
            asks_for_list = asks_for_list and b"endpoints" in scope["query_string"]
            status, body = (200, _NO_ENDPOINTS) if asks_for_list else (403, _REFUSAL)
            await _answer(send, status, body)
        else:
            await send({"type": "websocket.close"})

    return guarded


async def _answer(send: Any, status: int, body: bytes) -> None:
    headers = [(b"content-type", b"application/json"), (b"cache-control", b"no-store")]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


async def _view(app: Any, scope: dict[str, Any], receive: Any) -> bytes:
    """The `key` and the `state` of an experiment's view. MLflow checks the request as any other."""
    asked, parts = dict(parse_qsl(scope["query_string"].decode("latin-1"))), []

    async def collect(message: dict[str, Any]) -> None:
        parts.append(message.get("body", b""))

    path = "/api/2.0/mlflow/experiments/get"
    query = urlencode({"experiment_id": asked.get("experiment", "")}).encode()
    request = {"path": path, "raw_path": path.encode(), "query_string": query}
    await app(scope | request, receive, collect)
    try:
        tags = {t["key"]: t["value"] for t in json.loads(b"".join(parts))["experiment"]["tags"]}
    except (ValueError, KeyError):  # it was refused, or there is no such experiment
        tags = {}
    key, state = saved_view(tags, asked.get("key", ""))
    return json.dumps({"key": key, "state": state}).encode()


def _unconditional(scope: dict[str, Any]) -> dict[str, Any]:
    """Drop the cache's headers: a browser may have kept the page of another results folder."""
    headers = [pair for pair in scope["headers"] if not pair[0].startswith(b"if-")]
    return scope | {"headers": headers}


def _with_script(send: Any) -> Any:
    """The front page, made to open on the runs in their view, and not on GenAI or the Assistant."""
    home = json.dumps(os.environ.get(HOME) or "/experiments").replace("<", "\\u003c")
    script = Path(__file__).with_name("arrival.js").read_text("utf-8")
    opening = f"<head><script>{{const home = {home};\n{script}}}</script>".encode()

    async def changed(message: dict[str, Any]) -> None:
        if "headers" in message:
            stale = (b"content-length", b"cache-control")
            kept = [pair for pair in message["headers"] if pair[0].lower() not in stale]
            message = message | {"headers": [*kept, (b"cache-control", b"no-store")]}
        if "body" in message:
            message = message | {"body": message["body"].replace(b"<head>", opening, 1)}
        await send(message)

    return changed


if __name__ == "__main__":  # the command `mlflow`, which opens the store before it makes the app
    from mlflow.cli import cli

    from episweep.tracking.storage.dialect import register

    register()
    cli()
