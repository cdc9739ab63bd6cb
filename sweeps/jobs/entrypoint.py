"""What a job runs on the head: it keeps its bundle, and becomes the command that it asks for.

Ray deletes a job's working directory with the job. The head therefore runs a copy in its own home
folder, from which the job can also be resumed.
"""

import json
import os
import shutil
import sys
from pathlib import Path

MANIFEST = "job.json"


def _run(key: str) -> None:
    kept = Path.home() / ".episweep" / "jobs" / key
    if Path(MANIFEST).exists() and not kept.exists():
        kept.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # URIs may hold passwords
        shutil.copytree(Path.cwd(), kept)
    if not kept.exists():
        sys.exit(f"Error: the head has no copy of this job's files in {kept}. Submit it again.")
    manifest = json.loads((kept / MANIFEST).read_text())
    stored = manifest.get("stored")  # a fit that was not sent
    arguments = [manifest["command"], _from_home(stored or str(kept / manifest["definition"]))]
    for option, value in manifest["options"].items():
        value = _from_home(value) if option == "out" or option.endswith("uri") else value
        arguments.append(f"--{option}" if value is True else f"--{option}={value}")
    (kept / manifest["cwd"]).mkdir(parents=True, exist_ok=True)
    os.chdir(kept / manifest["cwd"])
    os.execv(sys.executable, [sys.executable, "-P", "-m", "episweep", *arguments])


def _from_home(place: str) -> str:
    scheme = "sqlite:///" if place.startswith("sqlite:///") else ""
    path = place.removeprefix(scheme)
    is_local = "://" not in path and path != "databricks"
    return f"{scheme}{Path.home() / Path(path).expanduser()}" if is_local else place


if __name__ == "__main__":
    _run(sys.argv[1])
