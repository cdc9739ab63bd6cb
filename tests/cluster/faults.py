"""What can go wrong at a site. Each fault says whether it found something to hit."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

from tests.cluster.site import trail

OUTAGE = 1, 6  # seconds, shortest and longest


class Faults:
    def __init__(self, site, random):
        self.site, self.driver = site, None
        self.tracker_back_at = 0.0
        self._random, self._outages = random, {}
        self._threads = site.network.enter_context(ThreadPoolExecutor())
        self._names = (f"node{number}" for number in itertools.count(1))
        self._nodes, self._begun_on_lost_nodes = {}, 0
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
        node = self._random.choice(working)
        self._begun_on_lost_nodes += len(trail(node))
        del self._nodes[node]
        node.kill()
        self._add_node()
        return True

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
