"""`episweep fit`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from episweep.cli.options import Out, RunFlags, Settings, StudyUri
from episweep.cli.output import Json, console, print_json, say, show_link, show_table

if TYPE_CHECKING:
    from episweep.analysis.calibration.result import Fit


def fit(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    out: Out = "results",
    settings: Settings = None,
    *,
    flags: RunFlags,
    study_uri: StudyUri = None,
    json: Json = False,
) -> None:
    """Find the parameters that match case data or exponents, with their intervals."""
    from episweep.sweeps.fits.definition import FitFile

    definition = FitFile.load(file, settings or ())

    from episweep.sweeps.fits.run import problems_of, run_problems

    options = flags.checked(study_uri=study_uri)
    outcomes = run_problems(problems_of(definition), options)
    if json:
        reports = [
            o.fit.summary() | {"file": o.path, "cube": o.cube, "mlflow": o.link} for o in outcomes
        ]
        print_json(reports[0] if definition.waves is None else {"waves": reports})
        return
    for outcome in outcomes:
        show_fit(outcome.fit)
        say(f"Result: {outcome.path}")
        say(f"Cube:   {outcome.cube}")
        show_link(outcome.link, flags)


def show_fit(found: "Fit") -> None:
    from episweep.analysis.calibration.result import parameter_rows

    quality = [] if math.isnan(found.r2) else [f"R² = {found.r2:.4f}"]
    quality += [
        f"slope {symbol} = {found.exponents[name]:.3f} "
        f"({found.exponents[f'{name}_low']:.3f} to {found.exponents[f'{name}_high']:.3f})"
        for name, symbol in (("mu", "μ"), ("nu", "ν"))
        if name in found.exponents
    ]
    is_likelihood = not math.isnan(found.log_likelihood)
    quality.append(
        f"log-likelihood {found.log_likelihood:.2f}" if is_likelihood else f"loss {found.loss:.6g}"
    )
    console().print(f"{found.name}: {', '.join(quality)}")
    show_table(["Parameter", "Best", "95% interval"], parameter_rows(found, 5))
    console().print(found.explanation)
    for note in found.notes:
        console().print(f"- {note}")
