"""Turns a sweep's parameters into fixed values and axes."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from episweep.analysis.ensembles.designs import saltelli_quantiles
from episweep.errors import EpisweepError, caught_warnings, warn
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import point_label
from episweep.kernels.interface.points import DRAW, REPEAT
from episweep.kernels.random.streams import key_of
from episweep.sweeps.definitions.files import MOST_POINTS, range_hint
from episweep.sweeps.definitions.rounding import as_stored, as_typed
from episweep.sweeps.definitions.schema import Bounds, Range, range_in
from episweep.sweeps.definitions.sweep import Design, Sweep
from episweep.tracking.cubes.layout import Axis, Layout

Columns = dict[str, list[Any]]


def expand(sweep: Sweep, seed: int) -> tuple[dict[str, Any], tuple[Axis, ...]]:
    """The fixed parameters, defaults included, and the axes, with `draw` and `point` first."""
    model = sweep.model
    given = {
        name: as_given(name, spec, model.parameters[name].type in (int, float))
        for name, spec in named(model, sweep.parameters).items()
    }
    bounded = {name: spec for name, spec in given.items() if isinstance(spec, Bounds)}
    for name, values in sweep.search.first_values(sweep, bounded).items() if sweep.search else ():
        given[name] = values
        bounded.pop(name, None)
    listed = {name: spec for name, spec in given.items() if isinstance(spec, Range | _Listed)}
    zipped = {name: listed.pop(name) for name in _zipped_names(sweep, listed)}
    _refuse_mixed_forms(sweep, bounded)

    along_point = [*map(_count, zipped.values()), len(sweep.points or ())]
    along_point.append(sweep.design.points if sweep.design else 1)
    if sweep.sensitivity:
        along_point.append(sweep.sensitivity.samples * (len(bounded) + 2))
        if listed:
            raise EpisweepError(
                f"[sensitivity] takes no axes. Fix {next(iter(listed))}, or give it low and high."
            )
    _refuse_too_many(
        (sweep.draws or 1) * max(along_point) * math.prod(map(_count, listed.values()))
    )

    if sweep.sensitivity:
        quantiles = saltelli_quantiles(len(bounded), sweep.sensitivity.samples, seed)
        columns = _distinct(_scaled(model, quantiles, bounded))
    elif sweep.design:
        columns = _scaled(model, _quantiles(sweep.design, len(bounded), seed), bounded)
    elif sweep.points:
        columns = _with_repeats(sweep, _explicit(model, sweep.points, given))
    else:
        columns = {name: values_in(model, name, spec) for name, spec in zipped.items()}
    drawn = _drawn(sweep)
    axes = [_axis(DRAW, drawn)] if drawn else []
    axes += [_axis("point", columns, repeats_allowed=bool(sweep.design))] if columns else []
    axes += [_axis(name, {name: _axis_values(model, name, spec)}) for name, spec in listed.items()]
    swept = {*drawn, *columns, *listed}
    fixed = {
        name: parameter.parse(name, given.get(name, parameter.default))
        for name, parameter in model.parameters.items()
        if name not in swept
    }
    return fixed, tuple(axes)


def like_stored(
    fixed: dict[str, Any], axes: tuple[Axis, ...], stored: Layout
) -> tuple[dict[str, Any], tuple[Axis, ...]]:
    """With the stored cube's form of every value that is within rounding of one of its own."""
    held: Columns = {name: [value] for name, value in stored.identity.parameters.items()}
    held |= {name: axis.column(name).tolist() for axis in stored.axes for name in axis.names}

    def adopted(axis: Axis) -> Axis:
        columns = zip(axis.names, zip(*axis.rows, strict=True), strict=True)
        rows = zip(*(as_stored(c, held.get(name, ())) for name, c in columns), strict=True)
        return replace(axis, rows=tuple(rows))

    fixed = {name: as_stored([value], held.get(name, ()))[0] for name, value in fixed.items()}
    return fixed, tuple(map(adopted, axes))


def named(model: Model, table: Mapping[str, Any]) -> dict[str, Any]:
    """The table under the model's own names for its parameters."""
    found: dict[str, Any] = {}
    for typed, spec in table.items():
        if (name := model.parameter_name(typed)) in found:
            raise EpisweepError(f"{name} is given twice, once as {typed!r}. Keep one.")
        found[name] = spec
    return found


_Listed = list | tuple | range


def as_given(name: str, spec: Any, is_number: bool) -> Any:
    if isinstance(spec, Mapping):
        return range_in(name, spec)
    if isinstance(spec, range):
        return spec
    text = spec[0] if isinstance(spec, list) and len(spec) == 1 else spec
    if isinstance(text, str) and is_number and (hint := range_hint(name, text)):
        raise EpisweepError(f"{name} = {text!r} is not a number. {hint}")
    if getattr(spec, "ndim", 0) or isinstance(spec, _Listed):
        _refuse_too_many(len(spec))
        return as_typed(spec if isinstance(spec, _Listed) else np.asarray(spec))
    return as_typed([spec])[0]


def _count(spec: Range | Sized) -> int:
    return spec.count if isinstance(spec, Range) else len(spec)


def values_in(model: Model, name: str, spec: Range | Iterable[Any]) -> list[Any]:
    parameter = model.parameters[name]
    values = spec.values(whole=parameter.type is int) if isinstance(spec, Range) else spec
    return [parameter.parse(name, value) for value in values]


def _axis_values(model: Model, name: str, spec: Range | Iterable[Any]) -> list[Any]:
    values = values_in(model, name, spec)
    if isinstance(spec, Range) and len(distinct := list(dict.fromkeys(values))) < len(values):
        warn(f"The range of {name} rounds to {len(distinct):,} values, not {len(values):,}.")
        return distinct
    return values


def _zipped_names(sweep: Sweep, listed: Mapping[str, Any]) -> list[str]:
    names = list(dict.fromkeys(map(sweep.model.parameter_name, sweep.zip or ())))
    for name in names:
        if name not in listed:
            raise EpisweepError(f"zip names {name}, which has no list or range in [parameters].")
    if len({_count(listed[name]) for name in names}) > 1:
        lengths = ", ".join(f"{name} has {_count(listed[name])}" for name in names)
        raise EpisweepError(f"zip needs equally many values, but {lengths}.")
    return names


def _refuse_mixed_forms(sweep: Sweep, bounded: Mapping[str, Bounds]) -> None:
    forms = [form for form in ("zip", "points", "design", "sensitivity") if getattr(sweep, form)]
    if len(forms) > 1:
        raise EpisweepError(f"{' and '.join(forms)} each fill the point dimension. Keep one.")
    is_drawn = bool(sweep.design or sweep.sensitivity)
    if bounded and not is_drawn:
        raise EpisweepError(
            f"{', '.join(bounded)}: low and high need a [design], [threshold] or [scaling] table, "
            "or [optimum]. For a grid, give start, stop and step."
        )
    if is_drawn and not bounded:
        raise EpisweepError(f"[{forms[0]}] needs a parameter given as {{ low = ..., high = ... }}.")


def _refuse_too_many(points: int) -> None:
    if points > MOST_POINTS:
        count = f"{points:,}" if points < 1e18 else f"{Decimal(points):.2g}"
        raise EpisweepError(
            f"This sweep has {count} points; the limit is {MOST_POINTS:,}. "
            "Use coarser axes, or a [design] that samples them."
        )


def _explicit(model: Model, points: list[dict[str, Any]], given: Mapping[str, Any]) -> Columns:
    """A point that leaves a parameter out takes it from [parameters], or else the default."""
    rows = [named(model, point) for point in points]
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        usual = given.get(name, model.defaults[name])
        if isinstance(usual, Range | _Listed) or (name in given and all(name in r for r in rows)):
            raise EpisweepError(f"{name} is set in both [parameters] and [[points]]. Keep one.")
        columns[name] = values_in(model, name, as_typed(row.get(name, usual) for row in rows))
    return columns


def _with_repeats(sweep: Sweep, columns: Columns) -> Columns:
    """With the coordinate `repeat`, if some point is listed more than once."""
    repeats = _repeats(zip(*columns.values(), strict=True))
    if not any(repeats):
        return columns
    if sweep.posterior:
        raise EpisweepError("A point is repeated in points. List it once; draws give more runs.")
    _refuse_taken(sweep.model, [REPEAT], "a point that is listed twice")
    return columns | {REPEAT: repeats}


def _drawn(sweep: Sweep) -> Columns:
    """Every draw has streams of its own, also where it differs only in what the streams ignore."""
    if not (sweep.posterior and sweep.draws):
        return {}
    model, drawn = sweep.model, sweep.posterior.draws(sweep.draws)
    _refuse_taken(model, [DRAW, REPEAT], "a sweep of a posterior")
    columns = {name: values_in(model, name, values) for name, values in drawn.items()}
    keyed = [] if sweep.paired else [columns[name] for name in columns if name in model.keyed]
    repeats = _repeats(tuple(each[k] for each in keyed) for k in range(sweep.draws))
    return {DRAW: list(range(sweep.draws)), **columns, REPEAT: repeats}


def _repeats(rows: Iterable[tuple[Any, ...]]) -> list[int]:
    """For each row, how many equal ones come before it."""
    counters: dict[tuple[Any, ...], Iterator[int]] = defaultdict(itertools.count)
    return [next(counters[row]) for row in rows]


def _refuse_taken(model: Model, coordinates: list[str], purpose: str) -> None:
    for name in (*model.parameters, *model.curves, *model.summaries):
        if name.casefold() in coordinates:
            raise EpisweepError(
                f"{model.name} uses the name {name}, which {purpose} needs for a coordinate. "
                "Rename it in the model."
            )


def _quantiles(design: Design, dimensions: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    rng = np.random.default_rng(key_of(seed, "design"))
    if design.method == "random":
        return rng.random((design.points, dimensions))
    engine = qmc.Sobol if design.method == "sobol" else qmc.LatinHypercube
    with caught_warnings():  # that Sobol prefers a power of two
        return engine(dimensions, rng=rng).random(design.points)


def _distinct(columns: Columns) -> Columns:
    rows = dict.fromkeys(zip(*columns.values(), strict=True))
    return dict(zip(columns, map(list, zip(*rows, strict=True)), strict=True))


def _scaled(model: Model, quantiles: np.ndarray, bounded: Mapping[str, Bounds]) -> Columns:
    columns = {}
    # Sorted, so that the order of the lines in a file does not change the design.
    for name, column in zip(sorted(bounded), quantiles.T, strict=True):
        bounds = bounded[name]
        values_in(model, name, [bounds.low, bounds.high])  # refuses an impossible bound
        drawn = bounds.at(column, model.parameters[name].type is int)
        columns[name] = values_in(model, name, drawn)
    return {name: columns[name] for name in bounded}


def _axis(dim: str, columns: Columns, repeats_allowed: bool = False) -> Axis:
    rows = Counter(zip(*columns.values(), strict=True))
    if not rows:
        raise EpisweepError(f"{', '.join(columns)} = [] is empty. Give at least one value.")
    row, times = rows.most_common(1)[0]
    if times > 1:
        label = point_label(dict(zip(columns, row, strict=True)))
        if not repeats_allowed:
            raise EpisweepError(f"{label} is repeated. List it once; replicas give more runs.")
        warn(f"The design drew {label} more than once; it has {len(rows):,} distinct points.")
    return Axis(dim, tuple(columns), tuple(rows))
