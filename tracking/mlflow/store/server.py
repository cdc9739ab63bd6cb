"""MLflow's server with only what shows and logs runs: `mlflow server --app-name episweep`.

Its Assistant runs shell commands for any client on localhost, and its gateway, scorers and webhooks
call other hosts. What a later MLflow adds is refused too, until it is listed here.
"""

import re
from typing import Any

_SUBJECTS = (
    "experiments|runs|metrics|artifacts|upload-artifact|datasets|logged-models|registered-models|"
    "model-versions|traces|get-trace-artifact|server-info"
)
_ALLOWED = re.compile(
    r"/(health|version|graphql|(model-versions/)?get-artifact|(static-files|build)/.*)?"
    rf"|/(ajax-)?api/\d\.\d/(mlflow/({_SUBJECTS})|mlflow-artifacts|experiments)(/.*)?",
    re.DOTALL,
)
_REFUSAL = b'{"error_code": "PERMISSION_DENIED", "message": "This server only keeps runs."}'


def is_allowed(path: str) -> bool:
    return bool(_ALLOWED.fullmatch(path)) and ".." not in path.split("/")


def create_app() -> Any:
    from mlflow.server.fastapi_app import app

    async def guarded(scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan" or (scope["type"] == "http" and is_allowed(scope["path"])):
            await app(scope, receive, send)
        elif scope["type"] == "http":
            headers = [(b"content-type", b"application/json")]
            await send({"type": "http.response.start", "status": 403, "headers": headers})
            await send({"type": "http.response.body", "body": _REFUSAL})
        else:
            await send({"type": "websocket.close"})

    return guarded
