"""Builds the manual as a site: `make site`.

The pages in docs/ are plain Markdown. `build.py` copies them to a folder of its own, where
`pages.py`, `reference.py` and `gallery.py` add what only the site has, and runs Sphinx on that.
"""
