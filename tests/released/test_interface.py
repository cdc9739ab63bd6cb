"""Nothing public disappears, and nothing becomes public by accident.

`promised.txt` and `promised_results.txt` only ever gain lines.
"""

from pathlib import Path

import episweep
from tests.released import surface

HERE = Path(__file__).parent
BY_USERS_NAMES = {"parameters", "best", "intervals", "ranking", "point", "axes", "hosts", "rows"}
BY_USERS_NAMES |= {"curves", "summaries", "covers"}

CASES = "date,cases\n" + "".join(
    f"2021-03-{day:02},{round(5000 / (1 + 1.5 ** (14 - day))) + day % 3}\n" for day in range(1, 26)
)


def assert_promised(found, file):
    promised = set((HERE / file).read_text("utf-8").splitlines())
    assert sorted(promised - found) == [], "these have disappeared, which breaks users' scripts"
    assert sorted(found - promised) == [], f"these are new; if they are meant, add them to {file}"


def test_names_arguments_flags_and_file_keys():
    assert_promised(set(surface.items()), "promised.txt")


def keys_in(value, at):
    if isinstance(value, list):
        return {at, *(key for item in value for key in keys_in(item, at))}
    if not isinstance(value, dict) or at.rpartition(".")[2] in BY_USERS_NAMES:
        return {at}
    return {key for name, item in value.items() for key in keys_in(item, f"{at}.{name}")}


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
        "sync": "sync results/crossed.zarr",
        "cases": "cases cases.csv --new",
        "growth": "growth cases.csv --curve logistic --slowdown 10",
        **{name: name for name in ("status", "models", "init")},
    }
    found = set()
    for label, command in commands.items():
        found |= keys_in(cli(*command.split(), "--json").json, f"json {label} ")
    cube = episweep.open_cube("results/crossed.zarr")
    fit = episweep.open_fit("results/school.fit.nc")
    tables = {
        "exponents": episweep.exponents(cube),
        "summary": episweep.summary(cube),
        "compare": episweep.compare(cube, {"T": 0.3}),
        "threshold": episweep.threshold(cube, "T"),
        "waves": episweep.waves(episweep.read_cases("cases.csv", new=True)),
        "Fit.curve": fit.curve,
        "replay": episweep.replay(cube.isel(T=0, replica=0), [0, 1]),
        "cube.attrs": episweep.simulate("branching").attrs,
    }
    return found | {f"result {label} {name}" for label in tables for name in tables[label]}


def test_keys_of_results(results, cli):
    assert_promised(result_keys(cli), "promised_results.txt")
