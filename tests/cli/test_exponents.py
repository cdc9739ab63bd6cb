import json

import numpy as np
import pytest
import xarray as xr

from episweep import exponents
from episweep.cli.commands.exponents import show_exponents
from episweep.cli.output import console, print_json
from episweep.cli.points import as_json
from tests.analysis.exponents.synthetic import TIMES, cube_of, ensemble
from tests.analysis.exponents.test_limits import percolation


@pytest.fixture
def shown(capsys, monkeypatch):
    monkeypatch.setattr(console(), "_width", 80)

    def show(fit):
        show_exponents(fit)
        text = capsys.readouterr().out
        assert max(map(len, text.splitlines())) <= 80
        return text

    return show


@pytest.fixture(scope="module")
def fit():
    point = ensemble(np.random.default_rng(0))
    cube = xr.concat([point, 0 * point], "rule").assign_coords(rule=["[red]a", "b"])
    return exponents(cube, (20, 60))


def test_table_with_reasons_as_footnotes(fit, shown):
    lines = shown(fit).splitlines()
    assert lines[2].split()[:3] == ["[red]a", f"{fit['mu'][0].item():.3f}", "±"]
    assert "20-60" in lines[2]
    assert "NaN" in lines[3] and "[1]" in lines[3]
    assert lines[4].startswith("[1] not estimable")


def test_a_wide_and_long_table_keeps_its_numbers_whole(fit, shown):
    many = fit.isel(rule=[0] * 50).drop_vars("rule").rename(rule="point")
    text = shown(many.assign_coords({f"p{k}": ("point", np.full(50, 0.123456)) for k in range(9)}))
    assert text.count("=0.123456") == 9 * 40
    assert text.count(f"{fit['nu'][0].item():.3f} ±") == 40
    assert "40 of 50 points" in text and "--json" in text


def test_a_deterministic_point_without_axes(shown):
    text = shown(exponents(cube_of(attrs={"deterministic": 1}, I=TIMES**2, C=(TIMES + 5) ** 3)))
    assert "2.000 " in text and "2.000*" not in text
    assert "no sampling error" in text and "drifts" in text


def test_json_has_a_row_a_point(fit, capsys):
    print_json({"points": as_json(fit)})
    found, extinct = json.loads(capsys.readouterr().out)["points"]
    assert (found["point"], found["reason"]) == ({"rule": "[red]a"}, None)
    assert (found["mu"], found["replicas"]) == (fit["mu"][0], 100)
    assert extinct["mu"] is None and "extinct" in extinct["reason"]


def test_slopes_are_called_slopes_and_have_their_limits_beside_them(shown):
    fit = exponents(xr.concat([percolation(replicas=600), percolation(0.51, replicas=600)], "beta"))
    header, _, critical, near, *rest = shown(fit).splitlines()
    assert header.split()[:7] == ["beta", "slope", "μ", "slope", "ν", "window", "μ∞"]
    assert f"{fit['mu_limit'][0].item():.2f} ± 0.0" in critical and "[1]" in near
    assert rest[0].startswith("[1] no limit: the local slope still bends")
    assert "right at a threshold" in " ".join(" ".join(rest).split())
