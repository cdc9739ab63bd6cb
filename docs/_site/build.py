"""From the repository's pages to the site."""

import shutil
from pathlib import Path

from docs._site import gallery, pages, reference


def build(root: Path, out: Path) -> int:
    """Write `out`/site, and return Sphinx's exit code. Any warning is a failure."""
    from sphinx.cmd.build import build_main

    source, site = out.resolve() / "pages", out.resolve() / "site"
    for folder in (source, site):
        shutil.rmtree(folder, ignore_errors=True)

    texts = pages.collect(root, source)
    texts |= reference.expand(texts)
    if gallery.PAGE in texts:
        texts[gallery.PAGE] = gallery.draw(texts[gallery.PAGE], source)
    for name, text in texts.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_text(text, "utf-8")

    site.mkdir(parents=True)
    for report in source.glob(f"{gallery.DRAWN}/*.html"):
        shutil.copy(report, site)

    folders = ["--conf-dir", Path(__file__).parent, "--doctree-dir", source / ".doctrees"]
    return build_main([*map(str, [source, site, *folders]), "--fail-on-warning", "--quiet"])
