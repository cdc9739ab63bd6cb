"""Tells a parent run what made its cube or fit."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from episweep.tracking.mlflow.store.runs import NestedRuns


def describe_origin(runs: NestedRuns, attrs: Mapping[Any, Any], tags: Mapping[str, Any]) -> None:
    versions = json.loads(attrs["versions"])
    versions |= {"kernel": attrs["kernel_version"], "format": attrs["format_version"]}
    runs.describe(
        json.loads(attrs["parameters"]) | {"model": attrs["model"], "seed": attrs["seed"]},
        {**tags, **{f"version.{part}": version for part, version in versions.items()}},
    )
    attach_json(runs, "definition.json", json.loads(attrs["definition"]))


def attach_json(runs: NestedRuns, name: str, content: Any) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, name)
        path.write_text(json.dumps(content, indent=2, ensure_ascii=False), encoding="utf-8")
        runs.attach(path)
