"""What can go wrong at a site. Each fault says whether it found something to hit."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

from tests.cluster.services import wait_for
from tests.cluster.site import trail

OUTAGE = 1, 6  # seconds, shortest and longest
WHOLE_CHUNK = 10  # seconds in which a working node writes one


class Faults:
    def __init__(self, site, random):
        self.site, self.driver = site, None
        self.tracker_back_at = 0.0
        self._random, self._outages = random, {}
        self._threads = site.network.enter_context(ThreadPoolExecutor())
        self._names = (f"node{number}" for number in itertools.count(1))
        self._nodes, self._begun_on_lost_nodes = {}, 0
        self.frozen = []
        site.network.environment |= site.s3.environment  # the head's actors lack the keys
        for _ in range(2):
            self._add_node()
        for joining in self._nodes.values():
            joining.succeed()

    @property
    def replicas_begun(self):
        return self._begun_on_lost_nodes + sum(map(len, map(trail, self._hosts)))

    def kill_actor(self):
        hosts = self._random.sample(self._hosts, len(self._hosts))
        return any(host.kill_process(pid) for host in hosts for pid in trail(host)[-1:])

    def kill_node(self):
        """One that has worked. A new one joins in its stead."""
        if not (working := [node for node in self._nodes if trail(node)]):
            return False
        self._replace(node := self._random.choice(working))
        node.kill()
        return True

    def late_writer(self):
        """A node freezes at a chunk or at its mark, and is given up. `thaw` lets it go on."""
        if not (working := [node for node in self._nodes if trail(node)]):
            return False
        node, deadline = self._random.choice(working), time.monotonic() + WHOLE_CHUNK
        (node.files / "order").write_text("mark" if len(self.frozen) % 2 else "chunk")
        (node.files / "order").rename(node.files / "be-late")
        while self.driver.running and time.monotonic() < deadline:
            if (node.files / "frozen").exists():
                self._replace(node)
                self.frozen.append(node)
                return True
            time.sleep(0.05)
        # It had no whole chunk to write, and must not freeze later, unseen.
        self._replace(node)
        node.kill()
        return False

    def thaw(self, node):
        """Returns what became of its late write."""
        assert node.kill_process((node.files / "frozen").read_text(), "CONT")
        thawed = node.files / "thawed"
        wait_for(lambda: thawed.exists() and thawed.read_text(), "the late write")
        outcome = thawed.read_text()
        node.kill()
        return outcome

    def kill_driver(self):
        return self.driver.kill()

    def kill_tracker(self):
        return self._outage(self.site.mlflow, self.site.mlflow.down)

    def hang_tracker(self):
        return self._outage(self.site.mlflow, self.site.mlflow.paused)

    def kill_database(self):
        return self._outage(self.site.postgres, self.site.postgres.down)

    def stop_storage(self):
        return self._outage(self.site.s3, self.site.s3.down)

    def hang_storage(self):
        return self._outage(self.site.s3, self.site.s3.paused)

    def await_services(self):
        for outage in self._outages.values():
            outage.result()

    @property
    def _hosts(self):
        return [self.site.head, *self._nodes]

    def _replace(self, node):
        self._begun_on_lost_nodes += len(trail(node))
        del self._nodes[node]
        self._add_node()

    def _add_node(self):
        node = self.site.network.host(next(self._names))
        self._nodes[node] = node.start_ray(self.site.head)

    def _outage(self, service, state):
        """Other faults go on meanwhile."""

        def last(seconds):
            with state():
                time.sleep(seconds)
            if service is not self.site.s3:
                self.tracker_back_at = time.monotonic()

        if earlier := self._outages.get(service):
            if not earlier.done():
                return False
            earlier.result()
        self._outages[service] = self._threads.submit(last, self._random.uniform(*OUTAGE))
        return True
