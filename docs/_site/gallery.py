"""Runs the examples of docs/gallery.md, and puts what each has made beneath its code.

Each section is a question with one block of `python` or `sh`. That runs in an empty folder, and
must leave a picture: an open figure, or a PNG file. What it prints is shown, and an HTML file that
it writes is linked.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from docs._site.pages import directive

PAGE = "gallery.md"
DRAWN = "drawn"

_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n", re.M | re.S)


class ExampleFailed(Exception):
    pass


def draw(text: str, source: Path) -> str:
    introduction, *sections = re.split(r"^(?=## )", text, flags=re.M)
    cards = []
    for number, section in enumerate(sections):
        question = section.partition("\n")[0].removeprefix("## ")
        anchor = re.sub(r"[^\w -]", "", question.lower()).replace(" ", "-")
        try:
            [block] = _BLOCK.finditer(section)
            printed, picture, reports = _run(*block.groups(), source / DRAWN, anchor)
        except Exception as fault:
            raise ExampleFailed(f'The example "{question}" of docs/{PAGE} failed.') from fault
        image = f"![{question}]({DRAWN}/{picture})"
        shown = [f"```text\n{printed}```"] if printed else []
        shown += [
            image,
            *(f'<a class="report" href="{each}">Open the report</a>' for each in reports),
        ]
        sections[number] = section.replace(block[0], "\n\n".join([block[0], *shown]) + "\n")
        cards.append(f"- [![]({DRAWN}/{picture}) {question}](#{anchor})")
    return introduction + directive("container", "cards gallery", *cards) + "".join(sections)


def _run(language: str, code: str, drawn: Path, name: str) -> tuple[str, str, list[str]]:
    """What a Python example printed, and the names in `drawn` of the picture and the reports."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    plt.close("all")
    drawn.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(compile(code, name, "exec"), {})
            else:
                _run_commands(code)
        if plt.get_fignums():
            plt.savefig("figure.png", dpi=150, bbox_inches="tight")
            plt.close("all")
        pictures, reports = list(Path().rglob("*.png")), list(Path().rglob("*.html"))
        if len(pictures) != 1:
            raise ValueError(f"It must draw one picture, but drew {len(pictures)}.")
        shutil.copyfile(pictures[0], drawn / f"{name}.png")
        for report in reports:
            shutil.copyfile(report, drawn / f"report-{report.name}")
    text = printed.getvalue() if language == "python" else ""
    return text, f"{name}.png", [f"report-{each.name}" for each in reports]


def _run_commands(code: str) -> None:
    """In this process, so that they share its imports and its Ray."""
    from episweep.cli import main

    for line in code.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program != "episweep":
            raise ValueError(f"Only episweep's commands can run here: {line}")
        try:
            main(arguments)
        except SystemExit as ending:
            if ending.code:
                raise ValueError(f"Exit code {ending.code} from: {line}") from None
