import os
import shutil
import subprocess

import pytest


def need(condition, reason):
    """Skip, with the reason, on a machine that lacks something. CI may not."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def unshare(*flags):
    """The command prefix that enters new namespaces, as root or as a user who may make them."""
    need(shutil.which("unshare") and shutil.which("ip"), "needs Linux with unshare and ip")
    prefix = ["unshare", *(["--map-root-user"] if os.geteuid() else []), *flags]
    allowed = subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    need(allowed, "this user cannot make a namespace")
    return prefix
