"""The real command on several hosts, with S3, PostgreSQL and an MLflow server."""

import json
import re

import pytest

from tests.cluster.hosts import CHECKOUT
from tests.cluster.site import one_finished_run_each, open_site, trail, write_sweep

pytestmark = pytest.mark.cluster

REPLICAS, RATES = 60, [1, 2, 3, 4]
HOLD_AT = 30  # replicas, which is more than two batches

FIT = """
model = "sir-ode"
trials = 10
seed = 1
data = { values = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], match = "I" }
parameters = { N = 763, initial = 3, gamma = 0.45, beta = { low = 0.5, high = 4 } }
"""
WHAT_IF = """
model = "network"
replicas = 300
seed = 1
changes.lockdown = { parameter = "beta", factor = 0.4, start = [10, 20], duration = 30 }
changes.testing = { isolate = 0.2, when = "I > 500", until = "I < 100", every = 7 }
scenarios = { none = [], both = ["lockdown", "testing"] }
"""
AS_SIMULATED = """
import pathlib, tomllib, episweep
keys = tomllib.loads(pathlib.Path("what-if.toml").read_text())
assert episweep.open_cube("results/what-if.zarr").equals(episweep.simulate(**keys))
"""


@pytest.fixture(scope="module")
def site():
    with open_site() as site:
        yield site


def test_nodes_die_drop_out_join_late_or_differ_and_the_cube_is_the_same(site):
    head, network = site.head, site.network
    doomed, remote, other, late = map(network.host, ["doomed", "remote", "other", "late"])
    other.edit_installed(CHECKOUT / "kernels/interface/graph.py", "EDITED = True\n")
    for joining in [host.start_ray(head) for host in (doomed, remote, other)]:
        joining.succeed()
    first = head, doomed, remote
    holds = {host: host.files / f"hold-at-{HOLD_AT}" for host in first}
    for hold in holds.values():
        hold.touch()

    file = write_sweep(head.files, "walk", REPLICAS, RATES).name
    run = site.episweep("run", file, "--out", f"{site.s3.uri}/results")
    run.run_until(lambda: all(len(trail(host)) == HOLD_AT for host in first), "all held a batch")
    run.run_until(lambda: other.label in run.err, "the other code was noticed")
    doomed.kill()
    remote.cut_off()
    holds[remote].unlink()
    late.start_ray(head).succeed()
    run.run_until(lambda: len(trail(late)) >= HOLD_AT, "the late node worked")
    holds[head].unlink()
    report = json.loads(run.succeed().out)

    assert set(report["hosts"]) == {host.label for host in (*first, late)}
    assert sum(report["hosts"].values()) == report["computed"] == REPLICAS * len(RATES)
    assert min(report["hosts"].values()) > 0
    refusal = rf"Not using the node {re.escape(other.label)}: it has episweep \S+ with code"
    assert re.search(refusal, " ".join(run.err.split()))
    assert not trail(other)
    assert not [host.name for host in (head, remote, other, late) if host.looked_for_the_internet()]

    head.episweep("run", file, "--workers=1", "--no-tracking").succeed()
    seen = site.observe(f"{site.s3.uri}/results/walk.zarr", "walk")
    assert seen["cube"] == site.observe("results/walk.zarr")["cube"]
    assert seen["runs"] == one_finished_run_each("walk", REPLICAS, RATES)
    site.assert_no_secret_in(run.out, run.err, seen["text"])
    for private in ("walk.py", "edges.txt", "results"):
        assert (head.files / private).exists()
        assert not (late.files / private).exists()


def test_a_fit_keeps_its_study_in_postgresql(site):
    (site.head.files / "school.toml").write_text(FIT)
    study = site.postgres.database("optuna")
    fit = site.episweep("fit", "school.toml", "--study-uri", study).succeed()
    report = json.loads(fit.out)

    assert report["best"] == pytest.approx({"beta": 1.70}, abs=0.05)
    assert (
        site.postgres.ask("optuna", "SELECT count(*) FROM trials WHERE state = 'COMPLETE'") == "10"
    )
    assert not list(site.head.files.rglob("optuna.db"))
    assert "Traceback" not in fit.err
    seen = site.observe(report["cube"], "school")
    assert {status for _, status, _ in seen["runs"]} == {"FINISHED"}
    site.assert_no_secret_in(fit.out, fit.err, seen["text"])


def test_scenarios_on_several_hosts_equal_simulate(site):
    (site.head.files / "what-if.toml").write_text(WHAT_IF)
    report = json.loads(site.episweep("run", "what-if.toml", "--no-tracking").succeed().out)
    assert report["computed"] == 3 * 300 and len(report["hosts"]) > 1
    site.head.start("-c", AS_SIMULATED).succeed()


def test_a_driver_without_the_token_is_turned_away(site):
    arguments = "run", "sir-ode", "--no-tracking", "--address", site.head.ray_address
    run = site.head.start("-m", "episweep", *arguments, RAY_AUTH_TOKEN="0" * 64)
    with pytest.raises(AssertionError, match="Cannot join Ray"):
        run.succeed()
    assert "Traceback" not in run.err
