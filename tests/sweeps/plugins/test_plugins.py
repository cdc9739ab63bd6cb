import importlib
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, Parameter
from episweep.analysis.indexing.status import Status
from episweep.sweeps.plugins.fingerprint import version_of
from episweep.sweeps.plugins.loading import load_model
from tests.sweeps.small import expected, fill

EXAMPLES = Path(__file__).parents[3] / "examples"

PLUGIN = """
import numba, numpy as np, episweep
import helper
{imports}
@episweep.model(curves=[], summaries=["x"], t_max=1)
{decorator}
def plugin(p, rng, times):
    return helper.scale() + rng.random()
"""


def write_plugin(folder, helper="def scale(): return 10", decorator="", imports=""):
    (folder / "helper.py").write_text(f"import numba, numpy as np\n{helper}\n")
    (folder / "plugin.py").write_text(PLUGIN.format(decorator=decorator, imports=imports))
    return {"model": str(folder / "plugin.py"), "replicas": 8, "seed": 1}


def version(folder, **parts):
    return version_of(load_model(write_plugin(folder, **parts)["model"], folder))


@pytest.mark.system
def test_the_example_runs_on_ray_and_gives_the_cube_of_simulate(shared_ray, tmp_path):
    assert len((EXAMPLES / "seir.py").read_text().splitlines()) <= 40
    cube = episweep.run(EXAMPLES / "seir.toml", out=tmp_path, workers=1, tracking=False)
    xr.testing.assert_equal(cube, expected(EXAMPLES / "seir.toml"))
    assert (cube["S"] + cube["E"] + cube["I"] + cube["R"] == 1000).all()
    assert cube["ended"].equals((cube["E"] + cube["I"]).isel(time=-1, drop=True) == 0)
    assert (cube["peak_time"].mean("replica").diff("sigma") < 0).all()
    assert episweep.exponents(cube)["mu"].dims == ("sigma",)


def test_a_typo_is_located_and_once_it_is_mended_the_same_sweep_runs(shared_ray, tmp_path):
    def run(helper):
        return episweep.run(write_plugin(tmp_path, helper), out=tmp_path, workers=1, tracking=False)

    # Later releases of cloudpickle put the helper in the model's own file.
    with pytest.raises(
        EpisweepError, match=r"NameError: .*'ten'.* \(in (scale, line 2|plugin, line 8)\)"
    ):
        run("def scale(): return ten")
    assert (run("def scale(): return 10")["x"] // 10 == 1).all()


@pytest.mark.system
def test_after_a_helper_is_edited_the_new_code_runs_and_nothing_is_mixed(shared_ray, tmp_path):
    def run(scale, name):
        helper = f"@numba.njit(cache=True)\ndef scale(): return {scale}"
        definition = write_plugin(tmp_path, helper, decorator="@numba.njit(cache=True)")
        here = expected(definition)
        cube = episweep.run(definition | {"name": name}, out=tmp_path, workers=4, tracking=False)
        xr.testing.assert_equal(cube, here)
        return set(cube["x"].values // 10)

    assert run(10, "first") == {1}
    with pytest.raises(EpisweepError, match=r"kernel version was 1\+\w+ and is now 1\+"):
        run(20, "first")
    assert run(20, "second") == {2}


@pytest.mark.system
def test_four_actors_compile_a_built_in_kernel_into_an_empty_cache(tmp_path):
    script = """
import episweep
from episweep.sweeps.cluster.embedded import start_embedded
start_embedded(cpus=4)
sweep = {"model": "ising-contact", "replicas": 200, "seed": 1, "t_max": 20}
cube = episweep.run(sweep, workers=4, tracking=False)
assert cube.equals(episweep.simulate(**sweep))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, check=True)
    assert [*(tmp_path / "cache").rglob("*.nbc")]


def test_an_imported_model_reaches_actors_that_cannot_see_its_files(
    shared_ray, tmp_path, monkeypatch
):
    (folder := tmp_path / "code").mkdir()
    write_plugin(folder, "class Scale:\n    size = 10\ndef scale(): return Scale().size")
    monkeypatch.syspath_prepend(folder)
    model = importlib.import_module("plugin").plugin
    try:
        assert version_of(model) == version_of(load_model("plugin.py", folder))
        folder.rename(tmp_path / "gone")
        cube = episweep.run({"model": model, "seed": 1}, out=tmp_path, tracking=False)
    finally:
        del sys.modules["plugin"], sys.modules["helper"]
    assert cube.equals(episweep.simulate(model, seed=1))


@pytest.mark.parametrize(
    "helper",
    [
        "def scale(): return {}",
        "SIZE = {}\ndef scale(): return SIZE",
        "def scale(size={}): return size",
        "TABLE = np.full(5000, 0); TABLE[2500] = {}\ndef scale(): return TABLE.sum()",
        "TABLE = dict(a={})\ndef scale(): return sum(TABLE[k] for k in 'a')",
        "scale = (lambda size: lambda: size)({})",
        "import functools\n@functools.cache\ndef scale(): return {}",
        "import functools\nscale = functools.partial(abs, {})",
        "class Scale:\n    def __call__(self): return {}\nscale = Scale()",
        "class Scale:\n    @staticmethod\n    def of(): return {}\nscale = Scale.of",
        "import dataclasses\n@dataclasses.dataclass\nclass S:\n    size: int\n"
        "s = S({})\ndef scale(): return s.size",
        "@numba.njit\ndef inner(): return {}\n@numba.njit\ndef scale(): return inner()",
        "@numba.vectorize\ndef inner(x): return x * {}\ndef scale(): return inner(1)",
        "def scale(n=3): return scale(n - 1) if n else {}",
        "class S:\n    __slots__ = ['size']\ns = S(); s.size = {}\ndef scale(): return s.size",
    ],
    ids=range(15),
)
def test_the_version_follows_what_decides_results_and_nothing_else(tmp_path, helper):
    first = version(tmp_path, helper=helper.format(10))
    assert version(tmp_path, helper=helper.format(20)) != first
    assert version(tmp_path, helper=f"# Why.\n\n{helper.format(10)}\nUNUSED = 1") == first


def test_the_version_follows_a_module_that_is_used_indirectly(tmp_path):
    versions = set()
    for size in (10, 20):
        (tmp_path / "rates.py").write_text(f"import helper\nSIZE = {size}")
        versions.add(
            version(tmp_path, helper="import rates\ndef scale(): return vars(rates)['SIZE']")
        )
    assert len(versions) == 2


def test_the_version_is_the_same_in_another_process(tmp_path):
    here = version(
        tmp_path, helper="def scale(): return len({'a', 'b', 'c'}) + ('a' in {'a', 'b'})"
    )
    script = "import episweep; a = episweep.simulate('plugin.py').attrs; "
    script += "print(a['kernel_version'], a['code_hash'])"
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
        == f"{here.kernel} {here.code_hash}\n"
    )


@episweep.model(
    parameters={"a": Parameter(int, 0), "b": Parameter(int, 0)}, curves=[], summaries=["x"], t_max=1
)
def picky(p, rng, times):
    if p.a < 0:
        raise ArithmeticError("no negative a")
    return rng.random()


def test_points_that_raise_are_reported_and_the_rest_are_kept(shared_ray, cli):
    settings = [f"--set=model={__file__}:picky", "--set=a=-1,1,2", "--set=b=5,6"]
    Path("picky.toml").write_text("seed = 77\nreplicas = 30")
    answer = cli("run", "picky.toml", "--no-tracking", "--workers=1", *settings)
    assert answer.code == 1
    for b in (5, 6):
        assert f"a=-1, b={b}, seed 77, replica 0: ArithmeticError: no negative a" in answer.err
    assert "60 replicas failed" in answer.err
    cube = episweep.open_cube("results/picky.zarr")
    assert (cube["status"].sel(a=-1) == Status.FAILED).all()
    assert cube.sel(a=[1, 2]).equals(
        episweep.simulate(picky, a=[1, 2], b=[5, 6], replicas=30, seed=77)
    )


def test_a_sweep_in_which_everything_raises_stops_early(shared_ray, tmp_path):
    definition = {"model": picky, "replicas": 1000, "parameters": {"a": range(-1000, 0)}}
    with pytest.raises(EpisweepError, match="stopped early"):
        episweep.run(definition, out=tmp_path, workers=1, tracking=False)
    status = episweep.open_cube(tmp_path / "picky.zarr")["status"]
    assert (status == Status.PENDING).mean() > 0.9


def test_text_and_switches_are_axes_and_a_longer_label_stays_whole(tmp_path):
    @episweep.model(
        parameters={"label": Parameter(str, "a"), "loud": Parameter(bool, False)},
        curves=[],
        summaries=["length"],
    )
    def labelled(p, rng, times):
        return {"length": len(p.label) * (1 + p.loud)}

    long = "a much longer label, with ü and 疫"
    for labels in (["a", "bb"], [long]):
        fill(
            {"model": labelled, "seed": 1, "parameters": {"label": labels, "loud": [True, False]}},
            tmp_path / "c.zarr",
        )
    cube = xr.open_zarr(tmp_path / "c.zarr", consolidated=False)
    assert cube["label"].values.tolist() == ["a", "bb", long]
    assert cube["length"].sel(label=long, loud=True) == 2 * len(long)


def test_an_installed_package_registers_a_model(tmp_path, monkeypatch, cli):
    write_plugin(tmp_path)
    (info := tmp_path / "extra-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[episweep.models]\nplugin = plugin:plugin\nlost = no:where"
    )
    monkeypatch.syspath_prepend(tmp_path)
    try:
        assert 10 < episweep.simulate("plugin")["x"] < 11
        listed = cli("models")
        assert "plugin" in listed.out
        assert "Cannot load the model 'lost'" in listed.err
    finally:
        del sys.modules["plugin"], sys.modules["helper"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "declares no model"),
        ("\n\n1 / 0", "line 3: ZeroDivisionError"),
        ("def f(:", "SyntaxError"),
        ("a = model(name='a')(len); b = model(name='b')(len)", "Choose one, as in bad.py:a"),
        ("m = model(curve=['I'])(len)", "Did you mean 'curves'?"),
        ("m = model(parameters={'r': Parameter(float, 1)})(len)", "r, R clash"),
        ("m = model(parameters={'seed': Parameter(int, 1)})(len)", "'seed' belongs to the sweep"),
        ("m = model(parameters={'x': 0.3})(len)", "x is not a Parameter"),
        ("m = model(parameters={'x': Parameter(int, 0.3)})(len)", "The default x = 0.3"),
        ("m = model(curves=['a/b'])(len)", "'a/b' is not a plain name"),
        ("@model()\ndef m(p, rng, times):\n    import bad", "Move that import to the top"),
    ],
    ids=range(11),
)
def test_a_faulty_plug_in_is_refused_with_the_cause(tmp_path, text, message):
    imports = "from episweep import Parameter, model; " if "model" in text else ""
    (tmp_path / "bad.py").write_text(imports.replace("; ", "\n") + text)
    with pytest.raises(EpisweepError, match=re.escape(message)):
        episweep.simulate(str(tmp_path / "bad.py"))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "its 2 declared outputs"),
        ((np.zeros(3), 1), r"I must be numbers of shape \(4,\)"),
        ((np.full(4, 0.5), 1), "I has values that int32 cannot hold"),
        ((np.full(4, 2**40), 1), "I has values that int32 cannot hold"),
        ({"I": np.zeros(4), "y": 1}, "but declares"),
    ],
)
def test_outputs_that_would_be_stored_wrongly_are_errors(returned, message):
    declare = episweep.model(name="odd", curves=["I"], summaries=["x"], dtype="int32", t_max=3)
    with pytest.raises(ValueError, match=message):
        episweep.simulate(declare(lambda p, rng, times: returned))


def test_a_parameter_may_be_called_mu():
    @episweep.model(parameters={"mu": Parameter(float, 1)}, curves=["I"], deterministic=True)
    def power(p, rng, times):
        return times**p.mu

    fit = episweep.exponents(episweep.simulate(power, mu=[1, 2]), (10, 50))
    assert fit["mu"].values == pytest.approx(fit["mu_parameter"].values)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_curve_that_is_no_number_has_no_summaries(bad):
    @episweep.model(parameters={"breaks": Parameter(int, 9)}, curves=["I", "C"], t_max=4)
    def diverging(p, rng, times):
        return (np.where(times < p.breaks, [1, 3, 2, 1, 0], bad),) * 2

    with pytest.warns(episweep.EpisweepWarning, match="is NaN or infinite in some replicas"):
        found = episweep.simulate(diverging, breaks=[3, 9]).isel(replica=0)
    summaries = found[["peak", "peak_time", "ended", "final_size"]].to_array()
    assert summaries.sel(breaks=3).isnull().all()
    assert summaries.sel(breaks=9).values.tolist() == [3, 1, 1, 0]


def test_the_actors_warnings_reach_the_user_once_each(shared_ray, tmp_path):
    @episweep.model(curves=["I"], t_max=2)
    def careless(p, rng, times):
        warnings.warn("The step is too long.", stacklevel=1)
        return np.minimum(np.exp(1000 * times), 5)

    with pytest.warns(episweep.EpisweepWarning) as heard:
        episweep.run({"model": careless, "replicas": 50}, out=tmp_path, workers=1, tracking=False)
    first, second = (str(each.message) for each in heard)
    assert first == "The step is too long."
    assert re.match(r"RuntimeWarning in the model, line \d+: overflow", second)
