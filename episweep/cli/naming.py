"""Default names of figures, reports and exports, which differ wherever their contents do."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.fits.results import SUFFIX, is_fit, read_result

_UNSAFE = re.compile(r"[^\w.,=+\-]")
_LONGEST = 240  # bytes of a file's name, without its ending; the usual limit is 255 with it


def named(stem: str, choices: Iterable[str], ending: str) -> str:
    """Such as flu-curves-group=old.png, where each choice is NAME=VALUE."""
    choices = [re.sub(r"\s*=\s*", "=", each.strip(), count=1) for each in choices]
    name = "-".join([stem, *(_UNSAFE.sub("_", each) for each in choices)])
    if choices and (any(map(_UNSAFE.search, choices)) or len(name.encode()) > _LONGEST):
        mark = hashlib.sha256(repr((stem, choices)).encode()).hexdigest()[:8]
        name = f"{name.encode()[: _LONGEST - 9].decode(errors='ignore')}-{mark}"
    return name + ending


def choice(option: str, values: Sequence[object] | None) -> list[str]:
    """An option that was given, as a part of a name."""
    texts = [str(value).removesuffix(".0") for value in values or () if value is not None]
    return [f"{option}={','.join(texts)}"] if texts else []


def beside(source: str, name: str) -> Path:
    """In the source's folder, or for a remote source in results/."""
    return (Path("results") if storage.is_remote(source) else Path(source).parent) / name


def stem_of(source: str, name: str) -> str:
    """The result's own name. A copy beside its original goes by the name of its file."""
    path, ending = Path(source), SUFFIX if is_fit(source) else ".zarr"
    stem = path.name.removesuffix(ending)
    if stem == name or storage.is_remote(source):
        return name
    others = (str(each) for each in path.parent.glob(f"*{ending}") if each.name != path.name)
    return stem if name in map(_name_of, others) else name


def report_stem(source: str, name: str) -> str:
    """A fit and its cube have one name, which the fit's report keeps."""
    stem, place = stem_of(source, name), storage.normalised(source)
    has_fit = not is_fit(source) and storage.read_bytes(place.removesuffix(".zarr") + SUFFIX)
    return f"{stem}.zarr" if has_fit else stem


def _name_of(path: str) -> str | None:
    try:
        attrs = read_result(path).attrs if is_fit(path) else storage.stored_attributes(path)
    except EpisweepError:
        return None
    return (attrs or {}).get("name")
