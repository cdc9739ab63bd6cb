"""Headless Chromium and Firefox, as installed on this machine, which can reach only loopback."""

import shutil
from contextlib import contextmanager
from importlib.util import find_spec

from tests.namespaces import need

BROWSERS = ("chromium", "firefox")
DESKTOP, PHONE = {"width": 1500, "height": 950}, {"width": 390, "height": 844}

_CHROMIUM = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-gpu",
    "--disable-quic",
    "--no-proxy-server",
]
# Firefox sends all but loopback's requests to a proxy, and nothing listens on this one.
_FIREFOX = {
    "network.proxy.type": 1,
    "network.proxy.socks": "127.0.0.1",
    "network.proxy.socks_port": 9,
    "network.proxy.socks5_remote_dns": True,
    "network.proxy.allow_bypass": False,
    "network.proxy.failover_direct": False,
    "network.dns.disabled": True,
}


@contextmanager
def launched(name):
    """One of `BROWSERS`, driven by Playwright."""
    program = next(
        filter(None, (shutil.which(name + end) for end in ("", "-browser", "-esr"))), None
    )
    need(program and find_spec("playwright"), f"needs {name} and playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        if name == "chromium":
            browser = playwright.chromium.launch(executable_path=program, args=_CHROMIUM)
        else:  # this channel drives an unpatched Firefox
            browser = playwright.firefox.launch(
                channel="moz-firefox", executable_path=program, firefox_user_prefs=_FIREFOX
            )
        try:
            yield browser
        finally:
            browser.close()
