"""Addresses, and MLflow's limits on what a run may hold."""

import math
from urllib.parse import quote

import pytest
from hypothesis import given, settings, strategies as st

from episweep.errors import EpisweepError
from episweep.tracking.mlflow.store import sqlite
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import connect
from episweep.tracking.mlflow.store.record import Record, legal_key, text
from episweep.tracking.mlflow.store.runs import open_runs
from episweep.tracking.mlflow.store.source import Source

quick = settings(derandomize=True, max_examples=50, deadline=None, database=None)


def test_the_given_uri_wins_then_the_environment(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    assert Address.resolve(None, tmp_path).database == tmp_path / "mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:9")
    assert Address.resolve(None, tmp_path).server == "http://127.0.0.1:9"
    monkeypatch.chdir(tmp_path)
    assert Address.resolve("sqlite:///a/b.db", "x").database == tmp_path / "a" / "b.db"


@quick
@given(
    st.text("QXZ@:/%#? é", max_size=8),
    st.booleans(),
    st.sampled_from(
        ["http://me:{}@localhost:9/", "postgresql://me:{}@localhost/db", "https://:{}@localhost"]
    ),
)
def test_no_password_is_shown(tail, escaped, form):
    password = f"Q{tail}Z"
    address = Address(form.format(quote(password, safe="") if escaped else password))
    said = address.scrub(f"cannot reach {address.uri} with {password}")
    assert not {"Q", "X", "Z"} & set(f"{address} {address!r} {address.link('1')} {said}")
    if escaped and address.is_server:
        assert address.environment()["MLFLOW_TRACKING_PASSWORD"] == password


def test_secrets_outside_the_login_are_masked_too():
    assert str(Address("mysql://localhost/db?password=QQ&a=1")).endswith("?password=***&a=1")
    assert str(Address("https://QQ@localhost")) == "https://***@localhost"


@quick
@given(st.text(max_size=300))
def test_mlflow_takes_any_name_made_legal(name):
    from mlflow.utils.validation import _validate_metric

    _validate_metric(legal_key(name), 1.0, 0, 0)
    assert legal_key(f"{name}(") != legal_key(f"{name})")


@quick
@given(st.floats(allow_nan=False))
def test_numbers_keep_every_digit(value):
    assert float(text(value)) == value


def test_any_job_can_log_a_family(tmp_path):
    address = Address(database=tmp_path / "mlflow.db")
    source, figure = Source("school", "school.fit.nc"), tmp_path / "fit.svg"
    figure.write_text("<svg/>")
    trial = Record("0", "1", "trial 0", {"δ": 0.5}, {"loss": 2.0, "r2": -math.inf, "z": math.nan})
    with pytest.raises(KeyboardInterrupt), open_runs(address, "fit", source) as nested:
        assert list(nested.put([trial])) == [1]
        assert list(nested.put([trial])) == []
        nested.attach(figure, "figures")
        with pytest.raises(EpisweepError, match="another"), open_runs(address, "fit", source):
            pass
        raise KeyboardInterrupt
    with connect(address) as client:
        runs = {run.info.run_name: run for run in client.search_runs(["1"])}
        assert [file.path for file in client.list_artifacts(nested.parent)] == ["figures"]
    assert runs["fit"].info.status == "KILLED"
    assert (runs["trial 0"].data.params, runs["trial 0"].data.metrics) == (
        {"δ": "0.5"},
        {"loss": 2},
    )


def test_a_damaged_template_is_not_copied(tmp_path):
    database = tmp_path / "mlflow.db"
    with connect(Address(database=database)):
        assert sqlite.is_sound(database)
    for name, size in (("cut.db", 20_000), ("empty.db", 0)):
        (tmp_path / name).write_bytes(database.read_bytes()[:size])
        assert not sqlite.is_sound(tmp_path / name)
