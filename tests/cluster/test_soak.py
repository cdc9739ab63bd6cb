"""Sweeps and their extensions under many faults. SOAK_SEED picks their order and their moments."""

import itertools
import os
import random
import time
from collections import Counter

import pytest

from tests.cluster.faults import Faults
from tests.cluster.observer import fingerprint
from tests.cluster.services import wait_for
from tests.cluster.site import one_finished_run_each, open_site, write_sweep, write_users_files
from tests.sweeps.small import expected

pytestmark = pytest.mark.soak

FAULTS = Counter(
    kill_actor=16,
    kill_node=6,
    kill_driver=8,
    kill_tracker=2,
    hang_tracker=5,
    kill_database=3,
    stop_storage=6,
    hang_storage=4,
)
STAGES = {"first run": (150, [1, 2, 3, 4]), "extension": (200, [1, 2, 3, 4, 5, 6])}
SYNC_EXCUSED = 5  # seconds before a run's end in which the tracker was still down


class Soak:
    def __init__(self, site, seed):
        self.site, self.random = site, random.Random(seed)
        self.faults = Faults(site, self.random)
        self.left = self.random.sample([*FAULTS.elements()], FAULTS.total())
        self.injected = {stage: Counter() for stage in STAGES}
        self.syncs, self.began = 0, time.monotonic()

    def say(self, text):
        print(f"{time.monotonic() - self.began:4.0f} s  {text}")

    def finish(self, name, out, stage):
        """Run the command, and again only if it was killed, until it ends."""
        file = write_sweep(self.site.head.files, name, *STAGES[stage]).name
        self.say(f"{stage} of {out}/{name}")
        for attempt in itertools.count():
            driver = self.faults.driver = self.site.episweep("run", file, "--out", out)
            if stage == "extension" and attempt == 0 and out == "results":
                self.kill_while_growing(self.site.head.files / out / f"{name}.zarr.next")
            elif not self.harass(driver, stage, uses_storage=out != "results"):
                break
            self.site.assert_no_secret_in(driver.out, driver.err)
        driver.succeed()
        ended = time.monotonic()
        self.site.assert_no_secret_in(driver.out, driver.err)
        self.faults.await_services()
        if "episweep sync" in " ".join(driver.err.split()):
            assert self.faults.tracker_back_at > ended - SYNC_EXCUSED, driver.err
            self.say("sync")
            self.site.head.episweep("sync", f"{out}/{name}.zarr").succeed()
            self.syncs += 1

    def kill_while_growing(self, draft):
        while not draft.exists():
            assert self.faults.driver.running, self.faults.driver.err
            time.sleep(0.001)
        time.sleep(self.random.uniform(0, 0.05))
        assert self.faults.kill_driver()
        self.note("kill_driver", "extension")

    def harass(self, driver, stage, uses_storage):
        """True if that killed the driver, and False once it has ended or no fault is left."""
        while due := [fault for fault in self.left if uses_storage or "storage" not in fault]:
            self.await_moment(driver)
            if not driver.running:
                break
            if fault := next((fault for fault in due if getattr(self.faults, fault)()), None):
                self.left.remove(fault)
                self.note(fault, stage)
                if fault == "kill_driver":
                    return True
        return False

    def await_moment(self, driver):
        """Mostly amid the work, however slow the machine, and otherwise whatever is going on."""
        if self.random.random() < 0.75:
            goal = self.faults.replicas_begun + self.random.randint(1, 60)
            wait_for(lambda: self.faults.replicas_begun >= goal or not driver.running, "progress")
            time.sleep(self.random.uniform(0, 0.3))
        else:
            time.sleep(self.random.uniform(0, 3))

    def note(self, fault, stage):
        self.injected[stage][fault] += 1
        self.say(fault)


def test_no_fault_costs_a_result_or_doubles_a_run(tmp_path):
    write_users_files(tmp_path)
    references = {
        stage: fingerprint(expected(write_sweep(tmp_path, "reference", *size)))
        for stage, size in STAGES.items()
    }
    with open_site() as site:
        soak = Soak(site, int(os.environ.get("SOAK_SEED", 1)))
        sweeps = 0
        while soak.left:
            on_disk = sweeps % 2 and any("storage" not in fault for fault in soak.left)
            sweeps += 1
            name, out = f"sweep{sweeps}", "results" if on_disk else f"{site.s3.uri}/results"
            for stage, size in STAGES.items():
                soak.finish(name, out, stage)
                seen = site.observe(f"{out}/{name}.zarr", name)
                assert seen["cube"] == references[stage]
                assert seen["runs"] == one_finished_run_each(name, *size)
                site.assert_no_secret_in(seen["text"])

    total = sum(soak.injected.values(), Counter())
    soak.say(f"{total.total()} faults in {sweeps} sweeps, and {soak.syncs} syncs")
    for fault, count in total.items():
        print(f"{fault:<14}{count:3}, {soak.injected['extension'][fault]} of them in extensions")
    assert total.total() >= 50
    assert all(soak.injected.values())
