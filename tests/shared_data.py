"""Agencies' case files and published check data, which lie beside the checkout.

Their licences keep them out of the repository. A test that needs them is skipped only if the whole
folder is absent. If the folder lacks one file, the test fails.
"""

from pathlib import Path

import pytest

DATA = Path(__file__).parents[2] / "shared/data"
CHECKS = DATA / "checks"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs the folder ../shared/data")
