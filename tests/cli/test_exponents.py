import json
from contextlib import redirect_stdout
from io import StringIO
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep import exponents
from episweep.analysis.exponents.analysis import Exponents
from episweep.cli import output
from episweep.cli.output import as_json, console, print_json, print_points, print_tables, sample_of
from tests.analysis.exponents.synthetic import TIMES, cube_of, ensemble
from tests.analysis.exponents.test_limits import percolation


@pytest.fixture
def shown(capsys, monkeypatch):
    monkeypatch.setattr(console(), "_width", 80)

    def show(fit):
        print_tables(Exponents.tables(sample_of(fit, "exponents CUBE --json")))
        return capsys.readouterr().out

    return show


@pytest.fixture(scope="module")
def fit():
    point = ensemble(np.random.default_rng(0))
    cube = xr.concat([point, 0 * point], "rule").assign_coords(rule=["[red]a", "b"])
    return exponents(cube, (20, 60))


def test_table_with_reasons_as_footnotes(fit, shown):
    _, _, _, found, missing, note, *_ = shown(fit).splitlines()
    label, value, sign, margin = found.split()[:4]
    assert (label, sign, "20-60" in found) == ("[red]a", "±", True)
    assert abs(float(value) - fit["mu"][0]) < float(margin.rstrip("*")) / 4
    assert missing.split()[:3] == ["b", "-", "-"] and "1]" in missing
    assert note.startswith("[1] not estimable")


def test_a_wide_table_is_split_and_keeps_its_axes_in_every_part(fit, shown):
    many = fit.isel(rule=[0] * 70).drop_vars("rule").rename(rule="point")
    text = shown(many.assign_coords({f"p{k}": ("point", np.full(70, 0.123456)) for k in range(4)}))
    headers = [line.split() for line in text.splitlines() if line.lstrip().startswith("p0")]
    assert len(headers) > 1 and all(each[:4] == ["p0", "p1", "p2", "p3"] for each in headers)
    assert text.count("0.123456") == 4 * 60 * len(headers)
    assert max(map(len, text.splitlines())) <= 80
    assert "60 of 70 points" in text and "--json" in text


def test_a_deterministic_point_without_axes(shown):
    text = shown(exponents(cube_of(attrs={"deterministic": 1}, I=TIMES**2, C=(TIMES + 5) ** 3)))
    assert text.splitlines()[3].split()[0] == "2"
    assert "no sampling error" in text and "drifts" in text


def test_json_has_a_row_a_point(fit, capsys):
    print_points(fit, {})
    found, extinct = json.loads(capsys.readouterr().out)["points"]
    assert (found["point"], found["reason"]) == ({"rule": "[red]a"}, None)
    assert (found["mu"], found["replicas"]) == (fit["mu"][0], 100)
    assert extinct["mu"] is None and "extinct" in extinct["reason"]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.text('a%s"\nμ'), st.floats(), st.booleans()), min_size=1, max_size=5))
def test_points_are_printed_as_any_other_json_is(rows):
    texts, numbers, marks = map(np.array, zip(*rows, strict=True))
    arrays = {"reason": texts.astype(object), "x%s": numbers, "is": marks, "n": marks.cumsum()}
    result = xr.Dataset({n: ("point", each) for n, each in arrays.items()}, {"p": ("point", texts)})
    for each in (result, result.isel(point=0)):
        with patch.object(output, "_POINTS_AT_ONCE", 2), redirect_stdout(StringIO()) as ours:
            print_points(each, {"cube": "100%"}, mlflow=None)
        with redirect_stdout(StringIO()) as plain:
            print_json({"cube": "100%", "points": as_json(each), "mlflow": None})
        assert ours.getvalue() == plain.getvalue()


def test_slopes_are_called_slopes_and_have_their_limits_beside_them(shown):
    fit = exponents(xr.concat([percolation(replicas=600), percolation(0.51, replicas=600)], "beta"))
    _, header, _, critical, near, *rest = shown(fit).splitlines()
    assert header.split()[:7] == ["beta", "slope", "μ", "slope", "ν", "window", "μ∞"]
    assert f"{fit['mu_limit'][0].item():.2f} ± 0." in critical and "[1]" in near
    assert rest[0].startswith("[1] no limit: the local slope still bends")
    assert "right at a threshold" in " ".join(" ".join(rest).split())
