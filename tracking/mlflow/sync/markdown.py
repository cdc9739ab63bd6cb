"""Markdown for MLflow's descriptions, in which a user's text stays text."""

import html
import re
from collections.abc import Iterable


def escaped(text: str) -> str:
    # MLflow's Markdown shows the backslash of \#, and takes :name: for an emoji.
    plain = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\`*_\[\]!~|]", r"\\\g<0>", re.sub(r"#|:(?=\S)", _entity, plain))


def bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {escaped(line)}" for line in lines)


def paragraphs(*texts: str) -> str:
    return "\n\n".join(filter(None, texts))


def _entity(sign: re.Match[str]) -> str:
    return f"&#{ord(sign[0])};"
