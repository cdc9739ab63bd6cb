"""`episweep sensitivity`."""

from typing import TYPE_CHECKING, Annotated

import typer

from episweep.cli.options import Definition, Out, RunFlags, Settings
from episweep.cli.output import Json, console, print_json, say, show_link, show_table

if TYPE_CHECKING:
    import xarray as xr


def sensitivity(
    definition: Definition,
    quantity: Annotated[
        str | None, typer.Option(metavar="NAME", help="The summary to explain [final_size].")
    ] = None,
    out: Out = "results",
    settings: Settings = None,
    *,
    flags: RunFlags,
    json: Json = False,
) -> None:
    """Show which parameters decide an outcome, by Sobol indices."""
    from episweep.analysis.ensembles.sobol import indices_of
    from episweep.sweeps.running.run import plan_for, run_plan
    from episweep.sweeps.running.sensitivity import load_sensitivity
    from episweep.tracking.cubes.reading import open_cube

    options = flags.checked()
    plan = plan_for(load_sensitivity(definition, quantity, settings or ()), options)
    outcome = run_plan(plan, options)
    indices = indices_of(open_cube(outcome.path))
    if json:
        noise = {name: indices[name].item() for name in ("noise", "noise_low", "noise_high")}
        rows = indices.drop_vars(list(noise)).to_dataframe().to_dict("index")
        where = {"cube": outcome.path, "mlflow": outcome.link}
        print_json({"quantity": indices.attrs["quantity"], "parameters": rows} | noise | where)
        return
    show_indices(indices)
    say(f"Cube:   {outcome.path}")
    show_link(outcome.link, flags)


def show_indices(indices: "xr.Dataset") -> None:
    def text(found: "xr.Dataset", name: str) -> str:
        value, low, high = (found[name + end].item() for end in ("", "_low", "_high"))
        return f"{value:.3f} ({low:.3f} to {high:.3f})"

    rows = [
        [name, *(text(indices.sel(parameter=name), kind) for kind in ("first", "total"))]
        for name in indices["parameter"].values.tolist()
    ]
    console().print(
        f"Shares of the variance of the mean {indices.attrs['quantity']}, with 95% intervals"
    )
    show_table(["Parameter", "Alone (first order)", "With interactions (total)"], rows)
    console().print(
        f"Replica noise, as a share of one replica's variance: {text(indices, 'noise')}"
    )
