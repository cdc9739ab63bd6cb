import gzip
import threading
import traceback
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from episweep.analysis.readers.cases import read_cases
from episweep.analysis.readers.tables import grids, sources
from episweep.errors import EpisweepError

CSV = b"day,n\n0,3\n1,8\n"
LONG = CSV + b"\n" * 5000


class Files(BaseHTTPRequestHandler):
    def do_GET(self):
        page = self.path.partition("?")[0]
        if page == "/silent":
            self.rfile.read(1)  # until the client hangs up
            return
        known = self.headers["Authorization"] == "Basic bWU6c2VjcmV0"
        self.send_response(200 if known and page != "/absent" else 404)
        if page in ("/short", "/huge"):
            self.send_header("Content-Length", "99" if page == "/short" else str(10**12))
        self.end_headers()
        self.wfile.write({"/long": LONG, "/packed": gzip.compress(CSV)}.get(page, CSV))

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def host():
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Files) as server,
        pytest.MonkeyPatch.context() as env,
    ):
        env.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_url_is_read_and_recorded_without_its_credentials(host):
    cases = read_cases(f"http://me:secret@{host}/packed?token=secret")
    assert list(cases) == [3, 8]
    assert cases.attrs["source"] == f"http://{host}/packed"


@pytest.mark.parametrize(
    "page, message",
    [
        ("absent", "404"),
        ("short", "broke off"),
        ("huge", "1 TB"),
        ("long", "limit"),
        ("silent", "no answer"),
    ],
)
def test_a_failed_download_keeps_its_credentials(host, monkeypatch, page, message):
    monkeypatch.setattr(sources, "LIMIT", 1000)
    monkeypatch.setattr(sources, "TIMEOUT", 0.1 if page == "silent" else 30)
    url = f"http://me:secret@{host}/{page}?token=secret"
    with pytest.raises(EpisweepError, match=message) as caught:
        read_cases(url)
    assert "secret" not in "".join(traceback.format_exception(caught.value))


def test_a_malformed_url_keeps_its_credentials(host):
    for url, message in {
        f"http://127.0.0.1:secret/x@{host}/a": "not a valid URL",
        f"ftp://me:secret@{host}/a": "Cannot read ftp URLs",
    }.items():
        with pytest.raises(EpisweepError, match=message) as caught:
            read_cases(url)
        assert "secret" not in str(caught.value)


def test_a_file_past_the_limit_is_refused_by_its_size(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(sources.LIMIT + 10**6)
    with pytest.raises(EpisweepError, match="501 MB; the limit is 500 MB"):
        read_cases(tmp_path / "big.csv")


def test_the_limit_holds_for_what_a_file_expands_to(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(LONG))
    for name, members in (("a.zip", ["a.csv"]), ("a.xlsx", ["[Content_Types].xml"])):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(members[0], LONG)
    assert list(read_cases(tmp_path / "a.gz")) == list(read_cases(tmp_path / "a.zip")) == [3, 8]
    monkeypatch.setattr(sources, "LIMIT", 1000)
    for name in ("a.gz", "a.zip", "a.xlsx"):
        with pytest.raises(EpisweepError, match=r"limit (of|is) 1 kB"):
            read_cases(tmp_path / name)


def test_a_small_file_cannot_ask_for_a_vast_table(tmp_path):
    (tmp_path / "a.csv").write_bytes(CSV + b"," * 20_000 + b"\n" * 20_000)
    with pytest.raises(EpisweepError, match=f"{grids.MOST_CELLS:,} cells"):
        read_cases(tmp_path / "a.csv")


def test_a_truncated_archive_is_refused(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(CSV)[:-9])
    with pytest.raises(EpisweepError, match="damaged"):
        read_cases(tmp_path / "a.gz")
