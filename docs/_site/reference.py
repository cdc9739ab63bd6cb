"""A page for each public name and each command, from its docstring or its help.

The pages of docs/reference/ list them, as "- `episweep.run`" or "- `episweep run`". In the site
each such list becomes a table of summaries, which leads to those pages.
"""

import inspect
import pkgutil
import re
from functools import cache
from typing import Any

import typer

import episweep
from docs._site.pages import directive

LISTED = re.compile(r"^- `(episweep[. ][\w.]+)`\n", re.M)
_LIST = re.compile(f"(?:{LISTED.pattern})+", re.M)
_MOST_GUIDES = 6


def expand(texts: dict[str, str]) -> dict[str, str]:
    """The pages that list names, with their tables, and the page of each name."""
    made = {}
    for page, text in texts.items():
        if page.startswith("reference/") and (names := LISTED.findall(text)):
            entries = [f"{_last_word(name)} <{_page_of(name)}>" for name in names]
            title, _, rest = _LIST.sub(_table, text).partition("\n")
            made[page] = title + directive("toctree", "", ":hidden:", "", *entries) + rest
            for name in names:
                body = _command(name) if " " in name else _python(name)
                made[f"reference/{_page_of(name)}"] = f"# {name}\n\n{body}{_guides(name, texts)}"
    return made


@cache
def commands() -> dict[str, Any]:
    from episweep.cli import app

    return typer.main.get_command(app).commands


def link_names(app: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Makes "As in `run`" in a docstring a link, unless the word is its own name or argument."""
    arguments = () if what == "exception" else inspect.signature(thing).parameters
    own = {_last_word(name), *arguments}
    public = {each: f"episweep.{each}" for each in episweep.__all__}
    if name.startswith("episweep.plots."):
        public |= {each: f"episweep.plots.{each}" for each in episweep.plots.__all__}
    public = {word: target for word, target in public.items() if word not in own}
    public |= {f"episweep.{each}": f"episweep.{each}" for each in episweep.__all__}

    def linked(found: re.Match[str]) -> str:
        return f":py:obj:`{found[1]} <{public[found[1]]}>`" if found[1] in public else found[0]

    lines[:] = [re.sub(r"(?<![:`])`([\w.]+)`", linked, line) for line in lines]


def _table(found: re.Match[str]) -> str:
    rows = [
        f"| [`{_last_word(name)}`]({_page_of(name)}) | {_summary(name)} |"
        for name in LISTED.findall(found[0])
    ]
    return directive("container", "names", "| Name | Summary |", "| --- | --- |", *rows)


def _last_word(name: str) -> str:
    return re.split(r"[. ]", name)[-1]


def _page_of(name: str) -> str:
    if " " in name:
        return f"commands/{_last_word(name)}.md"
    # Some file systems could not tell `Fit` from `fit`.
    folder = "classes" if inspect.isclass(pkgutil.resolve_name(name)) else "functions"
    return f"{folder}/{name}.md"


def _python(name: str) -> str:
    thing = pkgutil.resolve_name(name)
    text = inspect.getdoc(thing)
    if not inspect.isclass(thing):
        lines = [f".. autofunction:: {name}"]
    elif issubclass(thing, Exception):
        lines = [f".. autoexception:: {name}"]
    else:
        # A class that explains no parameters is not for users to construct, and a method that
        # explains no result is not for them to call.
        signature = "" if "Parameters\n---" in text else "()"
        lines = [f".. autoclass:: {name}{signature}"]
        functions = inspect.getmembers(thing, inspect.isfunction)
        if methods := [each for each, method in functions if "Returns\n" in (method.__doc__ or "")]:
            lines.append(f"   :members: {', '.join(methods)}")
    return directive("eval-rst", "", *lines)


def _command(name: str) -> str:
    command = commands()[_last_word(name)]
    context = typer.Context(command)
    entries: dict[str, dict[str, str]] = {"argument": {}, "option": {}}
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            spelling, meaning = record
            spelling = re.sub(r" <(str|path)>$", "", spelling)
            entries[parameter.param_type_name][spelling] = meaning or "[optional]"

    usage = " ".join([name, *entries["argument"], "[OPTIONS]"])
    parts = [_escaped(inspect.cleandoc(command.help)), f"```text\n{usage}\n```"]
    for kind, meanings in entries.items():
        if terms := [f"`{term}`\n: {_escaped(meaning)}" for term, meaning in meanings.items()]:
            parts += [f"## {kind.title()}s", *terms]
    if command.name in episweep.__all__:
        parts.insert(2, f"In Python it is {{py:func}}`episweep.{command.name}`.")
    return "\n\n".join(parts) + "\n"


def _summary(name: str) -> str:
    text = commands()[_last_word(name)].help if " " in name else pkgutil.resolve_name(name).__doc__
    return _escaped(" ".join(text.split("\n\n")[0].split())).replace("|", r"\|")


def _escaped(text: str) -> str:
    """Help is plain text, apart from its `code`."""
    return re.sub(r"(`.*?`)|[\\*_<\[\]]", lambda found: found[1] or f"\\{found[0]}", text)


def _guides(name: str, texts: dict[str, str]) -> str:
    """Links to the pages that use a name most."""
    use = re.compile(re.escape(name) + r"(?![\w.])")
    counts = {
        page: count
        for page, text in texts.items()
        if not page.startswith(("reference/", "upgrading")) and (count := len(use.findall(text)))
    }
    most = sorted(counts, key=counts.get, reverse=True)[:_MOST_GUIDES]
    links = ", ".join(f"[](/{page})" for page in most)
    return directive("seealso", "", links) if links else ""
