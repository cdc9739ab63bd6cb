import sys
from pathlib import Path

from docs._site.build import build

ROOT = Path(__file__).parents[2]

if failed := build(ROOT, ROOT / "build"):
    sys.exit(failed)
print("Open build/site/index.html")
