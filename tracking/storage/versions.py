"""A bucket with versioning keeps what is deleted or replaced, hidden and paid for.

That is wanted for results, whose versions stay. Those of episweep's own scratch files are purged.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from episweep.errors import warn
from episweep.tracking.storage import requests
from episweep.tracking.storage.backend import CHECKPOINT, DRAFT, INCOMING, LONGER, StorageFault

_deleting_singly: set[str] = set()  # the buckets that have refused to delete many objects at once


def version_in(answer: dict[str, Any]) -> str | None:
    """That of an object just written, if the bucket keeps versions."""
    return None if answer.get("VersionId") == "null" else answer.get("VersionId")


async def delete_all(objects: Mapping[str, str | None]) -> None:
    """Objects of one bucket that were written once, each with its version, in one request if the
    server takes that. Some refuse the checksum that botocore gives it."""
    if not objects:
        return
    bucket = requests.split(next(iter(objects)))[0]
    if bucket not in _deleting_singly:
        entries = [
            {"Key": requests.split(url)[1], **({"VersionId": version} if version else {})}
            for url, version in objects.items()
        ]
        with suppress(Exception):
            order = {"Objects": entries, "Quiet": True}
            if not (await requests.send("delete_objects", bucket, Delete=order)).get("Errors"):
                return
    await requests.for_each(lambda url: _delete(url, objects[url]), objects)
    _deleting_singly.add(bucket)


async def _delete(url: str, version: str | None) -> None:
    """For good if the keys may, and else as far as they may."""
    if version:
        with suppress(OSError):
            await requests.send("delete_object", url, VersionId=version)
            return
    await requests.send("delete_object", url)


def purge_scratch(path: str) -> None:
    """Delete the hidden versions of all that was written beside the cube or result at this path."""
    places = [f"{path}{end}/" for end in (INCOMING, DRAFT, LONGER, LONGER + DRAFT)]
    places += [f"{stem}.nc{CHECKPOINT}" for stem in (path, f"{path.removesuffix('.zarr')}.fit")]
    try:
        for place in (*places, f"{path}.lock"):
            requests.wait(_purge(place))
    except StorageFault:
        warn(
            f"The bucket of {path} keeps versions, and those of temporary files could not be "
            "deleted. Add a lifecycle rule that expires noncurrent versions, or grant "
            "s3:ListBucketVersions and s3:DeleteObjectVersion."
        )


async def _purge(place: str) -> None:
    """A place is one object, or a folder if it ends in a slash."""
    bucket, key = requests.split(place)

    async def remove(entry: dict[str, Any]) -> None:
        with suppress(requests.Absent):
            url = f"s3://{bucket}/{entry['Key']}"
            await requests.request("delete_object", url, VersionId=entry["VersionId"])

    versions, markers, after = [], [], dict[str, str]()
    while True:
        page = await requests.request("list_object_versions", place, **after)
        versions += [entry for entry in page.get("Versions", []) if not entry["IsLatest"]]
        markers += page.get("DeleteMarkers", [])
        if not page.get("IsTruncated"):
            break
        after = {name: page[f"Next{name}"] for name in ("KeyMarker", "VersionIdMarker")}
    # Markers last: without its marker, a deleted object would be back.
    for entries in (versions, markers):
        await requests.for_each(remove, [e for e in entries if key[-1] == "/" or e["Key"] == key])
