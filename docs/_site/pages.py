"""The repository's pages as Sphinx needs them: with their links moved, and tables of contents."""

import posixpath
import re
import shutil
from pathlib import Path

# The pages outside docs/, and what stands for them in the site.
OUTSIDE = {"CONTRIBUTING.md": "contributing.md", "README.md": "index.md"}

_CODE_OR_LINK = re.compile(
    r"^ *(?P<fence>```+).*?^ *(?P=fence)$|`[^`\n]*`|(?<=\]\()(?P<path>[^\s:#)]+)(?=[#)])",
    re.M | re.S,
)
_HEADING_OR_LIST = re.compile(r"^## (?P<heading>.*)\n|(?:^- \[.*\n(?:  .*\n)*)+", re.M)
_ITEM = re.compile(r"^- \[(.*?)\]\((.*?)\):?", re.M)


def collect(root: Path, source: Path) -> dict[str, str]:
    """The text of each page by its name in the site. The files that they link go to `source`."""
    texts = {}
    for file in [*sorted(root.glob("docs/**/*.md")), *root.glob("CONTRIBUTING.md")]:
        name = _place(file.relative_to(root).as_posix())
        text = _with_links_moved(file, root, source)
        texts[name] = _with_contents(text) if file.name == "index.md" else text
    return texts


def directive(name: str, argument: str, *lines: str) -> str:
    return "\n".join(["", f"````{{{name}}} {argument}".strip(), *lines, "````", "", ""])


def _place(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return OUTSIDE.get(path, f"files/{path}")


def _with_links_moved(file: Path, root: Path, source: Path) -> str:
    """Sphinx offers a linked file that is no page for download, and reports one that is missing."""
    page = file.relative_to(root).as_posix()

    def moved(found: re.Match[str]) -> str:
        if not found["path"]:
            return found[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(page), found["path"]))
        place = _place(target)
        if (root / target).is_file() and not target.endswith(".md"):
            (source / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(root / target, source / place)
        return posixpath.relpath(place, posixpath.dirname(_place(page)) or ".")

    return _CODE_OR_LINK.sub(moved, file.read_text("utf-8"))


def _with_contents(index: str) -> str:
    """Each list of links becomes cards, and a table of contents under its heading's name.

    A link to another folder's page, or into a page, gets only its card.
    """
    options, contents = [":hidden:"], []

    def cards(found: re.Match[str]) -> str:
        if found["heading"]:
            options[1:] = [f":caption: {found['heading']}"]
            return found[0]
        own = [
            f"{title} <{target}>"
            for title, target in _ITEM.findall(found[0])
            if target.endswith(".md") and not target.startswith("../")
        ]
        if own:
            contents.append(directive("toctree", "", *options, "", *own))
        return directive("container", "cards", _ITEM.sub(r"- [\1](\2)", found[0]))

    # Under the title, since Sphinx would nest the pages in whichever section lists them.
    title, _, body = _HEADING_OR_LIST.sub(cards, index).partition("\n")
    return "\n".join([title, *contents, body])
