"""The attributes that say what a cube holds and what made it. Flat, so netCDF takes them."""

import json
import platform
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

from episweep.tracking.cubes.layout import Identity, Layout, digest
from episweep.tracking.storage.backend import FORMAT_VERSION

_PACKAGES = ("episweep", "numpy", "numba", "scipy", "ray", "xarray", "zarr")


def attributes(
    layout: Layout, name: str, definition: Mapping[str, Any], deterministic: bool
) -> dict[str, Any]:
    identity = layout.identity.as_dict()
    decisive: list[Any] = [name, identity, sorted(sorted(axis.names) for axis in layout.axes)]
    if "record" in definition or "record_at" in definition:
        decisive += [layout.times, layout.curves]
    return {
        **identity,
        "format_version": FORMAT_VERSION if layout.groups or layout.identity.changes else 1,
        "name": name,
        "paired": int(layout.identity.paired),
        "deterministic": int(deterministic),
        "parameters": json.dumps(layout.identity.parameters),
        **({"posterior": json.dumps(identity["posterior"])} if "posterior" in identity else {}),
        "definition": json.dumps(definition),
        "versions": json.dumps(package_versions()),
        "identity": digest(*decisive),
        **({"code_hash": layout.code_hash} if layout.code_hash else {}),
        **structure(layout),
    }


def structure(layout: Layout) -> dict[str, Any]:
    """The attributes from which a stored cube's layout is read and checked."""
    outputs: dict[str, Any] = {"curves": layout.curves, "summaries": layout.summaries}
    usual = replace(layout, stored_chunks=None)
    # A cube can gain a scenario, and with it changes and their parameters.
    growing = {"changes": layout.identity.changes, "parameters": layout.identity.parameters}
    return {
        **{key: json.dumps(value) for key, value in growing.items() if layout.identity.changes},
        "axes": json.dumps({axis.dim: axis.names for axis in layout.axes}),
        "outputs": json.dumps(outputs | ({"has_groups": True} if layout.groups else {})),
        "checksum": layout.checksum,
        **({} if layout.chunks == usual.chunks else {"chunks": json.dumps(layout.chunks)}),
    }


def identity_in(attrs: Mapping[str, Any]) -> Identity:
    return Identity(
        model=attrs["model"],
        kernel_version=attrs["kernel_version"],
        seed=attrs["seed"],
        paired=bool(attrs["paired"]),
        t_max=attrs["t_max"],
        record_every=attrs["record_every"],
        parameters=json.loads(attrs["parameters"]),
        changes=json.loads(attrs.get("changes", "{}")),
        posterior=json.loads(attrs.get("posterior", "{}")),
    )


def refreshed(stored: Mapping[str, Any], current: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes after another run: its definition, and every version that has written."""
    versions = json.loads(stored["versions"])
    for package, used in json.loads(current["versions"]).items():
        earlier = versions[package].split(", ") if package in versions else []
        versions[package] = ", ".join(dict.fromkeys([*earlier, used]))
    kept = {key: value for key, value in stored.items() if key != "chunks"}
    return kept | {"definition": current["definition"], "versions": json.dumps(versions)}


def with_new_identity(stored: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """The attributes once a cube has gained an axis or a longer time, and so another identity."""
    definition = json.loads(stored["definition"])
    fresh = attributes(layout, stored["name"], definition, bool(stored["deterministic"]))
    earlier = [*json.loads(stored.get("earlier_identities", "[]")), stored["identity"]]
    kept = {"versions": stored["versions"], "earlier_identities": json.dumps(earlier)}
    return {**stored, **fresh, **kept}


@cache
def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
