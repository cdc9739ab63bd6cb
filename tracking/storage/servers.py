"""Which S3 server this process asks, and the client that asks it."""

import json
import os
import re
from functools import cache
from typing import Any, NamedTuple

import fsspec
from botocore.config import Config
from botocore.session import Session

_CONFIG = {"retries": {"total_max_attempts": 1}, "connect_timeout": 5, "read_timeout": 15}
# Since 1.36, botocore adds CRC32 checksums to every request, which many servers refuse.
_CHECKSUMS = ("request_checksum_calculation", "response_checksum_validation")


class Server(NamedTuple):
    endpoint: str | None
    """None for Amazon."""
    region: str | None
    has_keys: bool


_drivers: Server | None = None  # on a node whose own settings say less


def described() -> str:
    """This process's server, without any secret."""
    return json.dumps(_without_login(_own(_settings())))


def follow(description: str) -> bool:
    """Ask the driver's server from now on, unless this node names another.

    A node without keys does not, since it would ask a cloud's metadata service for them.
    """
    global _drivers
    own, wanted = _own(_settings()), Server(*json.loads(description))
    if _without_login(own).endpoint == wanted.endpoint:
        can_follow = own.has_keys or not (wanted.endpoint and wanted.has_keys)
    else:
        can_follow = not own.endpoint and own.has_keys
    server = Server(own.endpoint or wanted.endpoint, wanted.region or own.region, own.has_keys)
    _drivers = server if can_follow and server != own else None
    return can_follow


def client() -> Any:
    """fsspec's own cache would go on asking the first server after the environment has changed."""
    settings = _settings()
    return _client(settings, _drivers or _own(settings), os.getpid())


def _settings() -> str:
    """A text that changes whenever this process's settings do."""
    variables = [(name, os.environ.get(name)) for name in os.environ if name.startswith("AWS_")]
    return repr([variables, _configured()])


def _configured() -> dict[str, Any]:
    return fsspec.config.conf.get("s3", {})


@cache
def _own(_: str) -> Server:
    given, variable = _configured(), os.environ.get
    given = given.get("config_kwargs", {}) | given.get("client_kwargs", {}) | given
    session = Session(profile=given.get("profile"))
    profile = session.get_scoped_config()
    service = session.full_config.get("services", {}).get(profile.get("services"), {}).get("s3", {})
    endpoints = [variable("AWS_ENDPOINT_URL_S3"), variable("AWS_ENDPOINT_URL")]
    endpoints += [service.get("endpoint_url"), profile.get("endpoint_url")]
    if session.get_config_variable("ignore_configured_endpoint_urls"):
        endpoints = []
    endpoint = next(filter(None, [given.get("endpoint_url"), *endpoints]), None)
    # botocore itself does not read AWS_REGION.
    regions = (
        given.get("region_name"),
        session.get_config_variable("region"),
        variable("AWS_REGION"),
    )
    keys = (
        variable("AWS_ACCESS_KEY_ID"),
        given.get("key"),
        (given | profile).get("aws_access_key_id"),
    )
    return Server(endpoint and endpoint.rstrip("/"), next(filter(None, regions), None), any(keys))


@cache
def _client(_: str, server: Server, process: int) -> Any:
    given = _configured()
    profile = Session(profile=given.get("profile")).get_scoped_config()
    checksums = {
        name: "when_required"
        for name in _CHECKSUMS
        if name in Config.OPTION_DEFAULTS
        and not (name in profile or f"AWS_{name.upper()}" in os.environ)
    }
    place = {"endpoint_url": server.endpoint, "region_name": server.region}
    system = fsspec.filesystem(
        "s3",
        skip_instance_cache=True,
        endpoint_url=None,
        client_kwargs=given.get("client_kwargs", {}) | place,
        config_kwargs=_CONFIG | checksums | given.get("config_kwargs", {}),
    )
    system.retries = 1
    return system


def _without_login(server: Server) -> Server:
    return server._replace(endpoint=server.endpoint and re.sub("://.*@", "://", server.endpoint))
