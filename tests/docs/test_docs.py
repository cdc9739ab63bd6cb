"""Runs every example in the docs, page by page, each page in an empty folder."""

import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from episweep.kernels.registry import model_names
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from tests.docs.blocks import KINDS, PRINTING, blocks_of, is_excerpt
from tests.docs.tables import MARKED, PAGES, ROOT, with_tables
from tests.namespaces import need
from tests.shared_data import DATA, needs_data

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks_on(page):
    return blocks_of(page.read_text("utf-8"))


def pages_with_examples():
    for page in PAGES:
        kinds = {block.kind for block in blocks_on(page)}
        if kinds & {*PRINTING, "toml"} and page.name != "gallery.md":  # which `make site` runs
            mark = pytest.mark.trial if "sh trial" in kinds else pytest.mark.system
            yield pytest.param(page, id=page.stem, marks=mark)


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_the_examples_run_and_print_what_is_shown(page, cli, shared_ray, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")  # a table is split to fit the terminal
    names, printed = {}, ""
    for block in blocks_on(page):
        if block.kind == "file":
            Path(block.file).write_text(block.code, "utf-8")
        elif block.kind == "python":
            exec(compile(block.code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif block.kind in ("sh", "sh trial"):
            printed = "".join(run_command(cli, *each) for each in block.commands())
        elif block.kind == "text":
            assert is_excerpt(block.code, printed), f"Shown:\n{block.code}\nPrinted:\n{printed}"
        elif block.kind == "toml":
            Path("unnamed.toml").write_text(block.code, "utf-8")
            plan_sweep(load_sweep("unnamed.toml"))


def run_command(cli, words, comment):
    assert words[0] == "episweep"
    answer = cli(*(ROOT / word if word.startswith("examples/") else word for word in words[1:]))
    assert answer.code == 0, f"{words}\n{answer.err}"
    if re.fullmatch(r"results/\S+", comment):
        assert Path(comment).exists(), f"{words} did not write {comment}"
    return answer.out


def untested(text):
    """The blocks that show something which no run would compare."""
    blocks = blocks_of(text)
    for index, block in enumerate(blocks):
        section = {each.kind for each in blocks[:index] if each.section == block.section}
        if block.kind not in KINDS:
            yield f"{block.kind!r} is no kind of block; see tests/docs/blocks.py"
        elif block.kind == "text" and not (index and blocks[index - 1].kind in PRINTING):
            yield "an output must come right after the block that prints it"
        elif block.kind == "text diagram" and section & {*PRINTING, "console"}:
            yield "a diagram after a command would pass for its output"
        elif block.kind == "python" and re.search(r"print\(.*  # |  # [-(\[]*\d", block.code):
            yield "a result belongs in an assert or a text block, not in a comment"


@each_page
def test_no_block_escapes_the_tests(page):
    assert list(untested(page.read_text("utf-8"))) == []


@pytest.mark.parametrize(
    ("blocks", "fault"),
    [
        (["sh\nepisweep status", "\n7 done"], "no kind"),
        (["text\n7 done"], "right after"),
        (["sh\nepisweep status", "console\nepisweep ui", "text\n7 done"], "right after"),
        (["console\nepisweep ui", "text diagram\n7 done"], "pass for its output"),
        (["python\nmu.item()  # 2.19"], "not in a comment"),
    ],
)
def test_a_block_that_would_escape_is_noticed(blocks, fault):
    [found] = untested("".join(f"```{block}\n```\n" for block in blocks))
    assert fault in found


def test_only_whole_lines_in_their_order_are_an_excerpt():
    printed = "Title\n  T    mu\n─────────\n0.2  2.21\n0.5  1.66\n0.8  1.02\n"
    for shown in (printed, "T mu\n0.2 2.21", "Title\n...\n0.8 1.02"):
        assert is_excerpt(shown, printed)
    for shown in ("", "...", "0.2 2.2", "2 2.21", "0.5 1.66\n0.2 2.21", "0.2 2.21\n0.8 1.02"):
        assert not is_excerpt(shown, printed)


def test_commands_that_are_not_run_have_real_flags_and_files(cli):
    blocks = [block for page in PAGES for block in blocks_on(page)]
    commands = [
        words
        for block in blocks
        if block.kind in ("console", "sh trial")
        for words, _ in block.commands()
    ]
    ours = [words[1:] for words in commands if words[0] == "episweep"]
    files = {w for words in commands for w in words if re.match(r"(tests|infra|examples)/\w", w)}
    assert ours and files
    assert [words for words in ours if cli(*words, "--help").code] == []
    assert cli("run", "--no-such-flag", "--help").code == 2
    assert [file for file in files if not (ROOT / file).exists()] == []


@pytest.mark.cluster
def test_the_notebook_runs_in_jupyter(tmp_path):
    need(find_spec("nbclient"), "needs nbclient and ipykernel")
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/first_sweep.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    assert any("image/png" in each.get("data", ()) for each in outputs)
    assert "major_peak: -0.1" in outputs[-1]["text"]


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(file, marks=needs_data if 'path = "' in file.read_text("utf-8") else ())
        for file in sorted((ROOT / "examples").glob("*.toml"))
    ],
    ids=lambda file: file.stem,
)
def test_every_example_file_is_understood(example, cli):
    """`submit --dry-run` checks a sweep or a fit, and reads its case files, without running it."""
    shutil.copytree(example.parent, ".", dirs_exist_ok=True)
    for name in re.findall(r'^path = "(.*?)"', example.read_text("utf-8"), re.M):
        shutil.copyfile(DATA / name, name)
    assert cli("submit", example.name, "--dry-run", "--json").json["files"]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@each_page
def test_tables_links_and_make_targets_are_current(page):
    text = page.read_text("utf-8")
    assert with_tables(text) == text, "run `make docs`"
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), f"{target.name} has no #{anchor}"
    for target in re.findall(r"(?:^|`)make ([\w-]+)", text, re.M):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


def test_every_model_has_its_table():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    documented = {found[2] for found in MARKED.finditer(text)}
    assert documented >= set(model_names()) - {"ising-airborne"}  # which shares ising-contact's


def listed_from(index):
    """The pages that an index lists, and those that the indexes among them list."""
    for link in re.findall(r"^- \[.*?\]\((.*?\.md)\)", index.read_text("utf-8"), re.M):
        page = (index.parent / link).resolve()
        yield page
        if page.name == "index.md":
            yield from listed_from(page)


def test_the_index_leads_to_every_page():
    index = ROOT / "docs/index.md"
    assert set(PAGES) - set(listed_from(index)) == {ROOT / "README.md", index}


def test_the_files_and_names_in_the_architecture_exist():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = re.findall(
        r"`((?:analysis|sweeps|tracking|kernels|episweep|tests|docs)/[\w/.]*)`", text
    )
    assert len(paths) > 30 and [path for path in paths if not (ROOT / path).exists()] == []
    placed = re.findall(r"`(\w+)` (?:in |\()`([\w/]+\.py)`", text)
    assert len(placed) > 5
    assert [pair for pair in placed if pair[0] not in (ROOT / pair[1]).read_text("utf-8")] == []
