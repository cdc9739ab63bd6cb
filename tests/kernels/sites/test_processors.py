"""Every engine gives the same bits on another processor. It compiles them all again."""

import os
import subprocess
import sys

import pytest

from tests.kernels.sites.test_running import MODELS, digest


@pytest.mark.trial
def test_a_processor_without_wide_vectors_gives_the_same_bits():
    script = f"from {digest.__module__} import MODELS, digest; print(digest(MODELS))"
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    printed = subprocess.check_output([sys.executable, "-c", script], env=plain, text=True)
    assert printed.strip() == digest(MODELS)
