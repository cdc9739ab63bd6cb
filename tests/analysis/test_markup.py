"""Tables for a paper, in Markdown and LaTeX."""

import re
import shutil
import subprocess

import pytest
from hypothesis import given, settings, strategies as st
from markdown_it import MarkdownIt

import episweep
from episweep import EpisweepError
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.markup import as_markup
from episweep.analysis.interface.tables import Cell, Table
from tests.analysis.scaling import known
from tests.sweeps.small import fill

HOSTILE = r"a|b *c* <i>_d_ [e](f) \input{g} $h$ 5% #1 &amp; ^~ `k`"


def table_of(*estimate, label="x"):
    cell = Cell.of("as in a terminal", Estimate(*estimate))
    return Table(label, {label: [label]}, {"ν⊥": [cell]}, [label])


@pytest.mark.parametrize(
    ("estimate", "markdown", "latex"),
    [
        ((1.3333, 1.3217, 1.3449), "1.333(12)", "$1.333(12)$"),
        ((-0.00004, -0.002, 0.00192), "0.0000(20)", "$0.0000(20)$"),
        ((0.98, 0.89, 1), "0.980(+20/-90)", "$0.980(^{+20}_{-90})$"),
        ((52_340, 51_900, 52_780), "5.234(44)e4", r"$5.234(44) \times 10^{4}$"),
        ((2.5e-7, 2.4e-7, 2.6e-7), "2.50(10)e-7", r"$2.50(10) \times 10^{-7}$"),
        ((3, 2.9001, 3.0999), "3.00(10)", "$3.00(10)$"),
    ],
)
def test_a_value_carries_its_margin_in_brackets(estimate, markdown, latex):
    assert f"| {markdown} |" in as_markup([table_of(*estimate)], "markdown")
    assert f"& {latex} \\\\" in as_markup([table_of(*estimate)], "latex")


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.floats(-1e9, 1e9), st.floats(1e-4, 1e6))
def test_the_margin_is_never_understated(value, margin):
    text = as_markup([table_of(value, value - margin, value + margin)], "markdown")
    shown, decimals, units, power = re.search(r"(-?\d+\.?(\d*))\((\d+)\)(e-?\d+)?", text).groups("")
    digit = float(f"1{power}") / 10 ** len(decimals)
    assert margin * 0.99 <= int(units) * digit <= margin * 1.12
    assert abs(float(shown + power) - value) <= 0.51 * digit


def test_text_stays_text_in_markdown():
    page = as_markup([table_of(1, 0, 2, label=HOSTILE)], "markdown")
    tokens = MarkdownIt().enable("table").parse(page)
    texts = [[part for part in each.children if part.content] for each in tokens if each.children]
    assert [[part.content for part in each] for each in texts].count([HOSTILE]) == 4
    assert sum(each.type == "td_open" for each in tokens) == 2


def test_latex_has_only_commands_of_its_own():
    page = as_markup([table_of(1, 0, 2, label=HOSTILE)], "latex")
    assert r"$\nu_\perp$" in page and r"\input" not in page and r"5\% \#1 \&amp;" in page


@pytest.fixture(scope="module")
def results():
    cube = known.percolation_times(1, beta=known.BETAS[::2], L=129, t_max=64, replicas=2000)
    each = episweep.summary, episweep.exponents, episweep.scaling
    found = [function(cube) for function in each]
    return [*found, episweep.threshold(cube, "beta"), episweep.compare(cube, {"beta": 0.5})]


def test_every_result_has_its_tables(results):
    for result in results:
        assert re.search(r"\d\([+\d]", text := episweep.table(result)) and "±" not in text
        assert episweep.table(result, "latex").isascii()
    assert episweep.table(results[0].sel(beta=[0.5])).count("\n| 0.") < 4
    refusals = {
        "call one of those first": (episweep.simulate("branching"),),
        "not variables": (results[2][["threshold"]],),
        "markdown": (results[0], "html"),
    }
    for message, arguments in refusals.items():
        with pytest.raises(EpisweepError, match=message):
            episweep.table(*arguments)


@pytest.mark.trial
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_the_latex_compiles_without_a_package(results, tmp_path):
    tables = [episweep.table(result, "latex") for result in results]
    tables.append(as_markup([table_of(0.98, 0.89, 1, label=f"{HOSTILE} Δλ₀ é")], "latex"))
    body = "\\clearpage\n".join(tables)
    page = f"\\documentclass{{article}}\n\\begin{{document}}\n{body}\\end{{document}}\n"
    (tmp_path / "tables.tex").write_text(page, "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "tables.tex"], cwd=tmp_path, check=True)
    assert (tmp_path / "tables.pdf").stat().st_size


def test_a_command_prints_nothing_but_its_tables(cli):
    fill({"model": "branching", "replicas": 50, "seed": 1, "parameters": {"R0": [1, 2]}}, "a.zarr")
    printed = cli("threshold", "a.zarr", "R0", "--format=latex").out
    assert printed == episweep.table(episweep.threshold("a.zarr", "R0"), "latex")
    both = cli("summary", "a.zarr", "--format=markdown", "--json")
    assert both.code == 2 and "Give one" in both.err
