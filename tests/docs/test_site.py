"""The site's build, tried on a small manual. `make site` builds the real one."""

import functools
import re
import subprocess
import sys
import threading
import tomllib
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec

import pytest

import episweep
from docs._site import gallery, pages, reference
from docs._site.build import build
from tests.browsers import DESKTOP, PHONE, launched
from tests.docs.tables import ROOT
from tests.namespaces import need

EXAMPLE = """# Gallery

## What is the peak?

```python
import matplotlib.pyplot as plt

plt.plot([0, 3, 1])
print("peak of", 1 + 2)
```
"""
BARE = {
    "docs/index.md": "# Home\n\n- [Guide](guide.md): How.\n",
    "docs/guide.md": "# Guide\n\n## Lockdowns\n\nSee [above](#lockdowns).\n",
}
MANUAL = {
    "docs/index.md": (
        "# Home\n\n- [Guide](guide.md): How.\n- [Gallery](gallery.md): What.\n"
        "- [Names](reference/names.md): Which.\n- [Contributing](../CONTRIBUTING.md): Who.\n"
    ),
    "docs/guide.md": (
        "# Guide\n\n## Lockdowns\n\nQuarantine, as in [this file](../examples/a.toml).\n\n"
        "```sh trial\nepisweep plot results/a.zarr\n```\n\n```text diagram\nS → I\n```\n"
    ),
    "docs/gallery.md": EXAMPLE,
    "docs/reference/names.md": "# Names\n\n- `episweep.open_cube`\n- `episweep plot`\n",
    "CONTRIBUTING.md": "# Contributing\n\nRead [this](docs/guide.md#lockdowns).\n",
    "examples/a.toml": "seed = 1\n",
}


def written(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, "utf-8")
    return root


def built(root, files):
    need(find_spec("pydata_sphinx_theme"), "needs the extra `site`")
    return build(written(root, files), root / "build")


def test_the_reference_lists_every_public_name_and_command_once():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    public = [f"episweep.{name}" for name in episweep.__all__ if name != "plots"]
    public += [f"episweep.plots.{name}" for name in episweep.plots.__all__]
    public += [f"episweep {name}" for name in reference.commands()]
    assert sorted(reference.LISTED.findall(text)) == sorted(public)


def test_a_command_has_every_flag_on_its_page():
    for name, command in reference.commands().items():
        made = reference.expand({"reference/a.md": f"# A\n\n- `episweep {name}`\n"})
        page = made[f"reference/commands/{name}.md"]
        flags = {flag for each in command.params for flag in each.opts if flag.startswith("--")}
        assert flags == set(re.findall(r"^`(--[\w-]+)", page, re.M))


def test_links_follow_their_files_into_the_site_and_code_stays(tmp_path):
    code = (
        "`[a](../../b.md)`\n\n```python\nrates[0](../../c)\n```\n[web](https://example.org/a.md)\n"
    )
    links = (
        "[a](../../examples/a.toml) [b](../../CONTRIBUTING.md#tests) [c](../../README.md) [d](#d)"
    )
    root = written(tmp_path, {"docs/guides/a.md": code + links, "examples/a.toml": "seed = 1"})
    moved = "[a](../files/examples/a.toml) [b](../contributing.md#tests) [c](../index.md) [d](#d)"
    assert pages.collect(root, root / "out") == {"guides/a.md": code + moved}
    assert (root / "out/files/examples/a.toml").read_text() == "seed = 1"


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("block", "cause"),
    [
        ("python\nimport episweep\nepisweep.waves([0, 5, 0], share=2)", "share is 2"),
        ("python\nprint('no figure')", "drew 0"),
        ("sh\nepisweep plot missing.zarr", "Exit code 2"),
        ("sh\nls", "Only episweep's commands"),
    ],
)
def test_an_example_of_the_gallery_that_fails_ends_the_build(block, cause, tmp_path):
    files = {"docs/gallery.md": f"# Gallery\n\n## Why?\n\n```{block}\n```\n"}
    with pytest.raises(gallery.ExampleFailed, match=r'"Why\?"') as failure:
        built(tmp_path, files)
    assert cause in str(failure.value.__cause__)


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("text", "named"),
    [
        ({"docs/guide.md": "# Guide\n\n[a](gone.md)\n"}, "gone"),
        ({"docs/guide.md": "# Guide\n\n[a](index.md#gone)\n"}, "gone"),
        ({"docs/guide.md": "# Guide\n\n[a](../examples/gone.toml)\n"}, "gone.toml"),
        ({"docs/guide.md": "# Guide\n\n![a](pictures/gone.png)\n"}, "gone.png"),
        ({"docs/lost.md": "# Lost\n"}, "lost.md: WARNING: document isn't included"),
    ],
    ids=["page", "anchor", "file", "picture", "unlisted"],
)
def test_a_broken_link_or_an_unlisted_page_fails_the_build(text, named, tmp_path, capfd):
    assert built(tmp_path, BARE | text) == 1
    warnings = [line for line in capfd.readouterr().err.splitlines() if "WARNING" in line]
    assert len(warnings) == 1 and named in warnings[0]


@pytest.fixture
def address(tmp_path):
    assert built(tmp_path, MANUAL) == 0
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "build/site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.mark.cluster
def test_a_reader_searches_and_browses_and_nothing_comes_from_outside(address):
    with launched("chromium") as browser:
        page, asked, missing = browser.new_page(viewport=DESKTOP), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("response", lambda answer: answer.status == 404 and missing.append(answer.url))
        page.goto(address)
        page.get_by_role("button", name="Search").first.click()
        page.keyboard.type("quarantine")
        page.keyboard.press("Enter")
        page.locator("#search-results").get_by_role("link", name="Guide").click()
        with page.expect_download() as download:
            page.get_by_role("link", name="this file").click()
        assert download.value.path().read_text() == "seed = 1\n"

        page.set_viewport_size(PHONE)
        article = page.locator("article")
        page.goto(address)
        article.get_by_role("link", name="Names").click()
        article.get_by_role("link", name="open_cube").click()
        page.wait_for_url("**/episweep.open_cube.html")
        assert "Open the stored results of a sweep" in article.inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        page.goto(address + "gallery.html")
        assert "peak of 3" in article.inner_text()
        assert article.get_by_alt_text("What is the peak?").evaluate("img => img.naturalWidth")
    assert [url for url in asked if not url.startswith((address, "data:"))] == missing == []


@pytest.mark.cluster
def test_the_citation_is_valid_and_of_this_release():
    need(find_spec("check_jsonschema"), "needs check-jsonschema")
    citation = ROOT / "CITATION.cff"
    schema = ["--builtin-schema", "vendor.citation-file-format"]
    subprocess.run([sys.executable, "-m", "check_jsonschema", *schema, citation], check=True)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in citation.read_text("utf-8")
