import os
import select
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep.tracking.cubes import layout
from episweep.tracking.exports.tables import as_text
from tests.sweeps.small import fill, small

SCHOOL = Path(__file__).parents[2] / "examples/school.toml"
TINY = ["--set=L=8", "--set=T=0.3,0.5", "--set=replicas=3", "--set=t_max=8", "--no-tracking"]


def imports_of(*arguments):
    script = "import atexit, sys; from episweep.cli import main\n"
    script += "atexit.register(lambda: print(*sys.modules)); main()"
    ran = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    modules = set(ran.stdout.splitlines()[-1].split())
    assert "episweep.cli" in modules
    return ran, modules


def test_help_imports_nothing_heavy():
    ran, modules = imports_of("--help")
    assert ran.returncode == 0
    assert "typer" in modules
    assert not modules & {"numpy", "pydantic", "ray", "mlflow", "numba", "xarray", "pandas"}


def test_a_bad_file_is_refused_in_one_line_before_ray_or_mlflow_is_imported(tmp_path):
    (tmp_path / "bad.toml").write_text('model = "ising-contact"\n[parameters]\nT = -1\n')
    ran, modules = imports_of("run", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert ran.returncode == 2
    assert ran.stderr == "Error: T = -1 is not allowed: it must be a number, above 0.\n"
    assert not modules & {"ray", "mlflow"}
    assert not (tmp_path / "out").exists()


def test_a_dry_run_gives_size_and_cost_without_ray(tmp_path):
    ran, modules = imports_of("run", "ising-contact", "--dry-run", "--out", tmp_path / "out", *TINY)
    for fact in ("2 (2 T)", "3 a point, 6 in all", "1.06 kB", "roughly"):
        assert fact in ran.stdout
    assert not modules & {"ray", "mlflow"}
    assert not (tmp_path / "out").exists()


def test_a_dry_run_counts_what_is_done_and_refuses_what_a_run_would(cli):
    fill(small(), "results/small.zarr", at_most=7)
    same = ["run", "ising-airborne", "--dry-run", "--json", "--set=name=small", "--set=t_max=8"]
    assert cli(*same, "--set=L=8", "--set=T=0.5,0.7").json["done"] == 2
    assert "L was 8 and is now 9" in cli(*same, "--set=L=9").err


def test_exponents_selects_points_and_says_when_the_sweep_has_a_window_of_its_own(cli):
    fill(small(window=[2, 6]), "c.zarr")
    answer = cli("exponents", "c.zarr", "--select=T=0.5", "--json")
    assert [row["point"] for row in answer.json["points"]] == [{"T": 0.5}]
    assert "--window 2 6" in answer.err
    assert not cli("exponents", "c.zarr", "--window", 2, 6).err


def test_the_cost_of_tracking_very_many_points_is_told_beforehand(cli):
    many = [
        "run",
        "sir-ode",
        "--dry-run",
        "--set=N={start=1000,stop=20999,step=1}",
        "--set=beta=1",
        "--set=gamma=1",
    ]
    assert (
        "20,000 points to MLflow will take about 1 min beside the sweep, and 1.4 GB"
        in cli(*many).err
    )
    untracked = cli(*many, "--no-tracking")
    assert untracked.code == 0 and "MLflow" not in untracked.err


def test_init_lists_presets_and_never_overwrites(cli):
    assert "ising-contact" in [preset["name"] for preset in cli("init", "--json").json["presets"]]
    assert cli("init", "ising-contact").code == 0
    assert cli("run", "ising-contact.toml", "--dry-run", "--json", *TINY).json["points"] == 2
    Path("ising-contact.toml").write_text("edited")
    assert cli("init", "ising-contact").code == 2
    assert Path("ising-contact.toml").read_text() == "edited"


def test_models_come_from_their_declarations(cli):
    assert cli("models", "ising-contact", "--json").json["parameters"]["T"]["default"] == 0.4
    assert "ising-airborne" in cli("models").out
    assert "final_size" in cli("models", "ising-airborne").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "ising-contakt"], "Did you mean 'ising-contact'?"),
        (["run", "missing.toml"], "There is no file missing.toml"),
        (["run", "broken.toml"], "not valid TOML: Invalid value (at line 1"),
        (["run", "ising-contact", "--workers=0"], "workers = 0 is not allowed"),
        (["run", "ising-contact", "--out=broken.toml"], "Cannot write"),
        (["models", "[/bold]"], "Unknown model '[/bold]'"),
        (["status"], "There is no cube at results"),
        (["export", "."], "There is no cube at ."),
        (["run", "broken"], "Did you mean broken.toml?"),
        (["run", "model.py"], 'Name it in a .toml file: model = "model.py"'),
        (["run", "results/broken.zarr"], "is a result. Give the .toml file"),
        (["run", SCHOOL], "Use `episweep fit`"),
        (["exponents", "broken.toml"], "Did you mean results/broken.zarr?"),
        (["run", "ising-contact", "--set=T=0,5"], "T=0,5 is two values. For one number, write 0.5"),
        (["run", "brownian", "--set=tau=1", "--set=τ=-2"], "τ is set twice, and -2 counts"),
        (["run", "seir-lockdown", "--set=lockdown.factor=1"], "--set changes.lockdown.factor=1"),
    ],
)
def test_a_mistake_gives_one_message_and_exit_code_2(cli, arguments, message):
    Path("broken.toml").write_text("model = ising")
    Path("results/broken.zarr").mkdir(parents=True)
    answer = cli(*arguments)
    assert (answer.code, answer.out) == (2, "")
    assert message in answer.err


def test_an_address_where_nothing_listens_is_refused(tmp_path):
    ran, _ = imports_of("run", "ising-contact", "--address=127.0.0.1:9", "--out", tmp_path, *TINY)
    assert ran.returncode == 2
    assert "Cannot reach Ray at 127.0.0.1:9" in ran.stderr


@pytest.mark.system
def test_a_sweep_joins_the_cluster_in_ray_address_and_shows_a_bar_on_a_terminal(
    tmp_path, shared_ray
):
    import pty

    import ray

    jobs = len(ray._private.state.jobs())
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "episweep", "run", "ising-airborne", "--workers=1", *TINY]
    command.append("--set=replicas=2000")
    environment = os.environ | {"RAY_ADDRESS": shared_ray, "TERM": "xterm"}
    with subprocess.Popen(command, env=environment, cwd=tmp_path, stderr=terminal) as sweep:
        printed = b""
        while select.select([screen], [], [], 0.2)[0] or sweep.poll() is None:
            printed += os.read(screen, 100_000) if select.select([screen], [], [], 0)[0] else b""
    assert sweep.returncode == 0
    shown = printed.decode()
    assert all(part in shown for part in ("━", "4,000 of 4,000 replicas", "a second", "left"))
    assert len(ray._private.state.jobs()) == jobs + 1
    assert episweep.open_cube(tmp_path / "results/ising-airborne.zarr")["I"].notnull().all()


def test_status_shows_progress_and_damage_and_readers_name_the_cure(cli):
    fill(small(), "results/small.zarr", at_most=7)
    assert "7 done, 3 pending" in cli("status").out
    Path("results/small.zarr/I/c/0/0/0").write_bytes(b"broken")
    answer = cli("status", "results/small.zarr")
    assert answer.code == 1
    assert "0 done, 3 pending, 7 damaged" in answer.out
    for command in ("export", "exponents"):
        assert "Run its sweep again to repair" in cli(command, "results/small.zarr").err
    assert [file.name for file in Path("results").iterdir()] == ["small.zarr"]


@pytest.mark.parametrize("keys", [{}, {"zip": ["T", "D"]}], ids=["grid", "zipped"])
def test_exports_hold_every_finished_replica(cli, monkeypatch, keys):
    monkeypatch.setattr(layout, "VALUES_PER_CHUNK", 3 * 9)
    fill(small({"D": [2, 3]}, **keys), "c.zarr", at_most=2)
    cube = episweep.open_cube("c.zarr")
    for format in ("csv", "parquet", "netcdf"):
        assert cli("export", "c.zarr", "--format", format).code == 0
    with xr.open_dataset("c.nc") as netcdf:
        xr.testing.assert_identical(netcdf, cube)

    table = pd.read_csv("c.csv")
    assert list(table)[-8:] == ["T", "D", "replica", "time", "S", "I", "R", "C"]
    assert len(table) == cube["I"].count()
    assert table["I"].dtype == int
    assert table.set_index(list(cube["I"].dims))["I"].to_xarray().sum() == cube["I"].sum()
    chosen = table.query("T == 0.5 and D == 3 and replica == 4")
    assert chosen["C"].tolist() == cube["C"].values.reshape(-1, 9)[-1].tolist()
    pd.testing.assert_frame_equal(pd.read_parquet("c.parquet"), table, check_dtype=False)

    assert cli("export", "c.zarr", "--summaries").out == "c-summaries.csv\n"
    assert pd.read_csv("c-summaries.csv")["peak"].mean() == pytest.approx(
        float(cube["peak"].mean())
    )
    assert "--force" in cli("export", "c.zarr", "c.csv").err
    assert "end it in .csv" in cli("export", "c.zarr", "c.xls").err


def test_labels_that_look_like_formulas_stay_text():
    table = pd.DataFrame({"=head": ["=1+1", "+a", "-b", "@c", "plain"], "count": [-1, 2, 3, 4, 5]})
    guarded = as_text(table)
    assert guarded["'=head"].tolist() == ["'=1+1", "'+a", "'-b", "'@c", "plain"]
    assert guarded["count"].tolist() == [-1, 2, 3, 4, 5]


@pytest.mark.system
def test_a_name_with_an_accent_under_the_locale_c(tmp_path):
    (tmp_path / "Ærø.toml").write_text('model = "sir-ode"\nname = "Zoë"', "utf-8")
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "episweep", "run", "Ærø.toml", "--workers=1"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | plain, check=True)
    assert episweep.open_cube(tmp_path / "results/Zoë.zarr")["status"].all()
