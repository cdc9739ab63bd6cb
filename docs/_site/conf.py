"""Sphinx's settings. Neither the build nor a page may ask the network for anything."""

from pathlib import Path

from pygments.lexers.shell import BashLexer
from sphinx.application import Sphinx

import episweep
from docs._site.reference import link_names

project = "episweep"
release = episweep.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_copybutton"]

myst_heading_anchors = 6  # GitHub's
myst_enable_extensions = ["deflist"]
smartquotes = False  # --set is no dash

default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

copybutton_exclude = ".gp, .go"  # a docstring's prompts and results
copybutton_selector = "div:not(.highlight-text) > div.highlight > pre"

html_theme = "pydata_sphinx_theme"
html_title = "episweep"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_favicon = "static/icon.svg"
html_logo = "static/icon.svg"
html_search_scorer = str(Path(__file__).with_name("scorer.js"))
html_copy_source = False
html_use_index = False
html_domain_indices = False
# The pages at the top have no section to find one's way in.
html_sidebars = {"*": [], "*/**": ["sidebar-nav-bs"]}
html_context = {"default_mode": "auto"}
html_theme_options = {
    "logo": {"text": "episweep", "alt_text": ""},
    "header_links_before_dropdown": 6,
    "search_bar_text": "Search the manual",
    "secondary_sidebar_items": {"**": ["page-toc"]},
    "primary_sidebar_end": [],
    "footer_start": ["sphinx-version"],
}


def setup(app: Sphinx) -> None:
    app.add_lexer("console", BashLexer)  # our commands have no prompts
    app.connect("autodoc-process-docstring", link_names, priority=600)  # after numpydoc
