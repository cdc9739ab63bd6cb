"""MLflow's server with only what shows and logs runs: `mlflow server --app-name episweep`.

Its Assistant runs shell commands for any client on localhost, and its gateway, scorers and webhooks
call other hosts. What a later MLflow adds is refused too, until it is listed here.
"""

import re
from typing import Any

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


def is_allowed(path: str) -> bool:
    return bool(_ALLOWED.fullmatch(path)) and ".." not in path.split("/")


def create_app() -> Any:
    from mlflow.server.fastapi_app import app

    async def guarded(scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan" or (scope["type"] == "http" and is_allowed(scope["path"])):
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
