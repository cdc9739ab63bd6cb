"""The fenced blocks of the manual, and the comparison of a shown output with a real one.

The words after a block's opening fence say how it is tested:

- `sh`: episweep's commands, which `make test-system` runs.
- `sh trial`: commands that take minutes. `make trials` runs their whole page.
- `console`: commands that need a cluster, a screen or an install. Only their spelling is checked.
- `python` is run, and `toml` is planned as a sweep.
- `text`: what the block before it printed. It may be an excerpt, and a line `...` marks a gap.
- `text diagram`: a drawing or a formula. It cannot follow a command in the same section.

A block whose first line is `# NAME.SUFFIX` is saved as that file instead.
"""

import re
import shlex
from dataclasses import dataclass

KINDS = {"sh", "sh trial", "console", "python", "toml", "text", "text diagram", "file"}
PRINTING = {"sh", "sh trial", "python"}

_FENCED_OR_HEADING = re.compile(r"^ *(```+|~~~+)([^\n]*)\n(.*?)^ *\1$|^#+ ", re.S | re.M)
_FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")


@dataclass(frozen=True)
class Block:
    kind: str
    code: str
    section: int
    file: str | None

    def commands(self):
        """The words of each command, and its comment."""
        for line in self.code.replace("\\\n", " ").splitlines():
            if words := shlex.split(line, comments=True):
                yield words, line.partition(" # ")[2].strip()


def blocks_of(text):
    blocks, section = [], 0
    for fence, kind, code in _FENCED_OR_HEADING.findall(text):
        if not fence:
            section += 1
        elif named := _FILE_NAME.match(code):
            blocks.append(Block("file", code, section, named[1]))
        else:
            blocks.append(Block(kind.strip(), code, section, None))
    return blocks


def is_excerpt(shown, printed):
    """Whether the shown lines were printed whole, in this order, with gaps only at `...`."""
    lines = _lines(shown)
    pattern = "".join("(?:.*\n)*" if line == "...\n" else re.escape(line) for line in lines)
    return bool(set(lines) - {"...\n"} and re.search("^" + pattern, "".join(_lines(printed)), re.M))


def _lines(text):
    """Without what is only layout: padding, empty lines, and the rules of tables."""
    return [" ".join(line.split()) + "\n" for line in text.splitlines() if line.strip("─ ")]
