"""Which parameters decide an outcome: an ordinary sweep over Saltelli's design, and its indices."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from episweep.analysis.ensembles.sobol import indices_of
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.running.options import Options, options_as_keywords
from episweep.sweeps.running.run import plan_for, run_plan

if TYPE_CHECKING:
    import xarray as xr


@options_as_keywords()
def sensitivity(
    definition: Source, *, quantity: str | None = None, options: Options
) -> "xr.Dataset":
    """Sobol indices of a summary over the definition's { low, high } ranges, with 95% intervals.

    The result has `first` and `total` by `parameter`, and `noise`, the share of variance that is
    replica noise; each with `_low` and `_high`. The other options are those of `run`.
    """
    from episweep.tracking.cubes.reading import open_cube

    plan = plan_for(load_sensitivity(definition, quantity), options)
    return indices_of(open_cube(run_plan(plan, options).path))


def load_sensitivity(source: Source, quantity: str | None, settings: Iterable[str] = ()) -> Sweep:
    """A sweep that has a [sensitivity] table, whether or not its file has one."""
    chosen = [f"sensitivity.quantity={quantity}"] if quantity else []
    return Sweep.load(source, [*settings, *chosen], defaults={"sensitivity": {}})
