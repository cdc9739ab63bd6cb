"""Runs inside a network namespace: a command behind a recording proxy, with its sockets watched.

Prints what it saw as JSON. The namespace has no route out, so any attempt to leave it that
ignores the proxy is counted by the kernel as a packet without a route.
"""

import json
import os
import socketserver
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil

requests = []


class Recorder(socketserver.StreamRequestHandler):
    def handle(self):
        requests.append(self.rfile.readline().decode(errors="replace").strip())


def unroutable():
    names, values = Path("/proc/net/snmp").read_text().splitlines()[:2]
    return int(dict(zip(names.split(), values.split(), strict=True))["OutNoRoutes"])


def main():
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    proxy = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Recorder)
    threading.Thread(target=proxy.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{proxy.server_address[1]}"
    proxies = dict.fromkeys(["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"], url)
    proxies |= dict.fromkeys(["no_proxy", "NO_PROXY"], "127.0.0.1,localhost")
    listening = set()
    command = subprocess.Popen(sys.argv[1:], env=os.environ | proxies, stdout=sys.stderr)
    while command.poll() is None:
        sockets = psutil.net_connections()
        listening |= {s.laddr for s in sockets if s.status == psutil.CONN_LISTEN}
        time.sleep(0.1)
    seen = {
        "code": command.returncode,
        "requests": requests,
        "listening": sorted(listening - {proxy.server_address}),
        "unroutable": unroutable(),
    }
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
