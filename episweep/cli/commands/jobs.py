"""`episweep submit` and `episweep jobs`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from episweep.cli.commands.fits import LikelihoodFlags
from episweep.cli.commands.forecasts import ForecastFlags
from episweep.cli.options import Definition, RunFlags, Settings, StudyUri, typed_options
from episweep.cli.output import Json, console, print_json, say, show_table
from episweep.errors import EpisweepError, RunFailed

if TYPE_CHECKING:
    from episweep.sweeps.jobs.client import Job, Jobs

Dashboard = Annotated[
    str | None,
    typer.Option(
        "--address", metavar="URL", help="The head's dashboard; default: RAY_API_SERVER_ADDRESS."
    ),
]

# The options that suit some kinds of job only.
_OWN_OPTIONS = {
    "sweep": {"--set"},
    "fit": {"--set", "--study-uri"},
    "likelihood": {"--set", "--particles", "--repeats"},
    "forecast": {"--steps", "--changes", "--backtest", "--refits", "--model"},
}


def submit(
    context: typer.Context,
    definition: Definition,
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="After the word likelihood or forecast: its file."),
    ] = None,
    out: Annotated[
        str, typer.Option(metavar="DIR", help="The results folder, from the head's home folder.")
    ] = "results",
    settings: Settings = None,
    *,
    flags: RunFlags,
    address: Dashboard = None,
    study_uri: StudyUri = None,
    of_likelihood: LikelihoodFlags,
    of_forecast: ForecastFlags,
    include: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Send this too; may be repeated.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Show the log until it ends.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what is sent.")] = False,
    json: Json = False,
) -> None:
    """Run a sweep or a fit on a cluster's head, where it outlives this terminal.

    `submit likelihood FILE` and `submit forecast FIT` run those commands there. For a fit that
    lies on the head, write head:results/NAME.fit.nc.
    """
    from episweep.sweeps.jobs.bundle import Bundle
    from episweep.sweeps.jobs.client import jobs_at

    # Refuses at once what would fail on any host. The tracker is the head's to check.
    unchecked = {} if flags.no_tracking else {"tracking_uri": None, "experiment": None}
    flags.checked(out="results", tracking=False, **unchecked)
    is_command = definition in ("likelihood", "forecast")
    if (file and not is_command) or (is_command and not file and not Path(definition).is_file()):
        raise EpisweepError("Write submit FILE, submit likelihood FILE or submit forecast FIT.")
    typed = typed_options(context)
    if "--refits" in typed and not of_forecast.backtest:
        raise EpisweepError("--refits is for a backtest. Add --backtest.")
    if file is None:
        bundle = Bundle.of(definition, settings or (), include or ())
    elif definition == "likelihood":
        bundle = Bundle.of(file, settings or (), include or (), asdict(of_likelihood))
    else:
        bundle = Bundle.of_forecast(file, include or (), **asdict(of_forecast))
    kind = "sweep" if bundle.command == "run" else bundle.command
    for each, own in _OWN_OPTIONS.items():
        if wrong := (typed & own) - _OWN_OPTIONS[kind]:
            raise EpisweepError(f"{min(wrong)} is for {each}s, and this is a {kind}. Leave it out.")
    if dry_run:
        written = of_forecast.changes if kind == "forecast" else file or definition
        files = [str(each) for each in (written, *bundle.files) if each]
        return print_json({"files": files}) if json else say("\n".join(files))
    chosen = asdict(flags) | {"address": None, "study_uri": study_uri}
    options = {name.replace("_", "-"): value for name, value in chosen.items() if value}
    with jobs_at(address) as cluster:
        job = cluster.submit(bundle, {"out": out} | options)
        if not (follow and json):
            _show(job, json)
        if follow:
            return _follow(cluster, job, json)
    where = f" --address {address}" if address else ""
    return console(stderr=True).print(f"Follow it with: episweep jobs follow {job.id}{where}")


def jobs(
    action: Annotated[
        Literal["list", "follow", "stop", "resume"], typer.Argument(help="What to do.")
    ] = "list",
    job: Annotated[
        str | None, typer.Argument(metavar="[JOB]", help="An id, or a name for its latest job.")
    ] = None,
    address: Dashboard = None,
    json: Json = False,
) -> None:
    """List the submitted jobs, or follow, stop or resume one."""
    from episweep.sweeps.jobs.client import jobs_at

    if action != "list" and job is None:
        raise EpisweepError(f"Say which job to {action}. `episweep jobs` lists them.")
    with jobs_at(address) as cluster:
        if job is None:
            return _list(cluster.all(), json)
        found = cluster.find(job)
        if action == "follow":
            return _follow(cluster, found, json)
        if action == "list":
            return _list([found], json)
        return _show(cluster.stop(found) if action == "stop" else cluster.resume(found), json)


def _list(found: list["Job"], json: bool) -> None:
    from episweep.cli.layout import Verbatim

    if json:
        return print_json({"jobs": [asdict(job) for job in found]})
    rows = [
        [job.id, job.status, f"{job.started:%Y-%m-%d %H:%M}", Verbatim(_where(job))]
        for job in found
    ]
    return show_table(["Job", "Status", "Submitted", "Results"], rows) if rows else say("No jobs.")


def _show(job: "Job", json: bool) -> None:
    if json:
        return print_json(asdict(job))
    return say(f"Job:     {job.id} ({job.status})\nResults: {_where(job)}")


def _follow(cluster: "Jobs", job: "Job", json: bool) -> None:
    try:
        for text in cluster.follow(job):
            typer.echo(text, nl=False, err=json)
    except KeyboardInterrupt:
        console(stderr=True).print(f"{job.id} goes on. Only `episweep jobs stop` stops it.")
        raise
    job = cluster.find(job.id)
    if job.status == "stopped":
        raise RunFailed(f"{job.id} was stopped. `episweep jobs resume {job.id}` continues it.")
    if job.status == "failed":
        raise RunFailed(f"{job.id} failed: {cluster.why_it_failed(job)}")
    if json:
        _show(job, json)


def _where(job: "Job") -> str:
    if "://" in job.out:
        return job.out
    return f"{'' if job.out.startswith(('/', '~')) else '~/'}{job.out} on the head"
