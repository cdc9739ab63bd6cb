"""What a sweep takes from a fit: its samples, its model, its fixed values, changes and calendar."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.common.calendar import DATE, days_between, time_scale_of
from episweep.common.uris import masked
from episweep.errors import EpisweepError, warn
from episweep.kernels.changes.schedule import SCENARIO, Schedule, parameter_for, round_time
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import spelled_out
from episweep.kernels.registry import model_names
from episweep.sweeps.definitions.changes import with_changes, without_dates_in
from episweep.sweeps.definitions.models import with_groups_spelled_out
from episweep.sweeps.plugins.fingerprint import Version, version_of
from episweep.tracking.cubes.layout import digest

if TYPE_CHECKING:
    from episweep.analysis.calibration.result import Fit

_USUAL_DRAWS = 200
_GOLDEN = 0x9E3779B9  # 2³² over the golden ratio


@dataclass(frozen=True)
class Calendar:
    """How a fit has placed dates in the model's time."""

    first_date: Any = None
    shift: float = 0
    time_scale: float = 1
    lacking: str = ""
    """Why dates have no time, and the cure."""

    def time_of(self, name: str, date: Any) -> float:
        said = f"{name} is the date {str(date)[:10]}"
        if self.lacking:
            raise EpisweepError(f"{said}, but {self.lacking}.")
        try:
            return round_time((days_between(self.first_date, date) - self.shift) * self.time_scale)
        except ValueError:
            raise EpisweepError(f"{said}, which does not exist.") from None


@dataclass(frozen=True)
class Posterior:
    source: str
    """The fit's file as it was given, or else its name."""
    attrs: Mapping[str, Any] = field(repr=False)
    """The fit's."""
    samples: Mapping[str, list[Any]] = field(repr=False)
    calendar: Calendar

    @property
    def name(self) -> str:
        return self.attrs["name"]

    @property
    def record(self) -> dict[str, Any]:
        """What a cube keeps of it. It differs whenever the samples do."""
        found = {"fit": self.name, "identity": self.attrs["identity"], "samples": self._count}
        return found | {"parameters": list(self.samples), "checksum": digest(self.samples)}

    @property
    def _count(self) -> int:
        return len(next(iter(self.samples.values())))

    def draws(self, count: int) -> dict[str, list[Any]]:
        """However many are taken, they lie evenly along all chains, and more keep the earlier."""
        order = np.argsort(np.arange(self._count, dtype=np.uint64) * _GOLDEN % 2**32)
        places = np.resize(order, count).tolist()
        return {name: [values[k] for k in places] for name, values in self.samples.items()}

    def named_model(self) -> Any:
        """The fit's model, as a definition would give it."""
        model = json.loads(self.attrs["definition"])["model"]
        if isinstance(model, str) and model not in model_names():
            raise EpisweepError(
                f"The fit {self.name} is of the plug-in {model}, which it does not hold. Name it "
                'again: model = "FILE.py".'
            )
        return model


def read_posterior(given: Any, folder: Path) -> Posterior:
    """The one place where a sweep reads a `Fit`, or its file."""
    if isinstance(given, Posterior):
        return given
    from episweep.analysis.calibration.result import Fit
    from episweep.tracking.fits.results import open_fit

    if isinstance(given, Fit):
        fit, source = given, given.name
    elif isinstance(given, str | os.PathLike):
        is_remote = "://" in (source := os.fspath(given))
        fit = open_fit(source if is_remote else folder / Path(source).expanduser())
        source = masked(source) if is_remote else source
    else:
        raise EpisweepError(
            f'posterior must be one fit, or its file such as "results/NAME.fit.nc", not '
            f"{given!r:.60}. The number of draws is a key of its own, as in draws = 200."
        )
    if fit.samples is None:
        raise EpisweepError(f"The fit {fit.name} has no posterior to draw from. {_cure_for(fit)}")
    if fit.drift is not None:
        raise EpisweepError(
            f"A parameter drifts in the fit {fit.name}, and a sweep would hold it still. Compare "
            "measures in a forecast with changes, or fit a change in place of the drift."
        )
    samples = {str(name): column.values.tolist() for name, column in fit.samples.items()}
    return Posterior(source, fit.attrs, samples, _calendar_of(fit, samples))


def _cure_for(fit: "Fit") -> str:
    if fit.method == "profile":
        return (
            "Its intervals are from a profile, which has no samples. Fit with [observe.cases] in "
            'place of [data], and add noise = "negative-binomial" and a size.'
        )
    return " ".join([note for note in fit.notes if "no intervals" in note] or fit.notes[:1])


def _calendar_of(fit: "Fit", samples: Mapping[str, Any]) -> Calendar:
    if fit.curve is None or fit.curve["date"].dtype.kind != "M":
        return Calendar(lacking="the fit's data have no dates. Give it as a time of the model")
    if free := {"shift", "time_scale"} & samples.keys():
        return Calendar(
            lacking=f"align.{min(free)} was fitted, so a date has another time in each draw. Give "
            "a time of the model, or fix that and fit the first cases instead"
        )
    shift, scale = (float(fit.curve.attrs[name]) for name in ("shift", "time_scale"))
    return Calendar(fit.curve["date"].to_index()[0], shift, scale)


def with_posterior(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Like `with_changes`, and with all that the fit says where the keys say nothing."""
    posterior = read_posterior(keys["posterior"], folder)
    _require_same_model(posterior, keys["model"])
    own, points = keys.get("parameters", {}), keys.get("points") or []
    tables = [own, keys.get("changes") or {}, keys.get("scenarios") or {}]
    if not isinstance(points, list) or not all(isinstance(t, Mapping) for t in tables + points):
        return with_changes(keys | {"posterior": posterior}, folder, True)  # to be refused
    fixed = json.loads(posterior.attrs["parameters"])
    changes, scenarios, numbers = _changes_with(posterior, fixed, *tables[1:])
    fitted = {name: values[0] for name, values in posterior.samples.items()} | fixed
    model = with_groups_spelled_out(keys["model"], {"parameters": fitted})["model"]
    # The rest say how reports are made, or are derived.
    fitted = {k: v for k, v in fitted.items() if k in model.parameters or k in numbers}
    given = _given_names(own, points, tables[1], fitted.keys() - fixed.keys())
    kept = {name: value for name, value in fitted.items() if name not in given}
    drawn = _drawn_names(posterior, fitted.keys() - fixed.keys(), given)
    _refuse_own_graphs(posterior, model, {name: [value] for name, value in kept.items()})

    keys = keys | {"parameters": {**own, **kept}, "changes": changes, "scenarios": scenarios}
    keys = with_changes(with_groups_spelled_out(keys["model"], keys), folder, True)
    keys["parameters"] = {k: v for k, v in keys["parameters"].items() if k not in drawn}
    usual = {"name": f"{posterior.name}-posterior", "draws": _USUAL_DRAWS}
    if not isinstance(keys.get("record_at"), list | tuple | range | np.ndarray):
        usual["t_max"] = posterior.attrs["t_max"]
    keys |= {key: value for key, value in usual.items() if keys.get(key) is None}
    samples = {name: posterior.samples[name] for name in drawn}
    return _without_dates(keys, posterior.calendar) | {
        "posterior": replace(posterior, samples=samples)
    }


def _require_same_model(posterior: Posterior, model: Model) -> None:
    """A declaration's version holds all of it but its name, which only chooses the streams."""
    name, version = posterior.attrs["model"], posterior.attrs["kernel_version"]
    is_declared = hasattr(model, "declaration")
    if version_of(model, Version(version)).kernel == version and (
        is_declared or model.name == name
    ):
        return
    how = "has changed since" if model.name == name else f"is not {name}, the model of"
    raise EpisweepError(
        f"The model {model.name} {how} the fit {posterior.name}, and a posterior holds only for "
        "the model that was fitted. Fit this one, or leave the key model out."
    )


def _changes_with(
    posterior: Posterior,
    fixed: Mapping[str, Any],
    changes: Mapping[str, Any],
    scenarios: Mapping[str, Any],
) -> tuple[dict[str, Any] | None, dict[str, Any] | None, set[str]]:
    """The fit's changes and the sweep's, the scenarios, and the parameters of the fit's changes.

    A change of the fit holds in every scenario, unless some scenario names it.
    """
    if "changes" not in posterior.attrs:
        return dict(changes) or None, dict(scenarios) or None, set()
    schedule = Schedule.of_record(json.loads(posterior.attrs["changes"]))
    if schedule.scenarios and SCENARIO not in fixed:
        raise EpisweepError(
            f"The fit {posterior.name} chose among scenarios, so its draws have no changes in "
            "common. Fit one of them, with scenario under [parameters]."
        )
    lists = {name: [used] if isinstance(used, str) else used for name, used in scenarios.items()}
    are_lists = all(isinstance(used, list | tuple) for used in lists.values())
    named = [name for used in lists.values() for name in used] if are_lists else []
    always = [each.name for each in schedule.used_at(fixed) if each.name not in named]
    stored, tables, numbers = json.loads(posterior.attrs["definition"])["changes"], {}, set[str]()
    for name in (name for name in schedule.changes if name in (*always, *named, *changes)):
        parameters = schedule.changes[name].parameters
        tables[name] = {key: value for key, value in stored[name].items() if key not in parameters}
        numbers |= set(parameters.values())
    for name, table in changes.items():
        tables[name] = {**tables.get(name, {}), **table} if isinstance(table, Mapping) else table
    if are_lists:
        lists = {name: [*always, *used] for name, used in lists.items()}
    return tables or None, lists or None, numbers


def _given_names(
    parameters: Mapping[str, Any],
    points: list[Mapping[str, Any]],
    changes: Mapping[str, Any],
    fitted: set[str],
) -> set[str]:
    """The parameters that the sweep itself sets at every point."""

    def names_in(table: Mapping[str, Any]) -> set[str]:
        return {*table, *(spelled_out(str(name)) for name in table)}

    given = names_in(parameters)
    for name, table in changes.items():
        if isinstance(table, Mapping):
            given |= {parameter_for(str(name), key) for key in table}
    listed = list(map(names_in, points)) or [set()]
    given |= set.intersection(*listed)
    if partly := fitted & set.union(*listed) - given:
        raise EpisweepError(
            f"{min(partly)} was fitted, and only some of the points set it. Set it in all or none."
        )
    return given


def _drawn_names(posterior: Posterior, fitted: set[str], given: set[str]) -> list[str]:
    if fitted <= given:
        raise EpisweepError(
            f"Nothing is left to draw: the fit {posterior.name} has no fitted parameter of the "
            f"model that this sweep does not set. Leave out {min(fitted, default='posterior')}."
        )
    if replaced := sorted(fitted & given):
        warn(
            f"This sweep sets {', '.join(replaced)}, which the fit has estimated. The draws are of "
            "the other parameters, and the intervals hold only their uncertainty."
        )
    return sorted(fitted - given)


def _refuse_own_graphs(posterior: Posterior, model: Model, kept: Mapping[str, Any]) -> None:
    for name, parameter in model.parameters.items():
        values = posterior.samples.get(name, kept[name]) if name in kept else ()
        if parameter.type is Graph and not set(values) <= set(parameter.choices):
            raise EpisweepError(
                f"The fit {posterior.name} ran on your own graph, which it does not hold. Give "
                f"{name} again, under [parameters]."
            )


def _without_dates(keys: dict[str, Any], calendar: Calendar) -> dict[str, Any]:
    """With times for the dates of changes, and for a t_max that is a date."""

    def time_of(name: str, date: Any) -> float:
        time, scale = calendar.time_of(name, date), time_scale_of(keys["model"].time_unit, "day")
        if name.endswith("_origin") and not math.isclose(calendar.time_scale, scale, rel_tol=1e-3):
            raise EpisweepError(
                f"{name} is a date, but a series with dates follows the model's time_unit, and the "
                "fit has another align.time_scale. Give the series with times of the model."
            )
        return time

    def timed(table: Mapping[str, Any]) -> dict[str, Any]:
        return {**table, **without_dates_in(keys["changes"] or (), table, time_of)}

    found: dict[str, Any] = {"parameters": timed(keys["parameters"])}
    found |= {"points": list(map(timed, keys["points"]))} if keys.get("points") else {}
    if DATE.match(str(keys.get("t_max"))):
        found["t_max"] = calendar.time_of("t_max", keys["t_max"])
    return keys | found
