"""Old and new code never share a cube or a study, and unchanged code is never taken for new."""

import functools
import itertools
import json
import time
import warnings
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.stats

import episweep
from episweep import EpisweepError, Parameter
from episweep.sweeps.plugins.fingerprint import Version, fingerprint, version_of
from episweep.sweeps.running import recheck
from episweep.tracking.cubes.extension import stored_cube
from tests.sweeps.plugins.test_plugins import version, write_plugin
from tests.sweeps.small import cheap, fill, planned, small

pytestmark = pytest.mark.system

HIDDEN = {
    "vectorize": "@np.vectorize\ndef scale(t=0): return {}",
    "frompyfunc": "inner = np.frompyfunc(lambda t: {}, 1, 1)\ndef scale(): return inner(0)",
    "namespace": "c = types.SimpleNamespace(size={}, f=lambda: 1)\ndef scale(): return c.size",
    "cached_property": "class S:\n    @functools.cached_property\n    def size(self): return {}\n"
    "def scale(): return S().size",
    "defaultdict": "d = collections.defaultdict(lambda: {})\ndef scale(): return d[0]",
    "deque": "d = collections.deque([lambda: {}])\ndef scale(): return d[0]()",
    "object array": "a = np.array([lambda: {}])\ndef scale(): return a[0]()",
    "mapping proxy": "m = types.MappingProxyType(dict(a={}))\ndef scale(): return m['a']",
    "cython": "from numpy.random import default_rng\ndef scale(): return default_rng({}).random()",
    "attribute": "def scale(): return scale.size\nscale.size = {}",
    "singledispatch": "@functools.singledispatch\ndef f(x): return 0\n"
    "f.register(int, lambda x: {})\ndef scale(): return f(1)",
    "partialmethod": "class S:\n    size = functools.partialmethod(lambda self: {})\n"
    "def scale(): return S().size()",
}


@pytest.mark.parametrize("form", HIDDEN)
def test_the_hash_sees_code_within_a_librarys_objects(tmp_path, form):
    helper = f"import collections, functools, types\n{HIDDEN[form]}"
    first = version(tmp_path, helper=helper.format(10))
    assert version(tmp_path, helper=helper.format(20)) != first
    assert version(tmp_path, helper=f"{helper.format(10)}\nUNUSED = 1") == first


def reading(file, pause=0.0, at=None):
    """A model that no hash can follow. With `at`, only that point reads the file."""

    @episweep.model(parameters={"a": Parameter(int, 0)}, curves=["I"], t_max=2)
    def reader(p, rng, times):
        time.sleep(pause)
        level = float(Path(file).read_text()) if at in (None, p.a) else 1
        return level * (1 + rng.random(len(times)))

    Path(file).write_text("1")
    return reader


@pytest.fixture
def run(shared_ray, tmp_path):
    def call(model, replicas, **parameters):
        keys = {"model": model, "name": "c", "seed": 1, "replicas": replicas}
        keys["parameters"] = parameters
        return episweep.run(keys, out=tmp_path, workers=1, tracking=False)

    return call


def stored(tmp_path, model, replicas, **parameters):
    keys = {"model": model, "name": "c", "seed": 1, "replicas": replicas, "parameters": parameters}
    fill(keys, tmp_path / "c.zarr")


def files_in(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_change_at_one_point_of_many_is_noticed_and_the_cube_stays_as_it_was(run, tmp_path):
    model = reading(str(tmp_path / "level"), at=17)
    stored(tmp_path, model, 3, a=range(30))
    before = files_in(tmp_path / "c.zarr")
    (tmp_path / "level").write_text("1.001")
    with pytest.raises(EpisweepError, match=r"a=17, replica=0 now gives another I.*code has"):
        run(model, 4, a=range(30))
    assert files_in(tmp_path / "c.zarr") == before
    assert not (tmp_path / "c.zarr.next").exists()

    (tmp_path / "level").write_text("1.000000001")  # as another version of a library might give
    with warnings.catch_warnings(action="error", category=episweep.EpisweepWarning):
        assert (run(model, 4, a=range(30))["status"] == 1).all()


def test_a_replica_too_slow_to_recompute_is_told_and_not_recomputed(run, tmp_path):
    model = reading(str(tmp_path / "level"), pause=0.7)
    stored(tmp_path, model, 1)
    (tmp_path / "level").write_text("2")
    with pytest.warns(episweep.EpisweepWarning, match="none fits in 5% of this run"):
        assert run(model, 2)["status"].all()


def test_the_check_takes_a_twentieth_of_the_replicas(tmp_path):
    """With a clock of its own: each replica is said to take a second."""
    fill(definition := small(replicas=50), tmp_path / "c.zarr")
    plan, points = planned(definition), []

    def compute(batch):
        (computed := plan.compute(batch)).seconds = len(batch)
        points.extend(batch.points[k]["T"] for k in batch.point)
        yield np.arange(len(batch)), computed

    check = recheck.Recheck(plan, stored_cube(str(tmp_path / "c.zarr")), compute)
    check.before_adding("c", 400, recheck.Effort(), time.monotonic(), wait=None)
    assert len(points) == 20 and set(points[:2]) == {0.3, 0.5}


def test_a_chunk_is_read_only_if_its_replicas_can_be_recomputed(tmp_path, monkeypatch):
    fill(definition := cheap(2000, t_max=300), tmp_path / "c.zarr")
    plan, batches, readings = planned(definition), [], itertools.count()
    monkeypatch.setattr(time, "thread_time", lambda: 0.003 * next(readings))

    def compute(batch):
        (computed := plan.compute(batch)).seconds = 1e-6
        batches.append(batch)
        yield np.arange(len(batch)), computed

    check = recheck.Recheck(plan, stored_cube(str(tmp_path / "c.zarr")), compute)
    check.before_adding("c", 400, recheck.Effort(), time.monotonic(), wait=None)
    assert len(batches) == next(readings) / 2 == 2  # the first is free, and 4 ms allow one more


def test_a_model_that_draws_from_the_global_generator_is_named_and_goes_on(run, tmp_path):
    @episweep.model(curves=[], summaries=["heads"], t_max=1)
    def coin(p, rng, times):
        return np.random.random() < 0.5

    stored(tmp_path, coin, 40)
    with pytest.warns(episweep.EpisweepWarning, match="np.random"):
        assert run(coin, 80)["status"].all()


def memoising():
    known = {}

    def level(a):
        return known.setdefault(a, a + 6.0)

    @episweep.model(parameters={"a": Parameter(int, 0)}, curves=["I"], t_max=2)
    def memoised(p, rng, times):
        return np.full(len(times), level(p.a))

    return memoised, level, known


def test_running_a_model_is_no_edit():
    model, _, known = memoising()
    before = version_of(model)
    episweep.simulate(model, a=[1, 2])
    episweep.simulate(model, a=3)
    assert len(known) == 3 and version_of(model) == before
    # The first release named such a cube by its full memo.
    other, _, memo = memoising()
    memo.update({5: 11.0})
    as_released = Version(version_of(other).kernel)
    episweep.simulate(model := memoising()[0], a=5)
    assert version_of(model, as_released) == as_released != Version(before.kernel)


def test_data_that_change_no_result_are_no_edit_but_other_data_are(run, tmp_path):
    model, level, known = memoising()
    stored(tmp_path, model, 2, a=[1, 2])
    level(99)  # called by the user, so episweep has not seen the memo fill
    assert run(model, 3, a=[1, 2])["I"].sel(a=2).values.ravel().tolist() == [8] * 9
    assert episweep.open_cube(tmp_path / "c.zarr").attrs["code_hash"] == version_of(model).code_hash
    known[2] = 0.0
    with pytest.raises(EpisweepError, match="code has changed"):
        run(model, 3, a=[1, 2])


def test_a_cube_without_the_second_hash_resumes(run, tmp_path):
    stored(tmp_path, model := reading(str(tmp_path / "level")), 2)
    group = json.loads((seal := tmp_path / "c.zarr/zarr.json").read_text())
    del group["attributes"]["code_hash"]
    seal.write_text(json.dumps(group))
    assert run(model, 3).equals(episweep.simulate(model, replicas=3, seed=1))


NOTEBOOK = """
@{decorator}
def helper(x):
    return SCALE * x

@episweep.model(curves=[], summaries=["x"], t_max=1)
def flat(p, rng, times):
    return helper(1.0)
"""


@pytest.mark.parametrize(
    "decorator",
    ["numba.njit", "numba.njit('f8(f8)')", "functools.cache", "functools.cache\n@numba.njit"],
)
def test_a_redefined_constant_reaches_what_was_compiled_or_cached(decorator):
    names = {"numba": numba, "functools": functools, "episweep": episweep, "SCALE": 1.0}
    exec(NOTEBOOK.format(decorator=decorator), names)
    assert episweep.simulate(names["flat"])["x"] == 1
    names["SCALE"] = 2.0
    assert episweep.simulate(names["flat"])["x"] == 2


def test_a_stale_ufunc_is_refused():
    names = {"numba": numba, "episweep": episweep, "SCALE": 1.0}
    exec(NOTEBOOK.format(decorator="numba.vectorize"), names)
    episweep.simulate(names["flat"])
    names["SCALE"] = 2.0
    with pytest.raises(EpisweepError, match=r"helper uses has changed.*Define it again"):
        episweep.simulate(names["flat"])


def test_a_study_is_not_continued_with_other_code(shared_ray, tmp_path):
    @episweep.model(parameters={"r": Parameter(float, 1)}, curves=["I"], deterministic=True)
    def line(p, rng, times):
        return float((tmp_path / "level").read_text()) * p.r * times

    def fit(trials):
        keys = {"model": line, "trials": trials, "seed": 1}
        keys |= {"data": {"values": [0, 2, 4, 7, 8], "match": "I"}}
        keys["parameters"] = {"r": {"low": 1, "high": 3}}
        return episweep.fit(keys, out=tmp_path, workers=1, tracking=False)

    (tmp_path / "level").write_text("1")
    fit(4)
    (tmp_path / "level").write_text("2")
    with pytest.raises(EpisweepError, match=r"trial \d now has another loss"):
        fit(24)


def test_a_distribution_of_scipy_does_not_bring_in_the_global_generator():
    delay = scipy.stats.gamma(2)

    @episweep.model(curves=[], summaries=["x"], t_max=1)
    def delayed(p, rng, times):
        return delay.rvs(random_state=rng)

    first, as_released = version_of(delayed), fingerprint(delayed, as_first_released=True).digest
    assert version_of(delayed, stored := Version(f"1+{as_released}")) == stored
    np.random.random()
    assert version_of(delayed, stored) == first


def test_a_cached_helper_reaches_the_actors(run, tmp_path):
    helper = "import functools\n@functools.cache\ndef scale(n=3): return n and 10 + scale(n - 1)"
    helper += "\nclass S:\n    @functools.cached_property\n    def size(self): return 10"
    helper = helper.replace("10 + scale", "S().size + scale")
    assert run(write_plugin(tmp_path, helper)["model"], 1)["x"] // 1 == 30


def test_the_hash_follows_a_module_that_is_passed_on(tmp_path):
    helper = "import rates\ndef of(m): return m.SIZE\ndef scale(): return rates.N + of(rates)"
    versions = set()
    for size in (10, 20):
        (tmp_path / "rates.py").write_text(f"N = 1\nSIZE = {size}")
        versions.add(version(tmp_path, helper=helper))
    assert len(versions) == 2


def test_a_generator_of_the_models_own_is_named_and_is_no_edit(run, tmp_path):
    helper = "G = np.random.default_rng()\ndef scale(): return G.random()"
    assert version(tmp_path, helper=helper) == version(tmp_path, helper=helper)
    with pytest.warns(episweep.EpisweepWarning, match="replicas can repeat one another"):
        run(write_plugin(tmp_path, helper)["model"], 1)
