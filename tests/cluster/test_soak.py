"""Sweeps and their growth under many faults. SOAK_SEED picks their order and their moments."""

import itertools
import os
import random
import time
from collections import Counter
from pathlib import Path

import pytest

from episweep.tracking.storage.backend import GROWTH_JOURNAL, ZARR_JSON
from tests.cluster.faults import Faults
from tests.cluster.observer import fingerprint
from tests.cluster.services import wait_for
from tests.cluster.site import one_finished_run_each, open_site, write_sweep, write_users_files
from tests.sweeps.cluster.scripts import TRACKED, run
from tests.sweeps.small import expected

pytestmark = pytest.mark.soak

# Replicas, rates and t_max. So many times make chunks of a second, which actors write whole.
# The last cube is large enough for them to analyse it too.
STAGES = {
    "first run": (250, [1, 2, 3, 4], 8000),
    "in place": (350, [1, 2, 3, 4, 5, 6], 8000),
    "longer": (350, [1, 2, 3, 4, 5, 6], 9000),
}
IN_EACH_STAGE = Counter(
    late_writer=2,
    kill_actor=12,
    kill_node=2,
    kill_driver=4,
    kill_tracker=2,
    hang_tracker=5,
    kill_database=3,
)
OF_S3_TOO = Counter(stop_storage=4, hang_storage=3)
ALLOTTED = {"S3": IN_EACH_STAGE + OF_S3_TOO, "shared folder": IN_EACH_STAGE}
SYNC_EXCUSED = 5  # seconds before a run's end in which the tracker was still down


class Soak:
    def __init__(self, site, seed):
        self.site, self.random = site, random.Random(seed)
        self.faults = Faults(site, self.random)
        self.left = {
            (storage, stage): self.random.sample([*faults.elements()], faults.total())
            for storage, faults in ALLOTTED.items()
            for stage in STAGES
        }
        self.injected, self.late_writes = Counter(), []
        self.syncs, self.began = 0, time.monotonic()

    def say(self, text):
        print(f"{time.monotonic() - self.began:4.0f} s  {text}", flush=True)

    def finish(self, name, out, stage, left):
        """Run the command, and again only if it was killed, until it ends."""
        file = write_sweep(self.site.head.files, name, *STAGES[stage]).name
        self.say(f"{stage} of {name}")
        for attempt in itertools.count():
            driver = self.faults.driver = self.site.episweep("run", file, "--out", out)
            if stage == "in place" and not attempt and "://" not in out and "kill_driver" in left:
                self.kill_while_growing(Path(out, f"{name}.zarr"), left)
            elif not self.harass(driver, left):
                break
            self.site.assert_no_secret_in(driver.out, driver.err)
        driver.succeed(600)
        ended = time.monotonic()
        self.site.assert_no_secret_in(driver.out, driver.err)
        self.faults.await_services()
        if "episweep sync" in " ".join(driver.err.split()):
            assert self.faults.tracker_back_at > ended - SYNC_EXCUSED, driver.err
            self.say("sync")
            self.site.head.episweep("sync", f"{out}/{name}.zarr").succeed()
            self.syncs += 1

    def kill_while_growing(self, cube, left):
        sealed = (cube / ZARR_JSON).stat().st_ino
        while not (cube / GROWTH_JOURNAL).exists() and (cube / ZARR_JSON).stat().st_ino == sealed:
            assert self.faults.driver.running, self.faults.driver.err
            time.sleep(0.0005)
        assert self.faults.kill_driver()
        self.note("kill_driver", left)

    def harass(self, driver, left):
        """True if that killed the driver, and False once it has ended or no fault is left."""
        while left:
            self.await_moment(driver)
            if not driver.running:
                break
            kinds = dict.fromkeys(sorted(left, key=lambda fault: fault != "late_writer"))
            if fault := next((fault for fault in kinds if getattr(self.faults, fault)()), None):
                self.note(fault, left)
                if fault == "kill_driver":
                    return True
        return False

    def await_moment(self, driver):
        """Mostly amid the work, however slow the machine, and otherwise whatever is going on."""
        if self.random.random() < 0.75:
            goal = self.faults.replicas_begun + self.random.randint(1, 30)
            wait_for(lambda: self.faults.replicas_begun >= goal or not driver.running, "progress")
            time.sleep(self.random.uniform(0, 0.2))
        else:
            time.sleep(self.random.uniform(0, 1.5))

    def note(self, fault, left):
        left.remove(fault)
        self.injected[fault] += 1
        self.say(fault)


def test_no_fault_costs_a_result_or_doubles_a_run(tmp_path):
    write_users_files(tmp_path)
    references = {
        stage: fingerprint(expected(write_sweep(tmp_path, "reference", *size)))
        for stage, size in STAGES.items()
    }
    with open_site() as site:
        soak = Soak(site, int(os.environ.get("SOAK_SEED", 1)))
        names = (f"sweep{number}" for number in itertools.count(1))
        for storage, out in {"shared folder": str(tmp_path), "S3": site.s3.uri}.items():
            while due := [stage for stage in STAGES if soak.left[storage, stage]]:
                name, stages = next(names), list(STAGES)[: list(STAGES).index(due[-1]) + 1]
                for stage in stages:
                    # Late writers go on once the next stage has grown the cube, or else at the end.
                    earlier, soak.faults.frozen = soak.faults.frozen, []
                    soak.finish(name, out, stage, soak.left[storage, stage])
                    if stage == stages[-1]:
                        earlier += soak.faults.frozen
                    soak.late_writes += map(soak.faults.thaw, earlier)
                    seen = site.observe(f"{out}/{name}.zarr", name)
                    assert seen["cube"] == references[stage]
                    assert seen["runs"] == one_finished_run_each(name, *STAGES[stage])
                    site.assert_no_secret_in(seen["text"])
                soak.faults.frozen = []

    soak.say(f"{soak.injected.total()} faults, and {soak.syncs} syncs: {dict(soak.injected)}")
    print(*soak.late_writes, sep="\n")
    assert soak.injected.total() >= 200
    assert len(soak.late_writes) == soak.injected["late_writer"]
    assert all("FileNotFoundError" in each or "NoSuchKey" in each for each in soak.late_writes)


BETWEEN_RUNS = """
import random
from episweep.common import background

def signalled(victim, number):
    victims = named(victim)
    assert victims, victim
    for each in victims:
        each.send_signal(number)

def idle():
    background.IDLE_SECONDS, usual = chance.uniform(0, 0.2), background.IDLE_SECONDS
    tracked()
    background.IDLE_SECONDS = usual

def interrupted():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(chance.uniform(0.05, 1), os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        episweep.run({"model": slow, "name": next(names), "parameters": {"pause": 5}}, out="cut")

def moved():
    os.mkdir(folder := next(names))
    os.chdir(folder)

victims = ("Worker", "raylet", "gcs_server", "host_process", "sync.process")
faults = [(signalled, each, how) for each in victims for how in ("SIGKILL", "SIGTERM", "SIGSTOP")]
faults += [(idle,), (interrupted,), (moved,), (shutil.rmtree, "results")]
chance, seen = random.Random(int(os.environ.get("SOAK_SEED", 1))), set()
tracked()
for fault, *arguments in chance.sample(faults * 3, 3 * len(faults)):
    seen |= {each.pid for each in family()}
    print(fault.__name__, *arguments, flush=True)
    fault(*(getattr(signal, each, each) for each in arguments))
    time.sleep(chance.uniform(0.02, 0.3))
    tracked(chance.choice(["chain-binomial", "branching"]), chance.choice([1, 2]))
background.release_all()
time.sleep(1)
assert not family() and not any(map(psutil.pid_exists, seen))
"""


def test_no_fault_between_two_runs_of_one_process_harms_the_second(tmp_path):
    print(run(TRACKED + BETWEEN_RUNS, tmp_path, seconds=1200))
