"""What a paper's module works with: sweeps, fits, case files, and a place for figures."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.plots.snapshots import key_of, snapshot
from episweep.sweeps.fits.run import fit
from episweep.sweeps.options import Options
from episweep.sweeps.run import run
from episweep.sweeps.views.figures import save

SEED = 1
_SOURCES = {
    "india_states.csv": "csv/latest/states.csv of github.com/incovid19/data",
    "covidtracking_states_daily.csv": (
        "data/states_daily_4pm_et.csv of github.com/thoo/covid-tracking-data"
    ),
}
_log = logging.getLogger("episweep")


@dataclass
class Bench:
    options: Options
    quick: bool = False
    data: Path | None = None
    figures: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    stored: list[str] = field(default_factory=list)
    """The cubes and fits, which are logged once all have run."""

    def sweep(self, name: str, **definition: Any) -> xr.Dataset:
        named = self._named(name, definition)
        self.stored.append(self.options.cube_path(named["name"]))
        return run(named, **self._how).load()

    def fit(self, name: str, **definition: Any) -> Fit:
        named = self._named(name, definition)
        self.stored.append(self.options.cube_path(named["name"]).removesuffix("zarr") + "fit.nc")
        result = fit(named, **self._how)
        assert isinstance(result, Fit)
        return result

    def case_file(self, name: str, part: str) -> Path | None:
        """The file, or None after listing the part that needs it as skipped."""
        if self.data and (self.data / name).is_file():
            return (self.data / name).resolve()
        self.skipped.append(f"{part}: save {_SOURCES[name]} as {name} in the folder of --data.")
        return None

    @contextmanager
    def figure(
        self,
        name: str,
        title: str,
        rows: int = 1,
        columns: int = 1,
        panel: tuple[float, float] = (5.8, 3.6),
    ) -> Iterator[list[Any]]:
        """Axes to draw on, row by row. The figure is saved afterwards."""
        figure = Figure((panel[0] * columns, panel[1] * rows + 0.6), layout="constrained")
        figure.suptitle(title, wrap=True)
        yield list(figure.subplots(rows, columns, squeeze=False).flat)
        save(figure, file := Path(self.options.out) / "figures" / f"{name}.png")
        self.figures.append(str(file))

    def stills(self, name: str, title: str, rows: Sequence[tuple[str, xr.Dataset]]) -> None:
        """A row of snapshots for each labelled replay."""
        columns, side = rows[0][1].sizes["time"], 2.3 if rows[1:] else 3.2
        with self.figure(name, title, len(rows), columns, (side, side)) as axes:
            for row, (label, frames) in enumerate(rows):
                for column in range(columns):
                    ax = snapshot(
                        frames.isel(time=column), ax=axes[row * columns + column], key=False
                    )
                    ax.set_title(", ".join(filter(None, [label, ax.get_title()])), fontsize="small")
            key = key_of(rows[0][1])
            ax.figure.legend(handles=key, loc="outside lower center", ncols=6, frameon=False)

    def _named(self, name: str, definition: dict[str, Any]) -> dict[str, Any]:
        name = f"{'quick' if self.quick else 'paper'}-{name}"
        _log.info("Experiment %s", name)
        return {"name": name, "seed": SEED, **definition}

    @property
    def _how(self) -> dict[str, Any]:
        o = self.options
        return {"out": o.out, "workers": o.workers, "address": o.address, "tracking": False}
