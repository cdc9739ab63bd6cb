"""Every option of every command changes what comes out, or is refused by name.

The options come from the parser, and the kinds of figure from their tables. A new one fails the
first test until `tries` has a value for it. MLflow's process and server, a cluster's job server and
the live window are stood in for, and what they are told counts as coming out.
"""

import hashlib
import re
import shutil
import tomllib
import traceback
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import typer.main

import episweep
from episweep.analysis.calibration.result import tree_of
from episweep.analysis.indexing.selection import varied
from episweep.analysis.plots import figures, saving
from episweep.analysis.reports import pictures
from episweep.cli import app
from episweep.papers import run as papers
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.jobs import client
from episweep.sweeps.jobs.bundle import _toml
from episweep.tracking.fits.results import write_result
from episweep.tracking.mlflow import ui
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import store_uri
from episweep.tracking.mlflow.sync import live
from tests.options.subjects import SWEEPS, contents_of, write_files
from tests.sweeps.fits.local import fit_here
from tests.sweeps.fits.test_execution import STEADY
from tests.sweeps.small import fill

OPTIONS = {
    name: [each.opts[0] for each in command.params if each.param_type_name == "option"]
    for name, command in typer.main.get_command(app).commands.items()
}
CUBES = [f"results/{name}.zarr" for name in (*SWEEPS, "steady")]
DRAWN = ("plain", "groups", "scenarios", "sensitivity", "graph")  # as every kind of figure
OPTIMUM = """
model = "sir-ode"
seed = 1
parameters.beta = [0.2, 0.3]
optimum = { minimise = "peak", over = "beta" }
"""
FIT = "results/steady.fit.nc"


def calls_of(command):
    """The command lines to which each option is added."""
    cubes = [[cube] for cube in CUBES]
    kinds = [f"--kind={kind}" for kind in (*figures.CUBE_KINDS, "degrees")]
    tracked = {
        "run": [["points.toml"]],
        "sensitivity": [["sensitivity.toml"]],
        "threshold": [["threshold.toml"]],
        "scaling": [["scaling.toml"]],
        "optimum": [["optimum.toml"]],
        "fit": [["again.toml"]],
        "likelihood": [["chance.toml"]],
        "forecast": [[FIT]],
        "submit": [
            ["points.toml"],
            ["steady.toml"],
            ["likelihood", "chance.toml"],
            ["forecast", FIT],
        ],
        "reproduce": [["poisson", "--quick"]],
    }.get(command, [])
    others = {
        "summary": cubes,
        "exponents": cubes,
        "compare": [
            *cubes,
            *([*cube, "--baseline={last}"] for cube in cubes),
            *([*cube, "--json", "--baseline", *cube] for cube in cubes),
        ],
        "threshold": [*cubes, *([*cube, "{axis}"] for cube in cubes)],
        "scaling": [["results/scaling.zarr"], ["results/plain.zarr", "T"]],
        "plot": [
            *cubes,
            *([f"results/{name}.zarr", kind] for name in DRAWN for kind in kinds),
            [FIT],
            *([FIT, f"--kind={kind}"] for kind in figures.FIT_KINDS),
            [CUBES[0], "named.png"],
        ],
        "report": [*([f"results/{name}.zarr"] for name in (*DRAWN, "points", "steady")), [FIT]],
        "animate": [[*cube, "stills.png", "--frames=2"] for cube in cubes],
        "export": [
            [*cube, *how] for cube in cubes for how in ([], ["--summaries"], ["--estimates"])
        ]
        + [[CUBES[0], "taken.csv"]],
        "status": [[], [CUBES[0]]],
        "sync": [["results/uncurved.zarr"], [FIT]],
        "ui": [[], ["--tracking-uri=sqlite:///given.db"]],
        "cases": [[f"{name}.csv", *more] for name, more in CASE_FILES]
        + [["daily.csv", "--export=taken.csv"]],
        "growth": [["totals.csv"], ["daily.csv", "--daily", "--missing=zero"]],
        "forecast": [
            *([name, "--steps=1"] for name in ("daily.csv", "places.csv")),
            [FIT, "--backtest", "--refits=1"],
            *([FIT, f"--csv={name}.csv", "--location=A"] for name in ("taken", "new")),
        ],
        "submit": [["forecast", FIT, "--backtest"]],
        "reproduce": [["poisson"]],
        "init": [[], ["dots"]],
        "models": [[], ["dots"]],
        "jobs": [[], ["stop", "a"], ["resume", "a"], ["follow", "a"]],
        "watch": [["dots"]],
    }
    return [*tracked, *([*call, "--no-tracking"] for call in tracked), *others.get(command, [])]


CASE_FILES = [("daily", []), ("totals", []), ("totals", ["--new"])]


def tries(command, cube):
    """By option, what to add to a command line. One of the forms in a tuple must tell."""
    axes = varied(cube) if cube is not None else []
    # Either end of an axis may be what is shown anyway, as a baseline or the middle point.
    ends = [tuple(f"{name}={value}" for value in cube[name].values[[-1, 0]]) for name in axes]
    selections = ends or [("nothing=1",)]
    if cube is not None and cube.sizes["replica"] > 3:
        selections.append(("replica=0,2,3", "replica=1,2", "replica=3"))
    if cube is not None and "group" in cube.dims:
        selections.append("group=65+")
    settings = {"watch": ["quarantined=7", "replicas=3"]}.get(command, ["name=other"])
    found = {
        "--select": selections,
        "--baseline": [selections[0][0]],
        "--quantity": ["peak"]
        if command != "plot"
        else [("peak", "C"), ("mu", "nu"), ("C", "I", "major")],
        "--x": [tuple(axes) if axes[1:] else "nothing"],
        "--kind": [("sizes", "history")],
        # Where no window has a power law, only a wrong one shows that a comparison uses it.
        "--window": [("8 12", "8 9999") if command == "compare" else "8 12"],
        "--major": ["0.97"],
        "--pool": [""],
        "--format": [
            {"export": "parquet", "plot": "pdf", "reproduce": "svg"}.get(command, "latex")
        ],
        "--set": settings,
        "--graph": ["ring.txt"],
        "--model": ["blink.py"],
        "--replica": [("1", "2")],
        "--frames": ["3"],
        "--out": ["elsewhere"],
        "--workers": ["1"],
        "--address": ["{ray}"],
        "--patience": ["77"],
        "--tracking-uri": ["sqlite:///other.db"],
        "--study-uri": ["sqlite:///study.db"],
        "--experiment": ["another"],
        "--port": ["{port}"],
        "--particles": ["50"],
        "--repeats": ["3"],
        "--steps": ["2"],
        "--changes": ["halt.toml"],
        "--refits": ["2"],
        "--per": ["week"],
        "--generation-time": ["9"],
        "--generation-sd": ["1"],
        "--gaps": [("covered", "missing")],
        "--by": ["place"],
        "--figure": ["fan.png"],
        "--csv": ["hub.csv", "hub.csv --location A"],
        "--location": ["B"],
        "--target": ["cases=admissions"],
        "--include": ["ring.txt"],
        "--data": ["elsewhere"],
        "--column": ["nothing"],
        "--region": ["nowhere"],
        "--where": ["place=nowhere"],
        "--sum-over": ["nothing"],
        "--sheet": ["nothing"],
        "--date-column": ["nothing"],
        "--start": ["2020-03-05"],
        "--end": ["2020-04-10"],
        "--active-from": ["a b c"],
        "--cumulative": [("", "--not-cumulative")],
        "--falls": ["drop"],
        "--date-order": ["serial"],
        "--dated-by": ["nothing"],
        "--decimal": [","],
        "--encoding": ["nothing"],
        "--missing": ["zero"],
        "--share": ["0.4"],
        "--min-height": ["0.9"],
        "--min-rise": ["900"],
        "--smooth": ["7"],
        "--export": ["series.csv"],
        "--curve": ["exponential"],
        "--origin": ["2020-02-10"],
        "--method": ["log"],
        "--slowdown": ["5"],
        "--width": ["150mm"],
        "--height": ["400mm"],
        "--columns": ["1"],
        "--dpi": ["200"],
        "--plot": ["growth.png"],
    }
    switches = """--json --force --no-tracking --dry-run --survivors --summaries --estimates
        --growth --backtest --follow --quick --active --new --count-rows --offset --daily
        --bare"""
    return found | {name: [""] for name in switches.split()}


def holds_anyway(command, call, option):
    """Where what an option asks for is so already, or it makes no difference by its nature."""
    words = " ".join(call)
    return {
        # Nothing is logged of a cube's threshold, nor of a quick reproduction.
        "--no-tracking": ".zarr" in words or "--quick" in words,
        # These get a note that says so.
        "--refits": command == "forecast" and "--backtest" not in words,
        "--cumulative": command == "growth",
        # There is no power law in any window, and no limit for any replicas.
        "--window": words.endswith("scenarios.zarr --kind=growth"),
        "--select": words.endswith("graph.zarr --kind=limits"),
        # These hold nothing else.
        "--summaries": any(name in words for name in ("uncurved", "sensitivity", "scaling")),
        # There is no file to replace.
        "--force": (command == "export" or "--csv" in words) and "taken" not in words,
    }.get(option, False)


def names_it(message, line):
    """Whether it has the option's name or its value."""
    words = re.findall(r"\w+", " ".join(line).lower())
    return any(word in message.lower() for word in words)


def test_every_option_of_every_command_is_tried():
    for command, options in OPTIONS.items():
        assert calls_of(command), f"give {command} a command line in calls_of"
        assert set(options) <= set(tries(command, None)), "give the new option a value in tries"


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("options")):
        write_files(folder)
        for name, sweep in SWEEPS.items():
            fill(sweep, folder / f"results/{name}.zarr")
            Path(f"{name}.toml").write_text(
                "".join(f"{k} = {_toml(v)}\n" for k, v in sweep.items())
            )
        Path("optimum.toml").write_text(OPTIMUM)
        days = pd.date_range("2020-03-01", periods=8, name="date")  # the hubs' table needs dates
        pd.Series([95, 104, 99, 110, 93, 101, 97, 100], days, name="cases").to_csv("steady.csv")
        Path("steady.toml").write_text(re.sub(r"values = \[.*?\]", 'path = "steady.csv"', STEADY))
        Path("again.toml").write_text(f'name = "again"\n{STEADY}')
        chance = STEADY.replace("{ low = 50, high = 200 }", "100").replace('"ode"', '"binomial"')
        Path("chance.toml").write_text(chance)
        write_result(tree_of(fit := fit_here(folder / "steady.toml")), str(folder / FIT))
        best = {"model": tomllib.loads(STEADY)["model"], "parameters": fit.best}
        fill(best | {"name": "steady", "seed": 1, "t_max": 12}, folder / "results/steady.zarr")
        Path("halt.toml").write_text('changes.halt = { parameter = "k", factor = 0.5 }')
        Path("taken.csv").write_text("mine")
        fill(SWEEPS["uncurved"], folder / "elsewhere/uncurved.zarr")
        for store in ("results/mlflow.db", "elsewhere/mlflow.db", "given.db", "other.db"):
            store_uri(Address(database=folder / store))
        wave = [1, 2, 4, 7, 12, 20, 31, 44, 55, 60, 57, 48, 36, 25, 16, 10, 6, 4, 2, 1, 1, 1]
        daily = pd.Series([*wave, *(count // 2 + 1.5 for count in wave)], name="cases")
        daily.index = pd.date_range("2020-03-01", periods=len(daily), name="date")
        daily.iloc[-3] = -3  # so that the total falls
        daily.drop(daily.index[2]).clip(0).to_csv("daily.csv")
        places = pd.concat({"a": daily, "b": daily + 9}, names=["place"])
        places.clip(0).to_csv("places.csv")
        daily.cumsum().drop(daily.index[2]).to_csv("totals.csv")
    return folder


@dataclass(frozen=True)
class Outcome:
    code: int
    said: str
    printed: str
    files: list
    told: list

    def is_like(self, other):
        return all(
            getattr(self, k) == getattr(other, k) for k in ("code", "printed", "files", "told")
        )


def stand_in_for_pixels(figure, _, dpi=None):
    page = figure.get_size_inches().tolist(), figure.get_suptitle() == "", dpi
    return f"{contents_of(figure)} {page}".encode()


@pytest.fixture
def told(monkeypatch, shared_ray):
    """What the commands tell Ray and the services."""
    heard = []
    job = client.Job("a-1", "succeeded", datetime(2020, 1, 1, tzinfo=UTC), "a", "results", "")

    def begin(actors, model, graphs, memory, limits, is_quick=False, usual=Actors.__init__):
        heard.append(limits)
        anywhere = None if is_quick else shared_ray, None if is_quick else 1, limits[-1]
        usual(actors, model, graphs, memory, anywhere, is_quick)

    def log(sync):
        heard.append((sync._target.uri, sync._target.experiment))
        sync._synced = True
        return sync

    @contextmanager
    def serving(address, port, home):
        heard.append((str(address), port))
        yield SimpleNamespace(wait=lambda: None)

    def submit(bundle, options):
        heard.append((bundle.keys, bundle.files, bundle.options, options))
        return job

    def jobs_at(address):
        heard.append(address)
        one = dict.fromkeys(("find", "stop", "resume"), lambda _: job)
        more = {"submit": submit, "all": lambda: [job], "follow": lambda _: ["a line\n"]}
        return nullcontext(SimpleNamespace(**one, **more))

    def paper(workspace):
        workspace.sweep("tiny", model="sir-ode", t_max=5, record=[])
        with workspace.figure("tiny", "A stand-in for a paper, which takes minutes"):
            return []

    def window(replica):
        heard.append((replica.p, replica.identity.t_max))
        return SimpleNamespace(run=lambda: None)

    monkeypatch.setattr(Actors, "__init__", begin)
    monkeypatch.setattr(live.LiveSync, "__enter__", log)
    monkeypatch.setattr(ui, "latest_link", lambda *_: "")
    monkeypatch.setattr(ui, "serving", serving)
    monkeypatch.setattr(ui, "require_free", lambda port: None)
    monkeypatch.setattr(client, "jobs_at", jobs_at)
    monkeypatch.setattr("episweep.viewer.window.Window", window)
    monkeypatch.setattr(Actors, "would_help", lambda _: False)
    monkeypatch.setitem(papers.PAPERS, "poisson", paper)
    for module in (saving, pictures):  # several times quicker than drawing the pixels
        monkeypatch.setattr(module, "rendered", stand_in_for_pixels)
    return heard


@pytest.fixture
def outcome_of(cli, prepared, told, tmp_path):
    """Runs a command line on the prepared files, and then puts those back as they were."""

    def stamps():
        return {p: p.stat().st_mtime_ns for p in tmp_path.rglob("*") if p.is_file()}

    def content(path):
        """Of what a user looks at, since a name or a remark may differ where the figures do not."""
        if path.suffix not in (".png", ".gif", ".html", ".csv") or "artifacts" in path.parts:
            return re.sub("[0-9a-f]{32}", "", str(path))
        return hashlib.sha256(re.sub(rb"Only a selection.*", b"", path.read_bytes())).hexdigest()

    def stored(folder, _):
        return names if str(folder).endswith("results") else []

    def restore():
        for path in tmp_path.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        shutil.copytree(prepared, tmp_path, dirs_exist_ok=True, ignore=stored)
        for name in names:
            (tmp_path / "results" / name).symlink_to(prepared / "results" / name)

    def run(command, words):
        told.clear()
        try:
            answer = cli(command, *words)
        except Exception:  # so that all the faults are listed
            return Outcome(1, traceback.format_exc(-1), "", [], [])
        now = stamps()
        written = [path for path in now if now[path] != before.get(path)]
        files = sorted(content(path) for path in written if path.suffix != ".pyc")
        if written:
            restore()
        printed = "" if command in ("plot", "report", "animate", "export") else answer.out
        return Outcome(answer.code, answer.err, re.sub("[0-9a-f]{32}", "", printed), files, [*told])

    names = [cube.name for cube in prepared.glob("results/*.zarr")]
    restore()
    before = stamps()
    return run


SLOWEST = ("plot", "forecast", "fit", "reproduce", "export", "threshold", "compare", "optimum")


@pytest.mark.usefixtures("small_work_stays_here")
@pytest.mark.parametrize(
    "command",
    [
        pytest.param(each, marks=pytest.mark.trial if each in SLOWEST else pytest.mark.system)
        for each in OPTIONS
    ],
)
def test_an_option_is_honoured_or_refused(command, outcome_of, shared_ray, monkeypatch):
    if command == "reproduce":  # which joins Ray before it has any work
        monkeypatch.setenv("RAY_ADDRESS", shared_ray)
    faults, honoured = [], set()
    for call in calls_of(command):
        cube = episweep.open_cube(call[0]) if call and call[0] in CUBES else None
        added = tries(command, cube)
        last = added["--baseline"][0]
        known = {"ray": shared_ray, "port": 5123, "last": last, "axis": last.partition("=")[0]}
        call = [word.format(**known) for word in call]
        usual = outcome_of(command, call)
        if usual.code == 1:
            faults.append(f"{call} fails: {usual.said}")
        given = {word.partition("=")[0] for word in call} - {"--frames", "--location", "--refits"}
        if command == "forecast" and call[1:] not in ([], ["--no-tracking"]):  # which take long
            given |= {"--out", "--workers", "--address", "--patience", "--no-tracking"}
            given |= {"--tracking-uri", "--experiment"}
        of_tracking = ["--tracking-uri", "--experiment"] if "--no-tracking" in call else None
        for option in (each for each in of_tracking or OPTIONS[command] if each not in given):
            for forms in added[option]:
                lines = [
                    [form] if form.startswith("--") else [option, *form.format(**known).split()]
                    for form in (forms if isinstance(forms, tuple) else [forms])
                ]
                for line in lines:
                    found = outcome_of(command, [*call, *line])
                    is_refused = (usual.code, found.code) == (0, 2) and line != ["--daily"]
                    if found.code == 1 or (is_refused and not names_it(found.said, line)):
                        faults.append(f"{call} {line} ends with: {found.said}")
                    if found.code or not found.is_like(usual):
                        honoured |= {option} if found.code == 0 else set()
                        break
                else:
                    if not holds_anyway(command, call, option):
                        faults.append(" ".join([command, *call, *line]))
    # A refusal alone may be that of a wrong value. The readers' tests have files for theirs.
    if command not in ("cases", "growth"):
        of_readers = OPTIONS["cases"] if command == "forecast" else ()
        faults += sorted(set(OPTIONS[command]) - honoured - {"--data", "--model", *of_readers})
    assert not faults, "\n".join(["These options are ignored or badly refused:", *faults])
