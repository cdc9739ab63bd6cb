"""`episweep run` and `episweep init`."""

from datetime import timedelta
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli.options import Definition, RunFlags, Settings
from episweep.cli.output import (
    MOST_ROWS,
    Json,
    print_json,
    print_tables,
    sample_of,
    say,
    show_fields,
    show_link,
)
from episweep.errors import EpisweepError, size_text, unknown

if TYPE_CHECKING:
    import xarray as xr

    from episweep.sweeps.definitions.plan import Plan
    from episweep.sweeps.running.run import Outcome


def run(
    definition: Definition,
    settings: Settings = None,
    *,
    flags: RunFlags,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show size and cost.")] = False,
    json: Json = False,
) -> None:
    """Run, resume or extend a sweep."""
    from episweep.sweeps.definitions.sweep import load_sweep

    sweep, options = load_sweep(definition, settings or ()), flags.checked()
    if not dry_run:
        options.start_early(sweep.name)

    from episweep.sweeps.running.cost import estimate
    from episweep.sweeps.running.run import plan_for, run_plan

    plan = plan_for(sweep, options)
    if dry_run:
        (print_json if json else _show_estimate)(estimate(plan, options))
    elif json:
        print_json(_as_json(plan, run_plan(plan, options)))
    else:
        import_module("episweep.analysis.overview")  # for the table, while Ray still starts
        show_link(run_plan(plan, options, partial(_show_results, plan)).link, flags)


def init(
    preset: Annotated[
        str | None, typer.Argument(metavar="[PRESET]", help="Without one, they are listed.")
    ] = None,
    json: Json = False,
) -> None:
    """List the presets, or write one out as PRESET.toml to edit."""
    from episweep.sweeps.definitions.files import presets

    texts = {name: path.read_text(encoding="utf-8") for name, path in presets().items()}
    if preset is None:
        titles = {name: text.splitlines()[0].lstrip("# ") for name, text in texts.items()}
        if json:
            return print_json(
                {"presets": [{"name": name, "title": titles[name]} for name in titles]}
            )
        return show_fields(titles)
    if preset not in texts:
        raise unknown("preset", preset, texts)
    file = Path(f"{preset}.toml")
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(texts[preset])
    except OSError as error:
        raise EpisweepError(f"Cannot write {file}: {error.strerror}.") from None
    if json:
        return print_json({"file": str(file)})
    return say(f"Wrote {file}. Run it with: episweep run {file}")


def _show_estimate(cost: dict[str, Any]) -> None:
    axes = " × ".join(f"{count:,} {dim}" for dim, count in cost["axes"].items())
    seconds = cost["cpu_seconds"]
    duration = f"{seconds:.2g} s" if seconds < 60 else timedelta(seconds=round(seconds))
    how = "more than" if cost["cpu_seconds_is_lower_bound"] else "roughly"
    replicas = f"{cost['replicas']:,} a point, {cost['replicas'] * cost['points']:,} in all"
    most, done = cost["max_replicas"], cost["done"]
    show_fields(
        {
            "Sweep": f"{cost['name']} ({cost['model']})",
            "Points": f"{cost['points']:,}" + (f" ({axes})" if axes else ""),
            "Replicas": replicas,
            "": f"in the first round, as below; {most:,} a point at most" if most else "",
            "Done": f"{done:,} of them, which the cost leaves out" if done else "",
            "Cube": f"{size_text(cost['cube_bytes'])} before compression, {cost['times']:,} times",
            "Memory": f"{size_text(cost['replica_memory_bytes'])} for the largest replica",
            "Cost": f"{how} {duration} on one core, from a few trial replicas",
        }
    )


def _as_json(plan: "Plan", outcome: "Outcome") -> dict[str, Any]:
    report = {"cube": outcome.path, "computed": outcome.computed, "hosts": outcome.hosts}
    conclusion = {plan.sweep.search_key: outcome.conclusion} if outcome.conclusion else {}
    return report | {"precision": []} | conclusion | {"mlflow": outcome.link}


def _show_results(plan: "Plan", outcome: "Outcome") -> None:
    from episweep.analysis.interface.tables import plain_table
    from episweep.analysis.overview import overview_tables
    from episweep.tracking.cubes.reading import open_cube

    cube = _in_order(open_cube(outcome.path), plan)
    sample = partial(sample_of, command="export CUBE --estimates")
    tables = overview_tables(cube, sample, brief=True)
    if (rows := outcome.conclusion) and not (plan.sweep.search and plan.sweep.search.is_analysed):
        tables.append(plain_table(f"How [{plan.sweep.search_key}] ended", rows[:MOST_ROWS]))
        if len(rows) > MOST_ROWS:
            tables[-1].notes.append(f"--json has all {len(rows):,} points.")
    print_tables(tables)
    say(f"Cube:   {outcome.path}")


def _in_order(cube: "xr.Dataset", plan: "Plan") -> "xr.Dataset":
    """With the file's scenarios first, since a cube keeps the order in which it gained them."""
    if not plan.sweep.scenarios or "scenario" not in cube.dims:
        return cube
    held = cube["scenario"].values.tolist()
    return cube.sel(
        scenario=[*dict.fromkeys(n for n in (*plan.sweep.scenarios, *held) if n in held)]
    )
