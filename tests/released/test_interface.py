"""Nothing public disappears, and nothing becomes public by accident.

`promised.txt` and `promised_results.txt` only ever gain lines.
"""

from pathlib import Path

import pytest

import episweep
from episweep.sweeps.definitions.files import read_source
from tests.released import surface
from tests.released.conftest import FORMATS, unpacked
from tests.released.results import SLOW, assert_promised, keys_in, promised_in
from tests.sweeps.small import expected

CASES = "date,cases\n" + "".join(
    f"2021-03-{day:02},{round(5000 / (1 + 1.5 ** (14 - day))) + day % 3}\n" for day in range(1, 26)
)


def test_names_arguments_flags_and_file_keys():
    assert_promised(set(surface.items()), promised_in("promised.txt"))


def result_keys(cli):
    """Of the commands that need no Ray once the work is done, and of the functions' data sets."""
    Path("cases.csv").write_text(CASES)
    commands = {
        "run": "run crossed.toml --no-tracking",
        "run --dry-run": "run crossed.toml --dry-run",
        "fit": "fit school.toml --no-tracking",
        "exponents": "exponents results/crossed.zarr",
        "summary": "summary results/crossed.zarr",
        "compare": "compare results/crossed.zarr --baseline T=0.3",
        "threshold": "threshold results/crossed.zarr T",
        "scaling": "scaling results/crossed.zarr T",
        "sync": "sync results/crossed.zarr",
        "cases": "cases cases.csv --new",
        "growth": "growth cases.csv --curve logistic --slowdown 10",
        "likelihood": "likelihood later/steady.toml --set k=9,10",
        "forecast": "forecast later/results/steady.fit.nc",
        **{name: name for name in ("status", "models", "init")},
    }
    found = set()
    for label, command in commands.items():
        found |= keys_in(cli(*command.split(), "--json").json, f"json {label} ")
    for more in ([], ["--backtest"]):
        answer = cli("forecast", "cases.csv", "--new", "--no-tracking", "--json", *more)
        found |= keys_in(answer.json, "json forecast ")
    cases = episweep.read_cases("cases.csv", new=True)
    cube = episweep.open_cube("results/crossed.zarr")
    fit = episweep.open_fit("results/school.fit.nc")
    twice = expected({"model": "branching", "t_max": 3, "points": [{"R0": 2}] * 2})
    tables = {
        "exponents": episweep.exponents(cube),
        "summary": episweep.summary(cube),
        "pooled": episweep.summary(twice, pool=True)[["draws"]],
        "repeats": twice["R0"].coords,
        "compare": episweep.compare(cube, {"T": 0.3}),
        "threshold": episweep.threshold(cube, "T"),
        "scaling": episweep.scaling(cube, "T"),
        "waves": episweep.waves(episweep.read_cases("cases.csv", new=True)),
        "Fit.curve": fit.curve,
        "replay": episweep.replay(cube.isel(T=0, replica=0), [0, 1]),
        "likelihood": episweep.likelihood(read_source("later/steady.toml")[0] | {"parameters": {}}),
        "forecast": episweep.forecast("later/results/steady.fit.nc").coords,
        "forecast-of-cases": episweep.forecast(cases).variables,
        "backtest": episweep.forecast(cases, backtest=True).variables,
        "cube.attrs": episweep.simulate("branching").attrs,
    }
    return found | {f"result {label} {name}" for label in tables for name in tables[label]}


@pytest.mark.system
def test_keys_of_results(results, cli):
    unpacked(FORMATS[1], Path("later"))
    lines = promised_in("promised_results.txt")
    assert_promised(result_keys(cli), {line for line in lines if line.split()[1] not in SLOW})


def test_the_json_of_every_command_is_promised():
    commands = {line.split()[1] for line in surface.items() if line.endswith(" --json")}
    lines = promised_in("promised_results.txt")
    assert commands == {line.split()[1] for line in lines if line.startswith("json")}
