"""What a paper's module works with: sweeps, fits, case files, and a place for figures."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.plots.panels.snapshots import key_of, snapshot
from episweep.analysis.plots.saving import rendered, save
from episweep.analysis.plots.style import axes_or_new, letter
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.run import problems_of, run_problems
from episweep.sweeps.running.options import Options
from episweep.sweeps.running.run import plan_for, run_plan
from episweep.tracking.cubes.reading import open_cube

SEED = 1
_SOURCES = {
    "india_states.csv": "csv/latest/states.csv of github.com/incovid19/data",
    "covidtracking_states_daily.csv": (
        "data/states_daily_4pm_et.csv of github.com/thoo/covid-tracking-data"
    ),
}


@dataclass(frozen=True)
class Drawn:
    name: str
    title: str
    file: Path
    png: bytes
    """For the page, whatever the file's format."""
    inches: float
    """Its width."""


@dataclass
class Workspace:
    options: Options
    quick: bool = False
    data: Path | None = None
    format: str = "png"
    prefix: str = ""
    """Of the figures' names."""
    figures: list[Drawn] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    """Why, by the name of the figure that is missing."""
    stored: list[str] = field(default_factory=list)
    """The cubes and fits, which are logged once all have run."""

    def sweep(self, name: str, **definition: Any) -> xr.Dataset:
        plan = plan_for(load_sweep(self._named(name, definition)), self._untracked)
        self.stored.append(path := run_plan(plan, self._untracked).path)
        return open_cube(path).load()

    def fits(self, definitions: dict[str, dict[str, Any]]) -> list[Fit]:
        """Run fits of one model together, so that they share their actors."""
        files = [FitFile.load(self._named(*each)) for each in definitions.items()]
        outcomes = run_problems([p for file in files for p in problems_of(file)], self._untracked)
        self.stored += [outcome.path for outcome in outcomes]
        return [outcome.result for outcome in outcomes]

    def case_file(self, name: str, part: str, figure: str) -> Path | None:
        """The file, or None after listing the part that needs it as skipped."""
        if self.data and (self.data / name).is_file():
            return (self.data / name).resolve()
        self.skipped[figure] = f"{part}: save {_SOURCES[name]} as {name} in the folder of --data."
        return None

    @contextmanager
    def figure(
        self,
        name: str,
        title: str,
        rows: int = 1,
        columns: int = 1,
        panel: tuple[float, float] = (5.8, 3.6),
        lettered: int = 1,
    ) -> Iterator[list[Any]]:
        """Axes to draw on, row by row. The figure is saved afterwards.

        Every `lettered`-th panel gets a letter.
        """
        figure = Figure((panel[0] * columns, panel[1] * rows + 0.6), layout="constrained")
        figure.suptitle(title, wrap=True)
        axes = [axes_or_new(ax) for ax in figure.subplots(rows, columns, squeeze=False).flat]
        yield axes
        if axes[1:]:
            letter(axes[::lettered])
        file = Path(self.options.out) / "figures" / f"{self.prefix}{name}.{self.format}"
        save(figure, file)
        png = file.read_bytes() if self.format == "png" else rendered(figure, "png")
        self.figures.append(Drawn(name, title, file, png, figure.get_figwidth()))

    def stills(self, name: str, title: str, rows: Sequence[tuple[str, xr.Dataset]]) -> None:
        """A row of snapshots for each labelled replay."""
        columns, side = rows[0][1].sizes["time"], 2.3 if rows[1:] else 3.2
        lettered = columns if rows[1:] else 1
        with self.figure(name, title, len(rows), columns, (side, side), lettered) as axes:
            for row, (label, frames) in enumerate(rows):
                for column in range(columns):
                    ax = axes[row * columns + column]
                    snapshot(frames.isel(time=column), ax=ax, legend=False)
                    ax.set_title(", ".join(filter(None, [label, ax.get_title()])), fontsize="small")
            key = key_of(rows[0][1])
            ax.figure.legend(handles=key, loc="outside lower center", ncols=6, frameon=False)

    def _named(self, name: str, definition: dict[str, Any]) -> dict[str, Any]:
        return {"name": f"{'quick' if self.quick else 'paper'}-{name}", "seed": SEED, **definition}

    @property
    def _untracked(self) -> Options:
        return replace(self.options, tracking=False, tracking_uri=None, experiment=None)
