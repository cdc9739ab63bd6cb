"""A Ray head with the shared services, and a user's files that only the head can see."""

import json
import shutil
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.cluster.hosts import SWITCH, Host, Network
from tests.cluster.services import S3, Mlflow, Postgres


@dataclass
class Site:
    network: Network
    head: Host
    s3: S3
    postgres: Postgres
    mlflow: Mlflow

    def episweep(self, *arguments):
        return self.head.episweep(*arguments, "--address", self.head.ray_address, "--json")

    def observe(self, cube, experiment=""):
        """The cube's fingerprint, and the experiment's runs."""
        observer = self.head.start("-m", "tests.cluster.observer", cube, experiment)
        return json.loads(observer.succeed().out)

    def assert_no_secret_in(self, *texts):
        for secret in (self.s3.password, self.postgres.password, self.network.token):
            assert not any(secret in text for text in texts)


@contextmanager
def open_site():
    with Network() as network:
        place = SWITCH, network.prefix
        s3 = network.enter_context(S3(*place))
        postgres = network.enter_context(Postgres(*place))
        mlflow = Mlflow(postgres, s3, *place)
        head = network.host("head")
        starting = head.start_ray()
        network.enter_context(mlflow)
        starting.succeed()
        # After Ray has started: actors get by without the keys.
        head.environment |= s3.environment | {"MLFLOW_TRACKING_URI": mlflow.uri}
        write_users_files(head.files)
        yield Site(network, head, s3, postgres, mlflow)


def write_users_files(folder):
    shutil.copy(Path(__file__).with_name("walk.py"), folder)
    edges = [(node, node // 3) for node in range(1, 40)]
    (folder / "edges.txt").write_text("".join(f"{a} {b}\n" for a, b in edges))


def write_sweep(folder, name, replicas, rates, t_max=10):
    file = folder / f"{name}.toml"
    file.write_text(
        f'name = "{name}"\nmodel = "walk.py"\nseed = 1\nreplicas = {replicas}\nt_max = {t_max}\n'
        f'[parameters]\ngraph = "edges.txt"\nrate = {rates}\n'
    )
    return file


def trail(host):
    """The actor's process id for each replica begun on the host."""
    with suppress(FileNotFoundError):
        return (host.files / "trail").read_text().split()
    return []


def one_finished_run_each(name, replicas, rates, *_):
    """As the observer lists them."""
    points = [[f"rate={rate}", "FINISHED", replicas] for rate in rates]
    return sorted([[name, "FINISHED", None], *points])
