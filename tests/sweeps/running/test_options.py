import sys
from importlib.util import find_spec

import pytest

from episweep import EpisweepError
from episweep.sweeps.running.options import Options
from tests.namespaces import need


@pytest.mark.parametrize(
    ("option", "uri"),
    [
        ("out", "s3://key:hunter2@bucket/results"),
        ("out", "s3://bucket/results?secret=hunter2"),
        ("out", "s3:/key:hunter2@bucket"),
        ("out", "ftp://me:hunter2@host/results"),
        ("tracking_uri", "me:hunter2@host:5000"),
        ("tracking_uri", "htp://me:hunter2@host"),
        ("tracking_uri", "http://me:hunter2@host:port"),
        ("tracking_uri", "postgresql://me:a@hunter2@host/runs"),
        ("study_uri", "postgresql://me:hunter2@host:port/studies"),
        ("study_uri", "mysql://me:hunter2@host/studies"),
        ("study_uri", "host=db password=hunter2"),
    ],
)
def test_a_bad_uri_is_refused_at_once_without_its_secret(option, uri):
    if uri.startswith("s3://"):
        need(find_spec("s3fs"), "needs s3fs")
    with pytest.raises(EpisweepError, match=r"s3://BUCKET/FOLDER|Write it as") as refusal:
        Options(**{option: uri})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("option", "uri", "module", "extra"),
    [
        ("out", "s3://bucket", "s3fs", "s3"),
        ("tracking_uri", "postgresql://host/runs", "psycopg", "postgres"),
        ("study_uri", "postgres://host/studies", "psycopg", "postgres"),
    ],
)
def test_a_missing_driver_gives_the_command(option, uri, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EpisweepError, match=rf'pip install "\.\[{extra}\]"'):
        Options(**{option: uri})
