"""`episweep fit` and `episweep likelihood`."""

from dataclasses import dataclass, replace
from typing import Annotated

import typer

from episweep.cli import output
from episweep.cli.options import Out, RunFlags, Settings, StudyUri
from episweep.cli.output import print_json, say, say_wrapped, show_link, show_table


@dataclass(frozen=True)
class LikelihoodFlags:
    particles: Annotated[int, typer.Option(metavar="N", help="Of a likelihood's filter.")] = 5000
    repeats: Annotated[int, typer.Option(metavar="N", help="Of that filter, at each point.")] = 10


def fit(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A fit file.")],
    out: Out = "results",
    settings: Settings = None,
    *,
    flags: RunFlags,
    study_uri: StudyUri = None,
    printing: output.Printing,
) -> None:
    """Find the parameters that match case data or exponents, with their intervals."""
    from episweep.sweeps.fits.definition import FitFile

    definition = FitFile.load(file, settings or ())

    from episweep.analysis.calibration.result import parameter_rows, parameter_table, quality_of
    from episweep.kernels.compartments.reproduction import NO_FORMULA
    from episweep.sweeps.fits.run import problems_of, run_problems

    options = flags.checked(study_uri=study_uri)
    outcomes = run_problems(problems_of(definition), options)
    if printing.format:
        tables = (replace(parameter_table(o.result, 5), title=o.result.name) for o in outcomes)
        printing.show(tables)
        return
    if printing.json:
        reports = [
            o.result.summary() | output.places(o) | {"cube": options.cube_path(o.result.name)}
            for o in outcomes
        ]
        print_json(reports[0] if definition.waves is None else {"waves": reports})
        return
    for outcome in outcomes:
        found = outcome.result
        say_wrapped(f"{found.name}: {quality_of(found)}")
        say()
        show_table(["Parameter", "Best", "95% interval"], parameter_rows(found, 5))
        why = found.reproduction_number_reason
        lacking = [f"reproduction_number: {why}."] if why not in ("", NO_FORMULA) else []
        say()
        say_wrapped(found.explanation)
        for note in [*found.notes, *lacking]:
            say_wrapped(note, "- ", "  ")
        say(f"Result: {outcome.path}\nCube:   {options.cube_path(found.name)}")
        show_link(outcome.link, flags)


def likelihood(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A fit file.")],
    own: LikelihoodFlags,
    settings: Settings = None,
    *,
    flags: RunFlags,
    printing: output.Printing,
) -> None:
    """Compute the log-likelihood of a fit file whose numbers are all fixed or listed."""
    from episweep.analysis.interface.tables import plain_table
    from episweep.sweeps.fits.definition import FitFile
    from episweep.sweeps.fits.likelihood import plan_likelihood

    planned = plan_likelihood(FitFile.load(file, settings or ()), own.particles, own.repeats)
    found = (outcome := planned.run(flags.checked())).result
    if printing.json:
        keys = {name: found.attrs[name] for name in ("seed", "particles")}
        return print_json(keys | {"points": output.as_json(found)} | output.places(outcome))
    title = "Log-likelihood, with 95% bounds" if found.attrs["particles"] else "Log-likelihood"
    rows = output.as_json(printing.sample(found, f"likelihood {file}"))
    printing.show([plain_table(title, rows)])
    return None if printing.format else output.show_places(outcome, flags)
