"""MLflow's server with only what shows and logs runs: `mlflow server --app-name episweep`.

Its Assistant runs shell commands for any client on localhost, and its gateway, scorers and webhooks
call other hosts. What a later MLflow adds is refused too, until it is listed here.
"""

import json
import os
import re
from typing import Any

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
# What follows # never reaches a server, so only the page itself can tell that its address is bare.
# The UI adds its search to the address, and then ignores a saved view on "back" and on reloading.
_ON_ARRIVAL = """<script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = "true";
if (location.hash.length < 3) location.replace("#" + %s);
function keepView() {
  const [page, query] = location.hash.split("?"), all = new URLSearchParams(query);
  if (all.get("searchFilter") || !all.get("orderByKey")?.includes("episweep.order")) return;
  const kept = [...all].filter(([key]) => /^(viewState|compareRunsMode|workflowType)/.test(key));
  if (all.has("viewStateShareKey"))
    history.replaceState(history.state, "", `${page}?${new URLSearchParams(kept)}`);
}
keepView();
addEventListener("popstate", keepView);
</script>"""


def is_allowed(path: str) -> bool:
    return bool(_ALLOWED.fullmatch(path)) and ".." not in path.split("/")


def create_app() -> Any:
    from episweep.tracking.storage import dialect

    dialect.register()
    from mlflow.server.fastapi_app import app

    async def guarded(scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "http" and (scope["method"], scope["path"]) == ("GET", "/"):
            await app(_unconditional(scope), receive, _with_script(send))
        elif scope["type"] == "lifespan" or (scope["type"] == "http" and is_allowed(scope["path"])):
            await app(scope, receive, send)
        elif scope["type"] == "http":
            asks_for_list = scope["path"].endswith("/gateway-proxy") and scope["method"] == "GET"
            asks_for_list = asks_for_list and b"endpoints" in scope["query_string"]
            status, body = (200, _NO_ENDPOINTS) if asks_for_list else (403, _REFUSAL)
            headers = [(b"content-type", b"application/json")]
            await send({"type": "http.response.start", "status": status, "headers": headers})
            await send({"type": "http.response.body", "body": body})
        else:
            await send({"type": "websocket.close"})

    return guarded


def _unconditional(scope: dict[str, Any]) -> dict[str, Any]:
    """Drop the cache's headers: a browser may have kept the page of another results folder."""
    headers = [pair for pair in scope["headers"] if not pair[0].startswith(b"if-")]
    return scope | {"headers": headers}


def _with_script(send: Any) -> Any:
    """The front page, made to open on the runs and not on GenAI or the Assistant."""
    home = json.dumps(os.environ.get(HOME) or "/experiments").replace("<", "\\u003c")
    opening = b"<head>" + (_ON_ARRIVAL % home).encode()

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
